"""What the studies share."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from d2c_lib.control.trials import Controller, evaluate
from d2c_lib.problem import Problem

SMALL = ("pendulum", "cartpole")
# What "100% noise" means on each system, for every method and seed alike. Each is the largest
# control of D2C's plan from seed 0, rounded; a test keeps them so.
CONTROL_SCALE = {
    "pendulum": 5.6,
    "cartpole": 8.1,
    "swimmer3": 28.0,
    "swimmer6": 18.0,
    "fish": 7.4,
    "material": 18.0,
}
LEVELS = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0)  # of noise, as shares of that scale
# Noise enters the control, or "both": then each state entry gets a share of it too, at each step.
CHANNELS = ("control", "both")
STATE_SHARE = 0.05
NOISE_SEED = 2020  # all methods meet the same noise


def noise_options(system: str, channel: str, level: float) -> dict[str, Any]:
    sigma = level * CONTROL_SCALE[system]
    return {"sigma": sigma, "state_noise": STATE_SHARE * sigma if channel == "both" else 0.0}


def sweep(system: str) -> Iterator[tuple[str, float]]:
    """The channels and levels at which each policy is tested."""
    channels = CHANNELS if system in SMALL else CHANNELS[:1]
    return ((channel, level) for channel in channels for level in LEVELS)


def scores(
    problem: Problem, policy: Controller, channel: str, level: float, episodes: int, **options: Any
) -> dict[str, Any]:
    """One row of a table. Quantiles count a diverged episode as infinitely far off."""
    options |= noise_options(problem.name, channel, level)
    trials = evaluate(
        problem, policy, episodes=episodes if level else 1, seed=NOISE_SEED, **options
    )
    summary = trials.summary()
    error = summary["terminal_error"]
    low, high = np.quantile(trials.terminal_error, [0.1, 0.9], method="nearest")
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
    }


def thinned(states: np.ndarray, columns: int = 2, points: int = 61) -> np.ndarray:
    """The first entries of a path at a few times, for plotting."""
    return states[np.unique(np.linspace(0, len(states) - 1, points).round().astype(int)), :columns]
