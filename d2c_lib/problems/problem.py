"""The problem: minimise Σ l_t(x_t, u_t) + l_T(x_T) subject to x_{t+1} = f(x_t, u_t), from x₀."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d2c_lib.checks import Array, count, floats, rows, shaped, step_index
from d2c_lib.copies import variant
from d2c_lib.policy import Policy
from d2c_lib.problems.constraints import Constraint, Constraints
from d2c_lib.problems.costs import Cost, Expansion
from d2c_lib.problems.lagrangian import Lagrangian, Multipliers
from d2c_lib.systems.base import System

Guess = Array | Policy | Callable[["Problem", np.random.Generator], ArrayLike] | None


class Problem:
    """A system, a cost, a start x0 (n_x,) and a horizon in steps.

    `error` maps final states (N, n_x) to their terminal errors (N,), in place of the cost's own
    measure. `success` maps them to whether each counts as a success. `guess` is what `solve`
    starts from unless it is told otherwise: controls (T, n_u), one control (n_u,) to keep up, a
    `Policy`, or a function `(problem, rng) -> controls`. `constraints` lists each `Constraint`
    that the plan must meet.
    """

    def __init__(
        self,
        system: System,
        cost: Cost,
        x0: ArrayLike,
        horizon: int,
        *,
        name: str = "",
        error: Callable[[Array], Array] | None = None,
        success: Callable[[Array], np.ndarray] | None = None,
        guess: ArrayLike | Guess = None,
        constraints: Sequence[Constraint] = (),
    ) -> None:
        if not isinstance(system, System):
            raise ValueError(
                "system must be a MujocoSystem, FunctionSystem, GymSystem or other System, "
                f"not {type(system).__name__}"
            )
        if not isinstance(cost, Cost):
            raise ValueError(
                "cost must be a QuadraticCost, ResidualCost, FunctionCost or other Cost, "
                f"not {type(cost).__name__}"
            )
        self.system = system
        self.name = name
        self.success = success
        self.horizon = count("horizon", horizon)
        self.x0 = system.space.normalised("x0", shaped("x0", x0, (system.n_x,)))
        self.cost = cost.bind(system, self.x0, self.horizon)
        self.constraints = Constraints.bound(constraints, system, self.x0, self.horizon)
        self.effort = 0.0  # about what it costs to meet them, once the scales are known
        self.guess = self.checked_guess("guess", guess)
        self.scales = np.ones(system.n_dx + system.n_u)
        self.is_scaled = False
        self._error = error
        self._elapsed = 0  # a time-varying cost keeps its clock in the tail of a problem

    def checked_guess(self, name: str, guess: Any) -> Guess:
        """`guess` if it fits this problem, with any controls as an array (T, n_u)."""
        if isinstance(guess, Policy):
            guess.check_fit(self.system, self.horizon)
        if guess is None or callable(guess):
            return guess
        controls, shape = floats(name, guess), (self.horizon, self.system.n_u)
        if controls.shape in ((), shape[1:]):
            return np.broadcast_to(controls, shape)
        return shaped(name, controls, shape)

    def tail(self, t: int, x: ArrayLike) -> "Problem":
        """What is left of this problem from state x at time t."""
        return self.window(t, x, self.horizon - step_index(t, self.horizon))

    def window(self, t: int, x: ArrayLike, horizon: int) -> "Problem":
        """`horizon` steps from state x at time t, which may reach beyond this problem's end."""
        part = variant(
            self,
            x0=shaped("x", x, self.x0.shape),
            horizon=horizon,
            system=self.system.after(t),
            cost=variant(self.cost, horizon=self._elapsed + t + horizon),
            constraints=self.constraints.window(t, horizon),
            _elapsed=self._elapsed + t,
        )
        if isinstance(self.guess, np.ndarray) and (self.guess == self.guess[0]).all():
            part.guess = part.checked_guess("guess", self.guess[0])
        elif (t, horizon) != (0, self.horizon) and isinstance(self.guess, np.ndarray | Policy):
            part.guess = None  # it was for the whole horizon
        return part

    def with_cost(self, cost: Cost) -> "Problem":
        """This problem under another cost, which is already bound to it."""
        return variant(self, cost=cost)

    def priced(self, prices: Multipliers) -> "Problem":
        """This problem with its augmented Lagrangian for a cost, at these multipliers."""
        return self.with_cost(Lagrangian(self.cost, self.constraints, prices, self._elapsed))

    def within(self, peak: float | Array) -> "Problem":
        """This problem with its controls also held within ±peak."""
        return variant(self, system=self.system.within(peak))

    def scaled(self, scales: Array, effort: float = 0.0, widening: float = 1.0) -> "Problem":
        """This problem, told how large a change in each state and control is: (n_dx + n_u,).

        `effort` is about what it costs to meet the constraints. The differences that give the
        cost's derivatives are made `widening` times wider.
        """
        cost = variant(self.cost, scales=widening * scales)
        return variant(self, cost=cost, scales=scales, effort=effort, is_scaled=True)

    def _scaled_like(self, other: "Problem") -> "Problem":
        known = self.scaled(other.scales, other.effort, np.max(other.cost.scales / other.scales))
        if other.cost.floor is None:
            known.cost.floor = None
        return known

    def cost_of_staying(self, x: Array, u: Array) -> Any:
        """About what it would cost to spend the horizon at x under u: (..., n_x), (..., n_u)."""
        return self.horizon * self.stage_cost(self.horizon // 2, x, u) + self.terminal_cost(x)

    def stage_cost(self, t: ArrayLike, x: ArrayLike, u: ArrayLike) -> Any:
        """The cost of step t, l_t(x, u): (..., n_x), (..., n_u) -> (...)."""
        xs, us = rows("x", x, self.system.n_x), rows("u", u, self.system.n_u)
        times = np.empty(xs.shape[:-1], dtype=int)
        times[...] = np.add(t, self._elapsed)
        return self._on_rows(self.cost.stage, xs, times.ravel(), us.reshape(-1, us.shape[-1]))

    def terminal_cost(self, x: ArrayLike) -> Any:
        """The cost of the last state, l_T(x): (..., n_x) -> (...)."""
        return self._on_rows(self.cost.terminal, rows("x", x, self.system.n_x))

    def terminal_error(self, x: ArrayLike) -> Any:
        """How far final states are from the goal: (..., n_x) -> (...)."""
        return self._on_rows(self._error or self.cost.error, rows("x", x, self.system.n_x))

    def total_cost(self, states: ArrayLike, controls: ArrayLike) -> Any:
        """The cost of a path, J: (..., T+1, n_x), (..., T, n_u) -> (...).

        It is infinite for a path that diverged.
        """
        xs = rows("states", states, self.system.n_x)
        us = rows("controls", controls, self.system.n_u)
        if xs.shape[-2:-1] != (self.horizon + 1,) or us.shape[-2:-1] != (self.horizon,):
            raise ValueError(
                f"states and controls must have {self.horizon + 1} and {self.horizon} rows, "
                f"not shapes {xs.shape} and {us.shape}"
            )
        if xs.ndim == us.ndim == 2 and np.isfinite(xs).all():  # each trial of a line search
            with np.errstate(all="ignore"):
                total: Any = self.cost.total(self._times(), xs, us)
            return total if total == total else np.float64(np.inf)
        stages = self.stage_cost(np.arange(self.horizon), xs[..., :-1, :], us)
        total = stages.sum(axis=-1) + self.terminal_cost(xs[..., -1, :])
        return np.where(np.isnan(total), np.inf, total)[()]

    def violation(self, states: ArrayLike, controls: ArrayLike | None = None) -> float:
        """The largest violation of a constraint along states (T+1, n_x), in its own unit.

        A constraint that takes u needs the controls (T, n_u) too.
        """
        xs = np.atleast_2d(rows("states", states, self.system.n_x))
        constraints = self.constraints.window(0, len(xs) - 1)
        shape = (len(xs) - 1, self.system.n_u)
        if controls is None and constraints.controlled.any():
            raise ValueError("a constraint takes u, so give the controls as well as the states")
        us = np.zeros(shape) if controls is None else shaped("controls", controls, shape, False)
        return float(constraints.violations(constraints.along(xs, us)).max(initial=0))

    def expand(self, xs: Array, us: Array, exact: bool = False) -> Expansion:
        """The cost's derivatives along a path."""
        return self.cost.expand(self._times(), xs, us, exact)

    def _times(self) -> np.ndarray:
        return np.arange(self._elapsed, self._elapsed + self.horizon)

    @staticmethod
    def _on_rows(f: Callable[..., Array], xs: Array, *stage: np.ndarray) -> Any:
        """f(x) or f(t, x, u) on each row. A user's cost never meets a diverged state."""
        flat = xs.reshape(-1, xs.shape[-1])
        columns = (stage[0], flat, stage[1]) if stage else (flat,)
        with np.errstate(all="ignore"):
            if np.isfinite(flat).all():
                values = np.asarray(f(*columns))
            else:
                alive, values = np.isfinite(flat).all(axis=1), np.full(len(flat), np.nan)
                if alive.any():
                    values[alive] = f(*(column[alive] for column in columns))
        return values.reshape(xs.shape[:-1])[()]
