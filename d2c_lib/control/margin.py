"""Keeping a plan clear of the simulator's own breaking point.

An optimiser will drive an explicit integrator right to the edge of stability if that saves a
little cost, and it does so with brief spikes of control. Noise then tips the simulator over, and no
gain can stop it, since one step is enough. The same plan with its spikes cut is safe.
"""

import numpy as np

from d2c_lib.control.feedback import rehearse
from d2c_lib.control.forward import simulate
from d2c_lib.control.ilqr import Search

CRESTS = (3.5, 2.8)  # the bounds to try in turn, in RMS controls
STRESS = 1.25  # the noise in rehearsal, likewise
EPISODES = 32  # to find a risk; five times as many to be sure that it has gone
PRICE = 0.1  # the largest rise in cost that a margin is worth


def cut_spikes(search: Search, max_iterations: int, tolerance: float) -> float:
    """If the plan blows up under noise, solve again with its spikes cut, and keep that if it helps.

    Returns the bound on the controls of the plan that `search` is left with, or infinity.
    """
    problem, optimum, peak = search.problem, search.plan, np.inf
    rms = float(np.sqrt(np.mean(optimum.controls**2)))

    def risk(of: Search, episodes: int) -> float:
        return float(np.isinf(rehearse(problem, of.plan, of.gains, STRESS * rms, episodes)).mean())

    failures = risk(search, EPISODES) if np.abs(optimum.controls).max() > CRESTS[0] * rms else 0
    for bound in rms * np.array(CRESTS):
        if not failures:
            break
        cut, (states, controls, _) = search.branch(problem.within(bound)), search.plan
        cut.accept(*simulate(cut.problem, controls[None], states, search.gains))
        if not np.isfinite(cut.plan.cost):
            break
        cut.run(max_iterations - len(search.history), tolerance)
        if cut.plan.cost - optimum.cost > PRICE * abs(optimum.cost):
            break
        if (fewer := risk(cut, 5 * EPISODES)) < failures:
            search.adopt(cut)
            failures, peak = fewer, float(bound)
    return peak
