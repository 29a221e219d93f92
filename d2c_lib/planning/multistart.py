"""Multi-start by successive halving: run each start a little, drop the worse half, and repeat.

See Jamieson and Talwalkar, "Non-stochastic best arm identification and hyperparameter
optimization" (2016).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from d2c_lib.ilqr.candidate import Candidate
from d2c_lib.ilqr.forward import Plan
from d2c_lib.planning.diagnostics import misses_goal
from d2c_lib.planning.exploration import diverse_plans
from d2c_lib.planning.frozen_jacobians import descend_with_frozen_jacobians
from d2c_lib.planning.initial_guess import first_candidate
from d2c_lib.planning.multipliers import first_multipliers
from d2c_lib.planning.options import Options, Stage
from d2c_lib.planning.stages import saturated_share, warm_up


@dataclass(frozen=True)
class MultistartOptions:
    """How starts are compared."""

    # Iterations before the worse half is dropped; each later heat is twice as long.
    first_heat: int = 10


MULTISTART = MultistartOptions()


def rank(candidate: Candidate) -> tuple[float, float]:
    """Lower is better: to meet the constraints comes first, and then the cost."""
    return 0 if candidate.feasible else candidate.violation, candidate.cost


def multistart(
    candidate: Candidate, options: Options, heat: Sequence[Stage], finish: Sequence[Stage]
) -> None:
    """Race other starts through the stages of a `heat`, and `finish` the winner.

    They are `options.starts` − 1 random plans and, if the candidate disappoints, the guesses in
    reserve. The candidate becomes the best of all, so more starts never give a worse plan.
    """
    if not options.monitor.max_iterations or candidate.peak < np.inf:
        return
    problem = candidate.problem

    def start(plan: Plan) -> Candidate:
        rival = candidate.branch(problem, Plan.of(problem, *plan[:2]))
        rival.set_multipliers(first_multipliers(problem, rival.plan))
        return rival

    first, *reserves = candidate.guesses
    if reserves and not _disappoints(candidate):
        reserves = []
    plans = reserves + diverse_plans(candidate.objective, candidate.rng, options.starts - 1)
    rivals = [start(plan) for plan in plans]
    try:
        if reserves and warm_up in heat:
            rivals.append(start(first))
            descend_with_frozen_jacobians(rivals[-1])
        iterations = MULTISTART.first_heat
        # The soft penalty of a heat would misjudge constrained plans, so each of those is finished.
        while len(rivals) > 1 and not problem.constraints:
            for rival in rivals:
                end = rival.iterations + iterations
                for stage in heat:
                    stage(rival, replace(options, iterations=end - rival.iterations))
            rivals = sorted(rivals, key=rank)[: (len(rivals) + 1) // 2]
            iterations *= 2
        for rival in rivals:
            options.run(rival, finish)
    finally:
        candidate.become(min([candidate, *rivals], key=rank))


def try_usual_guesses(candidate: Candidate, options: Options, stages: Sequence[Stage]) -> None:
    """If the user's guess led to a kink, solve without it too, and keep the better plan."""
    status, test, *_ = candidate.stop
    held_back = status == "converged" and misses_goal(candidate) and saturated_share(candidate)
    if not (status == "stalled" or test == "kink" or held_back) or candidate.peak < np.inf:
        return
    usual = first_candidate(candidate.problem, None, options)
    try:
        replace(options, starts=1).run(usual, stages)
    finally:
        costs = candidate.cost, usual.cost
        won = rank(usual) < rank(candidate)
        if won:
            candidate.become(usual)
        candidate.contest = (won, *costs)


def _disappoints(candidate: Candidate) -> bool:
    return candidate.stop.status == "stalled" or misses_goal(candidate) or not candidate.feasible
