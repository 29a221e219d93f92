"""D2C from many seeds, beside the paper's algorithm: what it costs, and how much it varies."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from d2c_lib.experiments.protocol import (
    EPISODES,
    SECONDS,
    SMALL,
    as_printed,
    noise_tests,
    thinned,
)
from d2c_lib.experiments.results import Result
from d2c_lib.experiments.studies import Run
from d2c_lib.ilqr.monitor import Iteration
from d2c_lib.problems.problem import Problem
from d2c_lib.solver import Solution, solve
from d2c_lib.tasks import TASKS, task

# CPU seconds for the paper's algorithm, from the first seed and from each of the others. The
# paper's own longest run takes 186.
LONG_CAP = 600
CAP = 150


def runs(profile: str) -> Iterator[Run]:
    seeds = {"quick": (2, 1), "book": (16, 3), "paper": (16, 16)}[profile]
    for system in SMALL if profile == "quick" else TASKS:
        for method, count, slower in zip(("ilqr", "paper"), seeds, (1, 100), strict=True):
            for seed in range(count):
                options = {"seconds": 3600} if profile == "paper" else {}
                if (profile, method, seed) == ("book", "paper", 0):
                    options = {"seconds": LONG_CAP}
                seconds = 5 + min(slower * SECONDS[system], options.get("seconds", CAP))
                yield Run(system, method, seed, options=options, expected_seconds=seconds)


def timed(problem: Problem, seed: int, cap: float, **options: Any) -> tuple[Solution, list, float]:
    """A solve, its curve, and its whole time. Time is CPU time, as it is for RL."""
    solve(task("pendulum"), max_iterations=1)  # so that loading compiled code is not timed
    start, curve = time.process_time(), []

    def note(iteration: Iteration, *_: Any) -> bool:
        curve.append(iteration._asdict() | {"seconds": time.process_time() - start})
        return curve[-1]["seconds"] > cap

    solution = solve(problem, seed, callback=note, **options)
    seconds = time.process_time() - start
    return solution, [solution.history[0]._asdict() | {"seconds": 0.0}, *curve], seconds


def compute(run: Run, folder: Path) -> Result:
    problem, options, cap = task(run.system), {}, np.inf
    if run.method == "paper":
        options = as_printed(run.system)
        cap = run.options.get("seconds", CAP)
    solution, curve, seconds = timed(problem, run.seed, cap, **options)
    policy = solution.policy
    summary = {
        key: getattr(solution, key)
        for key in ("cost", "terminal_error", "status", "iterations", "steps")
    }
    summary |= {
        "seconds": seconds,
        "plan_seconds": curve[-1]["seconds"],
        "controls": policy.controls.size,
        "gains": policy.gains.size,
    }
    tables, arrays = {"curve": curve}, {"path": thinned(policy.states)}
    if run.method == "paper":  # its plans are slow to make, so they meet the noise here
        policy.save(folder / "policy.npz")
        tables["noise"], episodes = noise_tests(problem, policy, "paper", EPISODES[run.system])
        arrays |= episodes
    return Result(summary, problem.system.steps, tables, arrays)
