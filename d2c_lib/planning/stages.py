"""The stages that run the loop on one candidate: warm-up, descent, and smoothing over kinks.

A kink is a jump in the dynamics' slope, as at a contact or a force limit. Central differences with
a large σ average the slope across it, which is smoothing as in Suh, Pang and Tedrake, "Bundled
gradients through contact via randomized smoothing" (2022).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from d2c_lib.derivatives.llscd import LLSCD
from d2c_lib.ilqr.backward import BackwardPassError
from d2c_lib.ilqr.candidate import Candidate
from d2c_lib.ilqr.loop import ILQR, METHODS, STOPPING, Method
from d2c_lib.ilqr.monitor import Stop
from d2c_lib.ilqr.regularization import RateRegularization
from d2c_lib.planning.diagnostics import DIAGNOSTICS, misses_goal, reaches_goal
from d2c_lib.planning.options import Options, Stage
from d2c_lib.problems.problem import Problem


@dataclass(frozen=True)
class WarmUpOptions:
    """The rough runs that come before the exact one."""

    # A step that earns under half of its prediction has met a kink.
    method: Method = Method(RateRegularization, (1, 0.5), sufficient=0.5, window=3)
    # Slower progress than this is left to the descent.
    tolerance: float = 5e-3
    # States and controls; beyond, its dense Hessians cost more than they save.
    largest_size: int = 200
    # In each. Its model is wrong in detail, and a penalty on rates is slow on a long horizon.
    iterations: int = 25
    # σ: wide, to reach across a saturation; then to settle near it.
    smoothing: tuple[float, ...] = (0.3, 0.03)


@dataclass(frozen=True)
class StiffPenaltyOptions:
    """The line search under stiff constraints, which a step cannot see until it enters them.

    Without it, MPC and replans can stop dead beside an obstacle.
    """

    # The penalty from which short steps take the place of momentum.
    penalty: float = 1e3
    alphas: tuple[float, ...] = (0.1, 0.03, 0.01)


@dataclass(frozen=True)
class PolishOptions:
    """Newton's method needs few iterations to come this near."""

    tolerance: float = 1e-9
    iterations: int = 20


WARM_UP = WarmUpOptions()
POLISH = PolishOptions()
STIFF = StiffPenaltyOptions()


def is_small(problem: Problem) -> bool:
    return problem.system.n_dx + problem.system.n_u <= WARM_UP.largest_size


def warm_up(candidate: Candidate, options: Options) -> None:
    ILQR(candidate, WARM_UP.method, WARM_UP.tolerance).run(
        min(options.iterations, WARM_UP.iterations)
    )


def descend(
    candidate: Candidate, options: Options, until: Callable[[], bool] | None = None
) -> None:
    method = options.method
    stiff = candidate.multipliers and candidate.multipliers.penalty >= STIFF.penalty
    if stiff and method.alphas[-1] > STIFF.alphas[0]:
        alphas = method.alphas + STIFF.alphas
        method = replace(method, alphas=alphas, momentum=False, retries=np.inf)
    loop = ILQR(candidate, method, options.tolerance)
    try:
        candidate.stop = loop.run(options.iterations, until)
    finally:
        candidate.last_damping = loop.regularization.to_carry()


def smooth_kinks(candidate: Candidate, options: Options, then: Sequence[Stage]) -> None:
    """Where a kink may be in the way, smooth it over, for as long as that helps.

    Wide differences see that a saturated servo would answer a larger change, where tiny ones see
    nothing.
    """
    sharp = candidate.estimator
    method = WARM_UP.method if is_small(candidate.problem) else options.method
    while _is_kinked(candidate):
        before = candidate.plan.cost
        enough = STOPPING.stall_reduction * candidate.size
        try:
            for sigma in WARM_UP.smoothing:
                wide = LLSCD(sigma=sigma, central=True)
                candidate.estimate_with(wide.scaled(candidate.problem.scales))
                ILQR(candidate, method, WARM_UP.tolerance).run(WARM_UP.iterations)
        finally:
            candidate.estimate_with(sharp)
        if candidate.plan.cost < before:
            options.run(candidate, then)
        if before - candidate.plan.cost <= enough:
            break
    if candidate.stop.status == "stalled" and reaches_goal(candidate):
        candidate.stop = Stop("converged", "kink")


def judge_kinks(candidate: Candidate, options: Options) -> None:
    """A plan that misses its goal with a control saturated has no slope, but is no minimum."""
    if candidate.stop.status == "converged" and misses_goal(candidate):
        share = saturated_share(candidate)
        if share > DIAGNOSTICS.saturated_steps:
            candidate.stop = Stop("stalled", "saturation", share)


def _is_kinked(candidate: Candidate) -> bool:
    """Whether the run stalled, or came to rest short of its goal with a control saturated."""
    if candidate.stop.status == "converged":
        return not reaches_goal(candidate) and saturated_share(candidate) > 0
    return candidate.stop.status == "stalled"


def saturated_share(candidate: Candidate) -> float:
    """The share of the steps in which some control has lost its effect."""
    problem = candidate.problem
    if not is_small(problem):
        return 0.0
    n = problem.system.n_dx
    effect = np.abs(candidate.model().F[:, n:] / problem.scales[:n]).max(axis=2)
    lost = effect <= DIAGNOSTICS.saturated_effect * effect.max(axis=0)
    return float(lost.any(axis=1).mean())


def polish(candidate: Candidate, options: Options) -> None:
    """Go all the way to a minimum by Newton's method, since the exact gain is its slope."""
    if candidate.stop.status != "converged" or candidate.multipliers or candidate.peak < np.inf:
        return
    states, controls, _ = candidate.plan
    none = np.zeros(len(candidate.problem.scales))
    with suppress(BackwardPassError):  # it is no strict minimum, and has no exact gain
        candidate.model().second_order(candidate.problem, states, controls, none).backward(none)
        ILQR(candidate, METHODS["ddp"], POLISH.tolerance).run(POLISH.iterations)
