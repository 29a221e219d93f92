"""The paper's replanning: its algorithm again, warm-started and run to its own stopping rule.

The paper replans "when the deviation is sufficiently large", and gives no threshold. Here it
replans a fixed number of times in every episode, at equal intervals, whatever the deviation.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import d2c_lib as d2c
from d2c_lib.experiments import protocol
from d2c_lib.experiments.studies import Result, Run
from d2c_lib.feedback.replanning import Replanning


class PaperReplanner(Replanning):
    """Each replan starts from what the policy in force would do, and knows the shared bound."""

    _policy: d2c.Policy

    def __init__(self, problem: d2c.Problem, policy: d2c.Policy, replans: int) -> None:
        self.problem = problem.within(protocol.bound(problem.name))
        self._first = policy
        self._interval = problem.horizon / (replans + 1)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._policy = self._first

    def _due(self, t: int, x: np.ndarray) -> bool:
        return t - self._began >= self._interval

    def _solve(self, t: int, x: np.ndarray) -> tuple[d2c.Policy, int]:
        rest = self.problem.tail(t, x)
        old = self._policy
        age = t - self._began
        ahead = old.controls[None, age:], old.states[age:], old.gains[age:]
        guess = np.nan_to_num(rest.system.closed_loop(x, *ahead)[1][0])  # NaN, once it diverges
        solution = d2c.solve(rest, t, initial_controls=guess, **protocol.as_printed(rest.name))
        return solution.policy, solution.iterations


def runs(profile: str) -> Iterator[Run]:
    options = {"episodes": {"quick": 1, "book": 20, "paper": 100}[profile]}
    for system in d2c.TASKS if profile == "paper" else protocol.SMALL:
        yield Run(system, "paper", options=options, expected_seconds=5 * options["episodes"])
    if profile == "book":  # A replan takes a minute. Six episodes are the fewest to win a test.
        few = {"episodes": 6, "levels": [0.2], "replans": 2}
        yield Run("swimmer3", "paper", options=few, expected_seconds=900)


def compute(run: Run, folder: Path) -> Result:
    problem = d2c.task(run.system)
    policy = d2c.solve(problem, run.seed, **protocol.as_printed(run.system)).policy
    terms: dict = {"levels": protocol.LEVELS[1:], "channels": ["control"]} | run.options
    controller = PaperReplanner(problem, policy, terms.pop("replans", 5))
    return protocol.noise_tests(problem, {"paper replanning": controller}, **terms)
