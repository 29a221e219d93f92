"""What may end a run from outside: the budget of iterations, the callback and the deadline."""

import time
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from d2c_lib.checks import Array
from d2c_lib.systems.base import System

Status = Literal[
    "converged", "max_iterations", "stalled", "failed", "infeasible", "stopped", "interrupted"
]
Test = Literal["", "model", "progress", "line search", "kink", "saturation", "constraints"]


class Iteration(NamedTuple):
    """One entry of a solve's history; the first is the initial guess. Counts are cumulative."""

    cost: float
    seconds: float
    steps: int  # of the simulator
    alpha: float  # the step length taken
    damping: float  # the regularization


Callback = Callable[[Iteration, Array, Array], object]


class Stop(NamedTuple):
    """Why a run ended. `planning.diagnostics` puts it in words."""

    status: Status
    test: Test = ""  # the one that decided
    share: float = 0.0  # what that test measured
    error: BaseException | None = None  # what made the run fail

    @property
    def finished(self) -> bool:
        """Whether the run came to its own end, with a plan to build on."""
        return self.status in ("converged", "stalled", "max_iterations")


class Stopped(Exception):
    """The monitor ends the run, from whatever stage it is in."""


class Monitor:
    """Counts what one solve spends, and sees each step that any of its candidates takes.

    Args:
        max_iterations: for each candidate.
        callback: see `solve`.
        seconds: start no iteration, and no retry, that would end later than this if it took as long
            as the last.
    """

    def __init__(
        self,
        system: System,
        max_iterations: int,
        callback: Callback | None = None,
        seconds: float = np.inf,
    ) -> None:
        self.max_iterations = max_iterations
        self.in_callback = False  # an error there is the user's own, and no failure of the run
        self._system = system
        self._callback = callback
        self._deadline = seconds
        self._began = time.perf_counter()
        self._steps_before = system.steps
        self._last_seen = 0.0

    def spent(self) -> tuple[float, int]:
        """Seconds and simulator steps so far."""
        return time.perf_counter() - self._began, self._system.steps - self._steps_before

    def record(self, cost: float, alpha: float = 0.0, damping: float = 0.0) -> Iteration:
        return Iteration(cost, *self.spent(), alpha, damping)

    def see(self, iteration: Iteration, states: Array, controls: Array) -> None:
        """Raise `Stopped` if the callback or the deadline asks for that after this step."""
        self.in_callback = True
        answer = self._callback and self._callback(iteration, states, controls)
        self.in_callback = False
        # Not any true value: a callback may well end in a call that returns something.
        if answer is True or answer is np.True_:
            raise Stopped
        self.keep_time()
        self._last_seen = iteration.seconds

    def keep_time(self) -> None:
        """Raise `Stopped` unless there is time for the work since the last step once more."""
        if 2 * self.spent()[0] - self._last_seen > self._deadline:
            raise Stopped
