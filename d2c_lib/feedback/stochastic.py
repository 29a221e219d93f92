"""iLQR on the expected cost, E J, when noise of size σ is added to each control.

Each iteration measures Jacobians F along a few noisy episodes, and then tries three moves:

plan        An iLQR step in which the slope of J is replaced by that of E J. Each episode gives
            its own slope, by the costate of its closed loop.
gains       A step towards the gains of the Riccati recursion with Q = l_zz + E[F V Fᵀ]. They are
            cautious just where the Jacobians vary.
saturation  More or less authority for the feedback.

A move is kept only if fresh episodes show that it helps. The slope is the pathwise one of Heess and
others, "Learning continuous control policies by stochastic value gradients" (2015), and the
recursion is that of Athans, Ku and Gershwin, "The uncertainty threshold principle" (1977).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2c_lib.checks import Array
from d2c_lib.copies import variant
from d2c_lib.derivatives.llscd import LLSCD
from d2c_lib.derivatives.sparsity import SMALL
from d2c_lib.feedback.gains import GAIN, bounds
from d2c_lib.feedback.rollouts import antithetic, rollouts
from d2c_lib.ilqr.backward import BackwardPassError, LQModel
from d2c_lib.ilqr.forward import Plan, simulate
from d2c_lib.ilqr.regularization import regularization_weights
from d2c_lib.ilqr.scales import cost_size
from d2c_lib.policy import Policy
from d2c_lib.problems.costs import Expansion
from d2c_lib.problems.problem import Problem


@dataclass(frozen=True)
class NoiseOptions:
    """The design for noise. The excess is what the noise typically adds to the plan's cost."""

    # Later ones gain little more than the sampling error.
    iterations: int = 8
    # Simulator steps for the Jacobians of an iteration: a cheap problem gets more episodes.
    steps: int = 20_000
    # The least and the most antithetic pairs of them.
    pairs: tuple[int, int] = (4, 64)
    # Of twice as many episodes, that a comparison may take while its outcome is in doubt.
    batches: int = 3
    # In excesses: beyond, a cost counts by its logarithm, so that no single episode decides.
    outlier: float = 5.0
    # An episode that diverges counts as this many times such an outlier.
    divergence: float = 1e3
    # At first, moving every position by its scale costs this many excesses.
    regularization: float = 100.0
    # Likewise for the gains, at first. It halves in each iteration.
    gain_regularization: float = 30.0
    # The share of the way to the new gains, which averages their sampling error.
    blend: float = 0.5
    # What a move multiplies or divides the authority by.
    saturation: float = 0.6
    # In excesses, what such a move must gain: saturation does harm in stronger noise.
    saturation_gain: float = 0.01
    # Shares of each control's range that a plan may leave to feedback, at either end.
    back_offs: tuple[float, ...] = (0.025, 0.05, 0.1)
    # They are tried if a control is at a limit for this share of the horizon.
    saturated: float = 0.05


NOISE = NoiseOptions()


class Judge:
    """Compares policies on common random numbers that no design has seen."""

    def __init__(self, problem: Problem, sigma: float, pairs: int, seed: int, policy: Policy):
        self.policy = policy  # the best so far
        self._problem = problem
        self._noise = lambda batch: antithetic(problem, sigma, 4 * pairs, [seed, batch])
        self._costs = [self._run(policy, 0)]
        self.plan = Plan.of(problem, policy.states, policy.controls)  # of the first policy
        excess = np.abs(self._costs[0].mean(axis=0) - self.plan.cost)
        finite = excess[np.isfinite(excess)]
        self.excess = (np.median(finite) if len(finite) else cost_size(problem, self.plan)) or 1.0

    def _run(self, policy: Policy, batch: int) -> Array:
        return rollouts(self._problem, policy, self._noise(batch)).costs.reshape(2, -1)

    def outlying(self, costs: Array) -> Array:
        """How many times an outlier the mean of each pair of `costs` (..., 2, pairs) is."""
        ratio = (costs.mean(axis=-2) - self.plan.cost) / (NOISE.outlier * self.excess)
        return np.minimum(ratio, NOISE.divergence)

    def accepts(self, candidate: Policy, least: float = 1e-9) -> bool:
        """A sequential paired t-test. A `candidate` that proves better becomes `policy`.

        It must gain at least this many excesses: by default, just more than rounding could.
        """
        costs = []
        for batch in range(NOISE.batches):
            costs.append(self._run(candidate, batch))
            if batch == len(self._costs):
                self._costs.append(self._run(self.policy, batch))
            ratio = self.outlying(np.array([self._costs[: batch + 1], costs]))
            before, after = np.minimum(ratio, 1) + np.log(np.maximum(ratio, 1))
            gain = (before - after).ravel() - least / NOISE.outlier
            if gain.mean() <= 0:
                break
            # Three standard errors at first, and one at last.
            if gain.mean() > (NOISE.batches - batch) * gain.std(ddof=1) / gain.size**0.5:
                self.policy = candidate
                self._costs = costs
                return True
        return False


def design_for_noise(
    problem: Problem,
    start: Policy,
    sigma: float,
    estimator: LLSCD,
    rng: np.random.Generator,
    replan: Callable[[Array, Array, Callable[[Policy], bool]], None],
) -> Iterator[Policy]:
    """The best policy so far, after each iteration. The last has beaten `start`, or is `start`.

    Args:
        problem: with its scales, and with any constraints priced into its cost.
        start: its limits are kept, and no move lets the plan violate a constraint further.
        replan: `replan(low, high, accepts)` plans within narrower limits, and offers its policy.
    """
    pairs = int(np.clip(NOISE.steps / 2 / problem.horizon / len(problem.scales), *NOISE.pairs))
    planning = limited(problem, *start.limits).within(bounds(problem, start.peak))

    def fresh_judge(policy: Policy) -> Judge:
        return Judge(problem, sigma, pairs, int(rng.integers(2**63)), policy)

    judge = fresh_judge(start)
    for limits in _backed_off(problem, start):
        replan(*limits, judge.accepts)
        yield judge.policy

    regularization = NOISE.regularization
    factor = NOISE.saturation
    for iteration in range(NOISE.iterations):
        judge = fresh_judge(judge.policy)
        plan = judge.plan
        unit = judge.excess / problem.horizon / problem.system.positions
        weights = unit * regularization_weights(problem, plan)
        noise = antithetic(problem, sigma, 2 * pairs, rng)
        cost, jacobians = _expectations(problem, judge, noise, estimator, rng)

        if cost:
            F = estimator.compact(problem.system, *plan[:2], rng)
            model = LQModel(F, cost, None, threads=problem.system.cores)
            # The first iteration has yet to find how large the regularization should be.
            for _ in range(2 if iteration else 4):
                if _step_plan(planning, judge, model, regularization * weights):
                    break
                regularization *= 4
            regularization /= 3

        if cost and jacobians:
            diagonal = NOISE.gain_regularization / 2**iteration * weights
            gains = judge.policy.gains
            change = expected_gains(np.stack(jacobians, axis=1), cost, diagonal) - gains
            judge.accepts(variant(judge.policy, gains=gains + NOISE.blend * change))

        authority = np.nan_to_num(judge.policy.authority, posinf=GAIN.authority * sigma)
        saturated = variant(judge.policy, authority=factor * authority)
        if not judge.accepts(saturated, NOISE.saturation_gain):
            factor = 1 / factor
        yield judge.policy

    # Some of so many moves were kept by luck, so their sum must prove itself once more.
    held_out = fresh_judge(start)
    held_out.accepts(judge.policy)
    yield held_out.policy


def _step_plan(problem: Problem, judge: Judge, model: LQModel, regularization: Array) -> bool:
    """Offer the judge one iLQR step, unless it violates a constraint more than the plan does."""
    xs, us, _ = judge.plan
    try:
        step = model.limited_by(problem.system, us).backward(regularization)
    except BackwardPassError:
        return False
    (new,) = simulate(problem, (us + step.k)[None], xs, step.K)
    before, after = (problem.constraints.avoidable(*p[:2]).max(axis=0) for p in (judge.plan, new))
    if np.isinf(new.cost) or (after > before).any():
        return False
    return judge.accepts(variant(judge.policy, states=new.states, controls=new.controls))


def limited(problem: Problem, low: Array, high: Array) -> Problem:
    """`problem` with other limits on its controls."""
    view = problem.within(np.inf)
    view.system.limits = low, high
    return view


def _backed_off(problem: Problem, policy: Policy) -> Iterator[tuple[Array, Array]]:
    """Narrower limits to plan within, if the plan leans on its own.

    A control at its limit leaves feedback nothing, and the slope is nearly blind to that: the cure
    may be another plan altogether, such as one more swing. MPC calls this constraint tightening.
    """
    low, high = policy.limits
    if ((policy.controls <= low) | (policy.controls >= high)).mean(axis=0).max() > NOISE.saturated:
        width = np.where(high - low < np.inf, high - low, problem.scales[-len(low) :])
        for share in NOISE.back_offs:
            yield low + share * width, high - share * width


def _expectations(
    problem: Problem, judge: Judge, noise: Array, estimator: LLSCD, rng: np.random.Generator
) -> tuple[Expansion | None, list[Array]]:
    """The mean expansion of the closed loop's cost, and each episode's F unless it is large.

    There is no expansion if no pair of episodes survived.
    """
    episodes = rollouts(problem, judge.policy, noise)
    costs = episodes.costs.reshape(2, -1)
    # The slope of the judge's loss. A pair shares its weight, or its noise would not cancel.
    weights = np.tile(np.isfinite(costs).all(axis=0) / np.maximum(judge.outlying(costs), 1), 2)
    mean: list[Any] = [0] * len(Expansion._fields)
    jacobians: list[Any] = []
    for i in np.flatnonzero(weights):
        _, xs, us, applied = (part[i] for part in episodes)
        F = estimator.compact(problem.system, xs, applied, rng)
        cost = _closed_loop_expansion(problem, judge.policy, F, xs, us, applied)
        if np.isfinite(cost.l_u).all():
            mean = [a + weights[i] / weights.sum() * b for a, b in zip(mean, cost, strict=True)]
            if len(problem.scales) <= SMALL:
                jacobians.append(F)
    return Expansion(*mean) if np.ndim(mean[0]) else None, jacobians


def _closed_loop_expansion(
    problem: Problem, policy: Policy, F: Any, xs: Array, us: Array, applied: Array
) -> Expansion:
    """One episode's expansion, with the slope g of its whole cost in the feedforward.

        g_t = l_u + Bᵀλ⁺,        λ = l_x + Aᵀλ⁺ + Kᵀg_t,

    but nothing passes through a saturation. A step changes the feedforward by δu − K δx, so the
    slopes returned are g in u and −Kᵀg in x.
    """
    system = problem.system
    n = system.n_dx
    cost = problem.expand(xs, us)
    feedback = np.einsum("tmn,tn->tm", policy.gains, system.difference(xs, policy.states)[:-1])
    linear = np.abs(feedback) < policy.authority
    free = (policy.limits[0] < us) & (us < policy.limits[1])
    delivered = system.clip(applied) == applied
    matrices = getattr(F, "matrices", F)
    l_x = np.zeros_like(cost.l_x)
    g = np.empty_like(us)
    costate = cost.l_x[-1]
    for t in reversed(range(len(us))):
        q = matrices[t] @ costate
        g[t] = free[t] * (cost.l_u[t] + delivered[t] * q[n:])
        costate = cost.l_x[t] + q[:n] + (linear[t] * g[t]) @ policy.gains[t]
    l_x[:-1] = -np.einsum("tm,tmn->tn", g, policy.gains)
    return cost._replace(l_x=l_x, l_u=g)


def expected_gains(F: Array, cost: Expansion, regularization: Array) -> Array:
    """K (T, m, n) from the Riccati recursion over samples of the Jacobians, F (T, N, n + m, n)."""
    T, N, d, n = F.shape
    K = np.empty((T, d - n, n))
    V = cost.final_xx
    for t in reversed(range(T)):
        l_xx, l_ux, l_uu = (block[t % len(block)] for block in cost[2:5])
        Q = (F[t] @ V @ F[t].mT).sum(axis=0) / N + np.diag(regularization)
        Q_ux = l_ux + Q[n:, :n]
        K[t] = -np.linalg.solve(l_uu + Q[n:, n:], Q_ux)
        V = l_xx + Q[:n, :n] + Q_ux.T @ K[t]
        V = (V + V.T) / 2
    return K
