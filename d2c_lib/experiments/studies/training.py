"""D2C from many seeds, beside the paper's algorithm: what it costs, and how much it varies."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import d2c_lib as d2c
from d2c_lib.experiments import protocol
from d2c_lib.experiments.studies import Result, Run

# CPU seconds for the paper's algorithm, from the first seed and from each of the others. The
# paper's own longest run takes 186.
LONG_CAP = 600
CAP = 150


def runs(profile: str) -> Iterator[Run]:
    ours, theirs = {"quick": (2, 1), "book": (16, 3), "paper": (16, 16)}[profile]
    options = {"seconds": 3600} if profile == "paper" else {}
    for system in protocol.SMALL if profile == "quick" else d2c.TASKS:
        seconds = protocol.SECONDS[system]
        for seed in range(ours):
            yield Run(system, "ilqr", seed, options=options, expected_seconds=5 + seconds)
        for seed in range(theirs):
            cap = {"seconds": LONG_CAP} if profile == "book" and seed == 0 else options
            expected = 5 + min(100 * seconds, cap.get("seconds", CAP))
            yield Run(system, "paper", seed, options=cap, expected_seconds=expected)


def compute(run: Run, folder: Path) -> Result:
    """Time is CPU time, as it is for RL."""
    problem = d2c.task(run.system)
    printed = run.method == "paper"
    options = protocol.as_printed(run.system) if printed else {}
    curve = []

    def note(iteration: d2c.Iteration, *_: Any) -> bool:
        curve.append(iteration._asdict() | {"seconds": time.process_time() - start})
        return printed and curve[-1]["seconds"] > run.options.get("seconds", CAP)

    d2c.solve(d2c.task("pendulum"), max_iterations=1)  # so that loading compiled code is not timed
    start = time.process_time()
    solution = d2c.solve(problem, run.seed, callback=note, **options)
    seconds = time.process_time() - start
    curve.insert(0, solution.history[0]._asdict() | {"seconds": 0.0})
    policy = solution.policy
    result = Result({}, problem.system.steps)
    if printed:  # its plans are slow to make, so they meet the noise here
        policy.save(folder / "policy.npz")
        result = protocol.noise_tests(problem, {"paper": policy}, protocol.EPISODES[run.system])
    result.summary = protocol.fields_of(solution) | {
        "seconds": seconds,
        "plan_seconds": curve[-1]["seconds"],
        "controls": policy.controls.size,
        "gains": policy.gains.size,
    }
    result.tables["curve"] = curve
    result.arrays["path"] = protocol.thinned(policy.states)
    if (run.system, run.method, run.seed) == ("material", "ilqr", 0):  # for the book's animation
        result.arrays["fields"] = policy.states[::10].round(2)
    return result
