"""D2C designed for the conditions of its test. A run's method is one of:

held        for a control that changes only as often as PPO's does
aware       for the run's noise, by `solve(problem, sigma=…, bound=…)`
aware-held  for both
sensors     for the paper's measurement noise, by a Kalman filter; and beside it, with no filter
"""

import copy
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import d2c_lib as d2c
from d2c_lib.experiments import protocol
from d2c_lib.experiments.studies import Result, Run
from d2c_lib.experiments.studies._tuned import PPO


def hold_of(system: str) -> int:
    """For how many steps PPO keeps each control."""
    return PPO[system].get("hold", 1)


def held(problem: Any, hold: int, **options: Any) -> Any:
    """A controller that decides every `hold` steps, for a MuJoCo task with a sum of squares.

    It solves the task with one step for each decision, whose stage cost counts `hold` times.
    """
    cost = copy.copy(problem.cost)
    cost.Q = hold * cost.Q
    cost.R = hold * cost.R
    system = d2c.MujocoSystem(problem.system.model, substeps=hold)
    coarse = d2c.Problem(system, cost, problem.x0, problem.horizon // hold, guess=problem.guess)
    policy = d2c.solve(coarse, **options).policy

    def controller(t: int, x: Any) -> Any:
        return policy(t // hold, x)

    vars(controller).update(hold=hold, steps=hold * system.steps)
    return controller


def runs(profile: str) -> Iterator[Run]:
    quick = profile == "quick"
    for system in ["cartpole"] if quick else d2c.TASKS:
        options = {"episodes": 10 if quick else protocol.EPISODES[system]}
        shared: dict = {"options": options, "expected_seconds": 5 + 3 * protocol.SECONDS[system]}
        yield Run(system, "sensors", **shared)
        if hold_of(system) > 1:
            yield Run(system, "held", **shared)
        for level in [0.3] if quick else protocol.LEVELS[1:]:
            matched = level in protocol.TRAINED_AT  # PPO trains in these, from three seeds
            for seed in range(3 if matched and not quick else 1):
                yield Run(system, "aware", seed, level, **shared)
            if matched and hold_of(system) > 1:
                yield Run(system, "aware-held", noise=level, **shared)


def compute(run: Run, folder: Path) -> Result:
    problem = d2c.task(run.system)
    scale = protocol.CONTROL_SCALE[run.system]
    episodes = run.options["episodes"]
    if run.method == "sensors":
        policy = d2c.solve(problem).policy
        lqg = d2c.LQG(problem, policy, sigma=0.1 * scale, measurement_noise=protocol.SENSOR_SIGMA)
        laws = {"robust": policy, "lqg": lqg}
        if run.system in protocol.SMALL:  # elsewhere the paper's algorithm takes minutes
            laws["paper"] = d2c.solve(problem, **protocol.as_printed(run.system)).policy
        return protocol.noise_tests(problem, laws, episodes, [0.1], ["sensors"])
    hold = hold_of(run.system) if "held" in run.method else 1
    terms: dict = {"seed": run.seed}
    if run.noise:
        terms["sigma"] = run.noise * scale / hold**0.5  # of the mean of `hold` independent noises
        terms["bound"] = protocol.bound(run.system)
    controller = held(problem, hold, **terms) if hold > 1 else d2c.solve(problem, **terms).policy
    levels = [run.noise] if run.noise else protocol.LEVELS
    result = protocol.noise_tests(problem, {run.method: controller}, episodes, levels, ["control"])
    result.steps += getattr(controller, "steps", 0)  # those of a held design's own system
    return result
