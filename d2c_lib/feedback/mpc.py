"""Model predictive control: at every step, improve a plan for the next few, and use its first.

Each plan starts from the one before and gets a fixed amount of work, as in the real-time iteration
of Diehl, Bock and Schlöder (2005), and in Tassa, Erez and Todorov's iLQG (2012).
"""

import copy
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from d2c_lib.checks import Array, count, floats, instance, magnitude, shaped
from d2c_lib.derivatives.llscd import LLSCD
from d2c_lib.feedback.gains import Law, as_policy
from d2c_lib.feedback.replanning import (
    REPLANNING,
    Replanning,
    carried_multipliers,
    reoptimize,
)
from d2c_lib.feedback.restarts import Progress
from d2c_lib.ilqr.backward import BackwardPassError
from d2c_lib.ilqr.candidate import Candidate
from d2c_lib.ilqr.forward import Plan
from d2c_lib.ilqr.loop import METHODS, Method
from d2c_lib.ilqr.monitor import Monitor
from d2c_lib.ilqr.regularization import LevenbergMarquardt
from d2c_lib.machine import one_blas_thread
from d2c_lib.planning.autoscale import autoscale
from d2c_lib.planning.initial_guess import WarmStart
from d2c_lib.planning.optimize import REPLANNING_STAGES, choose_stages
from d2c_lib.planning.options import Options, check_size
from d2c_lib.policy import Policy
from d2c_lib.problems.problem import Problem
from d2c_lib.systems.base import System


@dataclass(frozen=True)
class MPCOptions:
    """How hard a step of MPC works."""

    # In a step; the work adds up, as each plan starts from the one before.
    iterations: int = 3
    # Contacts keep the regularization high, and a stumble must be mended at once: so the controls
    # get little of it.
    method: Method = Method(
        partial(LevenbergMarquardt, control_weight=0.1), momentum=True, reuse_from=0
    )
    # After a rejected step, in one iteration; no more than the step has iterations, as a controller
    # with few of those is in a hurry. The next iteration goes on from the regularization reached.
    most_retries: int = 3
    # Fine, as the first control is a small part of the cost, and is all we use.
    tolerance: float = 1e-4
    # For a plan that has none to start from: enough for a swing-up.
    first_iterations: int = 50
    # Times as many with constraints, which take about this many rounds.
    first_rounds: int = 6
    # Times the cost's size when the scales were measured: they are then tenfold wrong.
    rescale_above: float = 100.0
    # Replans on record, so that an endless loop does not fill the memory.
    replans_kept: int = 10_000


RECEDING = MPCOptions()


class _Memory(NamedTuple):
    """What one step hands on to the next."""

    warm: WarmStart
    scaled: Problem  # the window that the scales were measured on
    scaled_size: float  # the size of its first plan's cost
    estimator: LLSCD
    progress: Progress = Progress()

    def for_another_problem(self, same_constraints: bool) -> "_Memory":
        multipliers = self.warm.multipliers if same_constraints else None
        return self._replace(warm=self.warm._replace(multipliers=multipliers, linearization=None))


class MPC(Replanning):
    """A controller that looks ahead from any state, for as long as you like: `u = mpc(t, x)`.

    Each step shifts the last plan and its feedback, and improves it. If that fails, the last good
    plan stays in force, with one warning an episode. Going back in time starts a new episode.
    If the cost stays high and level, some iterations go to a second plan from a random guess.
    Steps, costs and constraints see the loop's own t, up to `horizon` steps ahead, and a reference
    to track stays at its last row. A final constraint holds at the end of each look-ahead. Where
    the constraints cannot be met, the plan violates them as little as it can.

    Args:
        horizon: the steps to look ahead. By default, the problem's horizon.
        iterations: the most that a step may take. By default it is 3, or 30 while the plan violates
            a constraint; or unlimited if `seconds` is given. An episode's first step has no plan
            to start from, and may take 50 for each guess, or 300 with constraints: see `prepare`.
        seconds: start no iteration or retry that would end later than this, but for a step's first.
        jacobians: how to sample; see `solve`.
        seed: for the noise in guesses.

    Attributes:
        problem: assign another for the same system at any time; the plan carries over.
        goal: that of a `QuadraticCost`, or the target of a `ReachCost`. Assign another at any
            time: one point, or a reference of any length whose row t is for time t.
        plan: the latest good plan, as a `Policy` whose step 0 is when it was made.
        replans: a `Replanned` for each of this episode's latest 10,000 steps.
    """

    def __init__(
        self,
        problem: Problem,
        horizon: int | None = None,
        *,
        iterations: int | None = None,
        seconds: float | None = None,
        jacobians: LLSCD | None = None,
        seed: int = 0,
    ) -> None:
        self._problem = instance("problem", problem, Problem)
        self.horizon = problem.horizon if horizon is None else count("horizon", horizon)
        self.seconds = np.inf if seconds is None else magnitude("seconds", seconds, zero=False)
        default = RECEDING.iterations if seconds is None else 10**9
        self.iterations = default if iterations is None else count("iterations", iterations)
        self._while_infeasible = REPLANNING.infeasible_iterations if iterations is None else 0
        self._jacobians = None if jacobians is None else instance("jacobians", jacobians, LLSCD)
        self._seed = count("seed", seed, least=0)
        self._prepared: _Memory | None = None
        self.reset()

    def prepare(self, x: ArrayLike | None = None) -> None:
        """Make the first plan now, for a start at x or else at the problem's x0.

        Every episode then starts from that plan, so that its first step keeps to `iterations` and
        `seconds` like any other. This call is bound by neither.
        """
        window = self.problem.window(0, self.problem.x0 if x is None else x, self.horizon)
        with one_blas_thread():
            self._prepared = self._first_plan(window, np.inf)[1]
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._memory = self._prepared
        self._policy = self._memory and _policy(self._memory)
        self._warned = False

    def check_fit(self, system: System) -> None:
        """Raise ValueError unless this controller is for such a system."""
        own = self.problem.system
        if (system.space, system.n_u) != (own.space, own.n_u):
            raise ValueError(
                f"the problem must fit the controller, which has {own.n_u} controls in "
                f"{own.space}, but it has {system.n_u} in {system.space}"
            )

    @property
    def problem(self) -> Problem:
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        self.check_fit(instance("problem", problem, Problem).system)
        same = problem.constraints == self._problem.constraints
        self._prepared = self._prepared and self._prepared.for_another_problem(same)
        self._memory = self._memory and self._memory.for_another_problem(same)
        self._problem = problem

    @property
    def plan(self) -> Policy | None:
        return self._policy

    @property
    def goal(self) -> Array:
        return getattr(self.problem.cost, self._goal_name())

    @goal.setter
    def goal(self, goal: ArrayLike) -> None:
        name = self._goal_name()
        given = floats("goal", goal)
        cost = copy.copy(self.problem.cost)
        rows = (max(len(given), 1),) if given.ndim == 2 else ()
        given = shaped("goal", given, (*rows, np.shape(self.goal)[-1]))
        setattr(cost, name, cost.space.normalised("goal", given) if name == "goal" else given)
        self._problem = self.problem.with_cost(cost)

    def _goal_name(self) -> str:
        for name in ("goal", "target"):
            if hasattr(self.problem.cost, name):
                return name
        kind = type(self.problem.cost).__name__
        raise AttributeError(f"a {kind} names no goal: assign a new `problem` instead")

    def _solve(self, t: int, x: Array) -> tuple[Policy, int]:
        window = self.problem.window(t, x, self.horizon)
        if self._memory:
            iterations, self._memory = self._next_plan(window, t, self._memory)
        else:
            iterations, self._memory = self._first_plan(window, self.seconds)
        return _policy(self._memory), iterations

    def _first_plan(self, window: Problem, seconds: float) -> tuple[int, _Memory]:
        """Start as `solve` does."""
        check_size(window)
        rounds = RECEDING.first_rounds if window.constraints else 1
        most = rounds * RECEDING.first_iterations
        if seconds == self.seconds:  # or else nothing may bound the iterations
            most = max(most, self.iterations)
        options = Options(
            choose_stages(window, window.guess),
            METHODS["ilqr"],
            REPLANNING.tolerance if window.constraints else RECEDING.tolerance,
            Monitor(window.system, most, seconds=seconds),
            self._seed,
            self._jacobians,
        )
        try:
            candidate = reoptimize(window, window.guess, options)
            if candidate.gains is None:
                candidate.gains = LevenbergMarquardt(candidate).step(candidate.model()).K
        except BackwardPassError as error:
            raise ValueError(f"MPC found no first plan: {error}") from None
        size = max(candidate.first_size, candidate.problem.effort)
        memory = _Memory(_warm(candidate), candidate.problem, size, candidate.estimator)
        return candidate.iterations, memory

    def _next_plan(self, window: Problem, t: int, memory: _Memory) -> tuple[int, _Memory]:
        """Go on from the last plan, and from the second one if there is one: see `restarts`."""
        monitor = Monitor(window.system, 0, seconds=self.seconds)
        warm = memory.warm._replace(age=t - self._began)
        if warm.size > RECEDING.rescale_above * memory.scaled_size:
            scaled = autoscale(window)
            estimator = self._jacobians or memory.estimator.scaled(scaled.scales)
            memory = _Memory(warm, scaled, warm.size, estimator)
        window = window._scaled_like(memory.scaled)
        method = replace(RECEDING.method, retries=min(self.iterations, RECEDING.most_retries))
        iterations = 0

        def improve(
            problem: Problem, start: WarmStart, budget: int, if_infeasible: int = 0
        ) -> tuple[Candidate, WarmStart]:
            nonlocal iterations
            monitor.max_iterations = max(budget, if_infeasible)
            options = Options(
                REPLANNING_STAGES,
                method,
                RECEDING.tolerance,
                monitor,
                seed=t,
                jacobians=memory.estimator,
                iterations=budget,
                replanning=True,
            )
            candidate = reoptimize(problem, start, options)
            iterations += candidate.iterations
            if candidate.gains is None:
                candidate.gains = start.shifted(problem.horizon)[2]
            return candidate, _warm(candidate)

        progress = memory.progress
        u = warm.controls[-1]
        own, spare = progress.split(self.iterations, t, self.seconds < np.inf)
        best, warm = improve(progress.problem(window, u), warm, own, self._while_infeasible)
        if spare and best.stop.status != "stopped":
            progress, winner = progress.race(best, window, u, improve, spare)
            warm = winner or warm
        progress = progress.after(warm.size, window, [self._seed, t])
        return iterations, memory._replace(warm=warm, progress=progress)

    def _replan(self, t: int, x: Array) -> None:
        super()._replan(t, x)
        del self.replans[: -RECEDING.replans_kept]

    def _failed(self, t: int, error: Exception) -> None:
        if self._policy is None:
            raise error  # there is no plan to keep
        if not self._warned:
            self._warned = True
            message = f"MPC found no plan at step {t}, and follows its last good one: {error}"
            warnings.warn(message, stacklevel=5)


def _warm(candidate: Candidate) -> WarmStart:
    states, controls, _ = candidate.plan
    return WarmStart(
        states,
        controls,
        np.asarray(candidate.gains),
        0,
        carried_multipliers(candidate),
        candidate.last_damping,
        candidate.own_size,
        candidate.linearization,
    )


def _policy(memory: _Memory) -> Policy:
    states, controls, gains, *_ = memory.warm
    return as_policy(memory.scaled, Plan(states, controls, 0.0), Law("ilqr", gains))
