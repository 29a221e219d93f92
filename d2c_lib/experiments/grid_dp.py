"""Dynamic programming on a grid, for a problem with one state and one control.

The dynamics are x⁺ = f(t, x, u) + ε √Δt w, with w ~ N(0, 1). Functions of the state are quintic
splines and expectations are Gauss-Hermite sums, so where the cost-to-go is smooth, costs that
differ by 1e-11 can be told apart. Sampling episodes could never do that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike
from scipy.interpolate import make_interp_spline

from d2c_lib import Problem
from d2c_lib.checks import Array, count, magnitude, step_index
from d2c_lib.experiments.episodes import unconstrained

__all__ = ["GridDP", "GridSolution"]

_CANDIDATES = 81  # controls tried at each state, to find the lowest valley
_NEWTON_STEPS = 5


def _curve(grid: Array, values: Array) -> Callable[[ArrayLike], Array]:
    """A quintic spline that goes on past each end of the grid as a parabola."""
    spline = make_interp_spline(grid, values, k=5)
    # The spline's own end pieces would magnify rounding errors, step after step.
    reach = (grid[-1] - grid[0]) / 20
    inward = spline(grid[[0, -1]] + reach * np.outer([0, 1, 2], [1, -1]))
    slopes = (3 * inward[0] - 4 * inward[1] + inward[2]) / (2 * reach)
    bends = np.maximum(inward[0] - 2 * inward[1] + inward[2], 0) / (2 * reach**2)

    def curve(x: ArrayLike) -> Array:
        inside = np.clip(x, grid[0], grid[-1])
        past = x - inside
        end, distance = (past > 0).astype(int), np.abs(past)
        return spline(inside) + distance * (slopes[end] + distance * bends[end])

    return curve


@dataclass(frozen=True)
class GridSolution:
    """A policy and its expected cost-to-go. Call it as a policy: (t, x (...)) -> u (...)."""

    grid: Array  # (points,)
    values: Array  # (T+1, points)
    controls: Array  # (T, points)
    cost: float  # the expected cost from the problem's start

    def value(self, t: int, x: ArrayLike) -> Array:
        """The expected cost-to-go from the states x at time t."""
        return _curve(self.grid, self.values[t])(x)

    def __call__(self, t: int, x: ArrayLike) -> Array:
        spline = make_interp_spline(
            self.grid, self.controls[step_index(t, len(self.controls))], k=5
        )
        return spline(np.clip(x, self.grid[0], self.grid[-1]))


class GridDP:
    """`problem` under noise of size `epsilon`, on `points` states within ±`span`.

    The best control is sought within ±`max_control`, and an expectation takes `nodes` values of
    the noise. The grid must cover the states that the noise makes likely: widen it to check.
    """

    def __init__(
        self,
        problem: Problem,
        epsilon: float,
        *,
        span: float = 5.0,
        points: int = 801,
        nodes: int = 32,
        max_control: float = 20.0,
    ) -> None:
        system = problem.system
        if (system.n_x, system.n_u) != (1, 1) or system.limited:
            raise ValueError(
                "a grid needs one state and one unlimited control, but this system has "
                f"n_x = {system.n_x}, n_u = {system.n_u}{' and limits' if system.limited else ''}"
            )
        if abs(problem.x0[0]) >= magnitude("span", span, zero=False):
            raise ValueError(f"span must exceed the start, {problem.x0[0]:g}, but it is {span:g}")
        self.problem = unconstrained(problem)
        self.grid = np.linspace(-span, span, count("points", points, least=6))
        self.max_control = magnitude("max_control", max_control, zero=False)
        w, weights = hermegauss(count("nodes", nodes))
        self._kicks = magnitude("epsilon", epsilon) * np.sqrt(system.dt) * w
        self._weights = weights / weights.sum()

    def optimal(self) -> GridSolution:
        """The best of all policies, by Bellman's recursion."""
        return self._sweep(lambda t, Q: self._minimiser(Q))

    def evaluate(self, policy: Callable[[int, Array], ArrayLike]) -> GridSolution:
        """The expected cost of `policy(t, x)`, which maps rows (N, 1) to (N, 1) or one control."""
        rows = self.grid[:, None]
        return self._sweep(lambda t, Q: np.broadcast_to(policy(t, rows.copy()), rows.shape))

    def _sweep(self, choose: Callable[[int, Callable[[Array], Array]], Array]) -> GridSolution:
        """Go back from the final time, taking the controls (points, 1) that `choose` gives."""
        grid, T = self.grid, self.problem.horizon
        values, controls = np.empty((T + 1, len(grid))), np.empty((T, len(grid)))
        values[T] = self.problem.terminal_cost(grid[:, None])
        for t in reversed(range(T)):
            Q = self._action_value(t, values[t + 1])
            u = choose(t, Q)
            controls[t], values[t] = u[:, 0], Q(u)[:, 0]
            if not np.isfinite(values[t]).all():
                raise ValueError(f"the cost-to-go at step {t} is not finite all over the grid")
        cost = float(_curve(grid, values[0])(self.problem.x0[0]))
        return GridSolution(grid, values, controls, cost)

    def _action_value(self, t: int, following: Array) -> Callable[[Array], Array]:
        """Q(u) = l(x, u) + E V(x⁺), for controls (points, k) at each state of the grid."""
        grid, problem = self.grid, self.problem
        # The noise is added after f, so one averaging serves every control.
        averaged = _curve(grid, following)(grid[:, None] + self._kicks) @ self._weights
        expected = _curve(grid, averaged)

        def Q(u: Array) -> Array:
            xs, us = np.broadcast_arrays(grid[:, None, None], u[..., None])
            return problem.stage_cost(t, xs, us) + expected(problem.system.step(xs, us, t)[..., 0])

        return Q

    def _minimiser(self, Q: Callable[[Array], Array]) -> Array:
        """The best of evenly spaced controls, refined by Newton's method within its neighbours."""
        candidates, gap = np.linspace(-1, 1, _CANDIDATES, retstep=True)
        candidates, gap = self.max_control * candidates, self.max_control * gap
        best = Q(candidates[None]).argmin(axis=1)
        if best.min() == 0 or best.max() == _CANDIDATES - 1:
            raise ValueError(f"the best control lies beyond max_control = {self.max_control:g}")
        start = u = candidates[best, None]
        h = 1e-3 * gap
        for _ in range(_NEWTON_STEPS):
            below, here, above = np.split(Q(u + [-h, 0, h]), 3, axis=1)
            slope, bend = (above - below) / (2 * h), (above - 2 * here + below) / h**2
            u = np.clip(u - slope / np.maximum(bend, 1e-12), start - gap, start + gap)
        return np.where(Q(u) <= Q(start), u, start)
