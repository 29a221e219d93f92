"""A trust region that outlives one search, for a run of searches on problems that differ little."""

from dataclasses import replace

import numpy as np

from d2c_lib import settings
from d2c_lib.planning.damping import TrustRegion, natural_damping
from d2c_lib.planning.forward import Plan
from d2c_lib.planning.ilqr import Method, Search
from d2c_lib.problems.problem import Problem


def trust_of(search: Search, otherwise: float = 1.0) -> float:
    """The damping of the last step, as a share of its natural value; `otherwise` without a step."""
    if len(search.history) == 1:
        return otherwise
    share = search.history[-1].damping / natural_damping(search.problem, search.plan.cost)
    return float(np.clip(share, *settings.CARRIED))


def resumed(method: Method, trust: float, controls: float = settings.CONTROL_TRUST) -> Method:
    """`method`, with its trust region starting from `trust_of` an earlier search.

    `controls` is what a control's scale counts for in that region, against a position's.
    """

    def damping(problem: Problem, plan: Plan) -> TrustRegion:
        region = TrustRegion(problem, plan, controls)
        region.value *= trust
        return region

    return replace(method, damping=damping) if method.damping is TrustRegion else method
