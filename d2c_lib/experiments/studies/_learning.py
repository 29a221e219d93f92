"""One run of deep RL: train, then score as D2C is scored."""

from pathlib import Path
from typing import Any

import d2c_lib as d2c
from d2c_lib.experiments import protocol
from d2c_lib.experiments.studies import Result, Run, _tuned

ACTOR = "actor.npz"
TUNED = "tuned"  # the variant of the `rl` study that has our settings, not the paper's
CAP = 300  # CPU seconds, for a tuned run of the book
PAPER_SECONDS = 125_000  # the paper's longest run

# The paper's DDPG: `Settings`' defaults, with these few changes, without which it learns nothing.
_ALL = {"n_steps": 5, "gamma": 0.99, "exploration_dt": 0.3}
_SHORT = _ALL | {"idle_return": 30, "annealing": 0.5, "batch_size": 32}
_LONG = _ALL | {"idle_return": 100, "warm_up": 2000, "knee": 0.3, "batch_size": 64}
_PAPER = {
    "pendulum": _SHORT | {"knee": 1.0, "gamma": 1.0, "exploration_dt": 4.0},
    "cartpole": _SHORT | {"knee": 0.3},
}
_PAPER_STEPS = {"pendulum": 30_000, "cartpole": 60_000}
_PAPER_PACE = 130  # steps a second


def as_the_paper(profile: str, system: str, **names: Any) -> Run:
    """A run of DDPG with the paper's networks: one episode at a time, and no held actions."""
    caps = {"steps": 1_000_000, "seconds": 600}
    if profile == "quick":
        caps = {"steps": 900, "seconds": 20}
    elif profile == "paper":
        caps = {"steps": 20_000_000, "seconds": PAPER_SECONDS, "patience": 300_000}
    elif steps := _PAPER_STEPS.get(system):
        caps = {"steps": steps, "patience": steps // 4}
    expected = min(caps.get("seconds", PAPER_SECONDS), caps["steps"] / _PAPER_PACE)
    episodes = 10 if profile == "quick" else 200 if system in _PAPER else 40
    options = {"caps": caps, "settings": _PAPER.get(system, _LONG), "episodes": episodes}
    return Run(system, "ddpg", options=options, expected_seconds=expected + 15, **names)


def tuned(profile: str, system: str, method: str, **names: Any) -> Run:
    """A run with our settings."""
    recipe = dict((_tuned.PPO if method == "ppo" else _tuned.OTHERS)[system])
    share = {"quick": 0.1, "book": 1, "paper": 30}[profile]
    expected = share * recipe.pop("seconds") + 10
    caps = {
        "steps": round(share * recipe.pop("steps")),
        "seconds": PAPER_SECONDS if profile == "paper" else CAP,
    }
    episodes = 10 if profile == "quick" else protocol.EPISODES[system]
    span = recipe.pop("span", 1.0)
    options = {"caps": caps, "settings": recipe, "span": span, "episodes": episodes}
    return Run(system, method, options=options, expected_seconds=expected, **names)


def compute(run: Run, folder: Path) -> Result:
    from d2c_lib.experiments.baselines import Settings, train  # needs torch

    problem = d2c.task(run.system)
    options = run.options
    largest = options.get("span", 1) * protocol.bound(run.system)
    checkpoint = folder / "checkpoint.npz"
    checks = 600 if run.system in _PAPER else 2000  # the steps between them, for the paper's DDPG
    training = train(
        problem,
        run.method,
        (-largest, largest),
        check_every=None if "span" in options else checks,
        settings=Settings(**options["settings"]),
        seed=run.seed,
        checkpoint=checkpoint if options["caps"].get("seconds", 0) > CAP else None,
        **protocol.noise_options(run.system, run.variant, run.noise),  # "both" is also a variant
        **options["caps"],
    )
    actor = training.actor
    actor.save(folder / ACTOR)
    nominal = d2c.evaluate(problem, actor, episodes=1, vectorized=True, paths=True)
    assert nominal.states is not None
    levels = options.get("levels", protocol.LEVELS)
    result = protocol.noise_tests(problem, {run.method: actor}, options["episodes"], levels)
    end = training.settled if training.converged else training.curve[-1]
    result.summary = {
        "cost": nominal.cost[0],
        "terminal_error": nominal.terminal_error[0],
        "success": None if nominal.success is None else nominal.success[0],
        "capped": not training.converged,
        "seconds": end.seconds,
        "steps": end.steps,
        "parameters": training.parameters,
        "actor_parameters": actor.size,
        "bound": largest,
    }
    result.tables["curve"] = [check._asdict() for check in training.curve]
    result.arrays["path"] = protocol.thinned(nominal.states[0])
    checkpoint.unlink(missing_ok=True)
    return result
