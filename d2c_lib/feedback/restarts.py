"""Random restarts for MPC, spread over its steps.

A plan that always starts from the one before can stay in a poor local minimum for ever, as a walker
that has sat down does. So when the cost has stayed high and level for a while, part of each step's
iterations goes to a second plan from a random guess, which takes over if it proves better.

To get up may cost more than to sit within one horizon, and pay only later. So that plan also pays a
terminal cost for the time beyond: see Rawlings, Mayne and Diehl, Model Predictive Control, 2.2.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from d2c_lib.checks import Array
from d2c_lib.feedback.replanning import NO_PLAN
from d2c_lib.ilqr.candidate import Candidate
from d2c_lib.ilqr.forward import simulate
from d2c_lib.ilqr.scales import cost_size
from d2c_lib.planning.initial_guess import WarmStart
from d2c_lib.problems.costs import Cost, Expansion
from d2c_lib.problems.problem import Problem


@dataclass(frozen=True)
class RestartOptions:
    """When MPC tries a second plan, and for how long."""

    # The cost's size is level while it stays within this factor.
    level: float = 1.5
    # It is high if it is above this share of what doing nothing would cost.
    high: float = 0.75
    # Of the horizon: the time for which it must be both.
    patience: float = 0.5
    # Failed tries after which it waits twice as long again, as the minimum may be the best one.
    tries: int = 8
    # That a second plan gets.
    iterations: int = 14
    # Stretches of constant control in its guess.
    segments: int = 3
    # Their largest sizes, in scales, for one try after another: a deep minimum needs a strong one.
    strengths: tuple[float, ...] = (1, 1, 4)
    # Of the cost's size: what it must gain to take over.
    least_gain: float = 0.4


RESTART = RestartOptions()
# Takes a problem, a plan and a number of iterations. Gives the result, and its warm start.
Improve = Callable[[Problem, WarmStart, int], tuple[Candidate, WarmStart]]


class Progress(NamedTuple):
    """What the cost's size has done of late, and the second plan if there is one."""

    level: float = 0.0  # the size that it has stayed near
    steps: int = 0  # for so long
    tries: int = 0
    rival: WarmStart | None = None
    iterations_left: int = 0  # of the second plan
    committed: int = 0  # steps for which one that took over keeps its own end and terminal cost

    def problem(self, window: Problem, u: Array) -> Problem:
        """What the plan in force solves. If its end receded, it would put off its move."""
        if not self.committed:
            return window
        horizon = window.horizon - window.horizon // 2 + self.committed - 1
        return _far_sighted(window.window(0, window.x0, horizon), window.horizon, u)

    def split(self, iterations: int, t: int, timed: bool) -> tuple[int, int]:
        """How many of step t's iterations go to the plan in force, and to the second plan.

        With one iteration a step they take turns. Against a deadline, the first gets only one.
        """
        spare = min((iterations + t % 2) // 2, self.iterations_left)
        own = iterations - spare
        return min(own, 1) if spare and timed else own, spare

    def race(
        self, incumbent: Candidate, window: Problem, u: Array, improve: Improve, iterations: int
    ) -> tuple["Progress", WarmStart | None]:
        """Improve the second plan. Returns the progress, and that plan if it takes over."""
        assert self.rival
        left = self.iterations_left
        try:
            # It is not shifted, as the system has not begun to follow it.
            other, rival = improve(_far_sighted(window, window.horizon, u), self.rival, iterations)
        except NO_PLAN:  # a random guess may well diverge
            return self._replace(iterations_left=left - iterations), None
        if _is_better(other, incumbent, u):
            return Progress(committed=window.horizon // 2 + 1), rival
        # If the deadline cut it short, it goes on in the next step.
        spent = {"converged": left, "stopped": other.iterations or 1}
        left -= spent.get(other.stop.status, iterations)
        return self._replace(rival=rival, iterations_left=left), None

    def after(self, size: float, window: Problem, seed: list[int]) -> "Progress":
        """The progress after a step whose plan has this size."""
        if self.committed:
            return self._replace(committed=self.committed - 1)
        if not self.level / RESTART.level < size < self.level * RESTART.level:
            return Progress(size)
        if self.iterations_left:
            return self
        bursts, tried = divmod(self.tries, RESTART.tries)
        patience = 0 if tried else RESTART.patience * window.horizon * 2**bursts
        if self.steps < patience:
            return Progress(self.level, self.steps + 1, self.tries)
        slack = np.tile(window.system.slack_control(window.x0), (1, window.horizon, 1))
        (idle,) = simulate(window, slack)
        if not (np.isfinite(idle.cost) and size > RESTART.high * cost_size(window, idle)):
            return Progress(size)
        strength = RESTART.strengths[self.tries % len(RESTART.strengths)]
        rival = _random_guess(window, strength, np.random.default_rng(seed))
        return Progress(self.level, 0, self.tries + 1, rival, RESTART.iterations)


def _random_guess(problem: Problem, strength: float, rng: np.random.Generator) -> WarmStart:
    system = problem.system
    T = problem.horizon
    most = strength * problem.scales[system.n_dx :]
    stretches = rng.uniform(-most, most, (RESTART.segments, system.n_u))
    controls = system.slack_control(problem.x0) + stretches[np.arange(T) * RESTART.segments // T]
    no_gains = np.zeros((1, system.n_u, system.n_dx))
    return WarmStart(problem.x0[None], controls, no_gains, size=np.inf)


def _is_better(rival: Candidate, incumbent: Candidate, u: Array) -> bool:
    """Whether a far-sighted rival clearly beats the incumbent, whether that then stays where it
    ends or where the system is now."""
    problem = incumbent.problem
    staying = problem.horizon * problem.stage_cost(0, problem.x0, u)
    far = rival.problem.total_cost(incumbent.plan.states, incumbent.plan.controls)
    gain = min(incumbent.cost + staying, far) - rival.cost
    return rival.feasible and gain > RESTART.least_gain * incumbent.own_size


def _far_sighted(problem: Problem, steps: int, u: Array) -> Problem:
    """The problem with a terminal cost for so many more steps in its last state, under u."""
    return problem.with_cost(_FarSighted(problem, steps, u))


class _FarSighted(Cost):
    def __init__(self, problem: Problem, steps: int, u: Array) -> None:
        self._cost = cost = problem.cost
        self._steps = steps
        self._u = u[None]
        self.space = cost.space
        self.horizon = cost.horizon
        self.scales = cost.scales
        self.floor = 0.0 if cost.floor == 0 else None

    def stage(self, t: np.ndarray, x: Array, u: Array) -> Array:
        return self._cost.stage(t, x, u)

    def terminal(self, x: Array) -> Array:
        staying = self.stage(np.full(len(x), self.horizon - 1), x, self._u.repeat(len(x), axis=0))
        return self._cost.terminal(x) + self._steps * staying

    def expand(self, t: np.ndarray, xs: Array, us: Array, exact: bool = False) -> Expansion:
        own = self._cost.expand(t, xs, us)
        staying = self._cost.expand(t[-1:], xs[[-1, -1]], self._u)
        own.l_x[-1] += self._steps * staying.l_x[0]
        return own._replace(final_xx=own.final_xx + self._steps * staying.l_xx[0])
