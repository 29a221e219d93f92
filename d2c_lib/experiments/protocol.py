"""What the studies share."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

import d2c_lib as d2c
from d2c_lib.experiments.results import Result
from d2c_lib.files import json_ready
from d2c_lib.tasks import paper_jacobians

SMALL = ("pendulum", "cartpole")
# What "100% noise" means on each system, for every method and seed alike: about the largest control
# of D2C's plan from seed 0. Each plan's own largest control is a spike that differs between seeds.
CONTROL_SCALE = {
    "pendulum": 5.6,
    "cartpole": 8.1,
    "swimmer3": 28.0,
    "swimmer6": 18.0,
    "fish": 7.4,
    "material": 18.0,
}
HEADROOM = 1.1  # every controller's limit under noise, and RL's in training, as a multiple of that
# Roughly what a solve takes on one core, for the dry run.
SECONDS = dict(zip(CONTROL_SCALE, (0.05, 0.1, 1.3, 3.5, 7, 16), strict=True))
LEVELS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0)  # of noise, as shares of that scale
TRAINED_AT = (0.1, 0.3)  # a moderate and a strong level, in which RL also trains
# Noise enters the control, or "both": then each state entry gets a share of it too, at each step.
CHANNELS = ("control", "both")
STATE_SHARE = 0.05
SENSOR_SIGMA = 0.1  # the paper's V = 0.01 I. The channel "sensors" adds it to the control's noise
NOISE_SEED = 2020  # episode i meets the same noise, whatever the controller
EPISODES = dict(zip(CONTROL_SCALE, (100, 100, 40, 40, 40, 20), strict=True))  # at each level


def bound(system: str) -> float:
    """The largest control that any controller may ask for."""
    return HEADROOM * CONTROL_SCALE[system]


def as_printed(system: str) -> dict[str, Any]:
    """The options of `solve` for the paper's algorithm, with its samples and the gain it used."""
    return {"method": "paper", "jacobians": paper_jacobians(system), "feedback": "ilqr"}


def noise_options(system: str, channel: str, level: float) -> dict[str, Any]:
    sigma = level * CONTROL_SCALE[system]
    return {"sigma": sigma, "state_noise": STATE_SHARE * sigma if channel == "both" else 0.0}


def trials_at(
    problem: d2c.Problem, policy: Any, channel: str, level: float, episodes: int, **options: Any
) -> d2c.Trials:
    """Episodes on the terms that all controllers share: the same limit and the same noise."""
    return d2c.evaluate(
        problem,
        policy,
        episodes=episodes if level else 1,
        seed=NOISE_SEED,
        bound=bound(problem.name),
        measurement_noise=SENSOR_SIGMA * (channel == "sensors"),
        vectorized=True,
        **noise_options(problem.name, channel, level),
        **options,
    )


def noise_tests(
    problem: d2c.Problem,
    controllers: Mapping[str, Any],
    episodes: int,
    levels: Sequence[float] = LEVELS,
    channels: Sequence[str] = (),
    **options: Any,
) -> Result:
    """A row of scores for each controller, channel and level, in the table "noise".

    Each episode's error and cost are kept too, as (2, episodes), so that any two controllers can be
    compared in pairs without running them again. The option `paths` also keeps every tenth state of
    each level's first episode. By default the small systems meet both `CHANNELS`, and the others
    the first. The controller named "open loop" runs without its feedback.
    """
    rows = []
    arrays = {}
    channels = channels or CHANNELS[: 1 + (problem.name in SMALL)]
    for law, channel, level in product(controllers, channels, levels):
        options["open_loop"] = law == "open loop"
        trials = trials_at(problem, controllers[law], channel, level, episodes, **options)
        if trials.states is not None:
            arrays[f"fields {level:g}"] = trials.states[0, ::10].round(2)
        rows.append({"law": law, "channel": channel, "level": level} | scores(trials))
        outcomes = json_ready([trials.terminal_error, trials.cost], digits=4)
        arrays[episodes_key(law, channel, level)] = np.array(outcomes, dtype=float)
    return Result({}, problem.system.steps, {"noise": rows}, arrays)


def episodes_key(law: str, channel: str, level: float) -> str:
    return f"episodes {law} {channel} {level:g}"


def scores(trials: d2c.Trials) -> dict[str, Any]:
    """One row of a table. Quantiles count a diverged episode as infinitely far off."""
    summary = trials.summary()
    error = summary["terminal_error"]
    low, high = np.quantile(trials.terminal_error, [0.1, 0.9], method="nearest")
    replans = [replan for episode in trials.replans for replan in episode]
    return {
        "episodes": summary["episodes"],
        "diverged": summary["diverged"],
        "success": summary["success_rate"],
        "mean": error["mean"],
        "std": error["std"],
        "median": error["median"],
        "low": low,
        "high": high,
        "cost": summary["cost"]["median"],
        "replans": summary["replans"],
        "replan_seconds": np.mean([r.seconds for r in replans]) if replans else None,
        "replan_iterations": np.mean([r.iterations for r in replans]) if replans else None,
    }


def thinned(states: np.ndarray) -> np.ndarray:
    """The first two entries of a path at up to 61 times, for plotting."""
    return states[np.unique(np.linspace(0, len(states) - 1, 61).round().astype(int)), :2]


def fields_of(solution: d2c.Solution) -> dict[str, Any]:
    """What the studies record of any solve."""
    keys = "cost", "terminal_error", "status", "iterations", "steps"
    return {key: getattr(solution, key) for key in keys}
