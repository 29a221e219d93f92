"""Many episodes of a problem in lockstep: the environment on which every RL method trains."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from d2c_lib import Problem
from d2c_lib.checks import Array, control_limits
from d2c_lib.experiments.actors import PatchScaling, Scaling


class Reward(NamedTuple):
    """How costs become rewards. Sizes are shares of the cost of standing still at the start.

    Attributes:
        idle_return: the reward is the cost, negated and scaled so that standing still costs this.
        gradual: pay the terminal cost as it changes: each decision is charged l_T(x⁺) − l_T(x).
            The charges add up to l_T(x_T) − l_T(x₀), so the best policy is the same, but progress
            is rewarded at once. One decision is charged at most as much as standing still.
        terminal_knee: replaces l_T by k · log(1 + l_T / k). A near miss costs what it did, and a
            wild one no longer drowns everything else.
        knee: does the same to each decision's whole charge.
    """

    idle_return: float = 1.0
    gradual: bool = False
    terminal_knee: float | None = None
    knee: float | None = None


def unconstrained(problem: Problem) -> Problem:
    """`problem`, for a method that sees only its cost. Warns if that leaves anything out."""
    if problem.constraints:
        message = "this method ignores the problem's constraints: add a penalty to the cost"
        warnings.warn(message, stacklevel=3)
    return problem


def action_bounds(problem: Problem, bounds: Any) -> tuple[Array, Array]:
    """The controls (n_u,) for actions of −1 and 1: `bounds`, or else the system's limits."""
    limits = problem.system.limits if bounds is None else control_limits(bounds, problem.system.n_u)
    if not np.isfinite(limits).all():
        raise ValueError("RL needs finite controls: give bounds=(low, high)")
    return limits


def standing_cost(problem: Problem, t: int, x: Array) -> Any:
    """The cost from time t on if each state (..., n_x) stayed at x with no control."""
    cost = problem.terminal_cost(x)
    if t < problem.horizon:
        xs = np.repeat(x[..., None, :], problem.horizon - t, axis=-2)
        us = np.zeros((*xs.shape[:-1], problem.system.n_u))
        cost += problem.stage_cost(np.arange(t, problem.horizon), xs, us).sum(axis=-1)
    return cost


def softened(cost: Any, knee: float | None) -> Any:
    """About `cost` below the knee, and growing only as its logarithm above."""
    return np.sign(cost) * knee * np.log1p(np.abs(cost) / knee) if knee else cost


@dataclass
class Episodes:
    """`count` episodes that share a clock, so that one call of the simulator steps them all.

    Each decision holds its control for `hold` steps. `sigma` and `state_noise` are as in
    `evaluate`: the noise is drawn afresh at every step, and the cost charges the control asked for.

    An episode that diverges ends, and is charged for standing where it last decided and for one
    more whole episode at the start. A copy of a living episode takes its place.
    """

    scaling: Scaling
    count: int
    hold: int
    reward: Reward
    rng: np.random.Generator
    sigma: float = 0.0
    state_noise: float = 0.0

    def __post_init__(self) -> None:
        self.problem = self.scaling.problem
        # A learner that is shared by patches sees each patch as an episode, with its own cost.
        self.parts = len(self.scaling.cells) if isinstance(self.scaling, PatchScaling) else 1
        self.idle = (abs(standing_cost(self.problem, 0, self.problem.x0)) or 1) / self.parts
        self.reset()

    def reset(self) -> None:
        self.t, self.x = 0, np.tile(self.problem.x0, (self.count, 1))

    def observe(self) -> np.ndarray:
        """(count · parts, features)."""
        return self.scaling.observe(self.t, self.x).reshape(self.count * self.parts, -1)

    def step(self, actions: np.ndarray) -> tuple[Array, np.ndarray]:
        """Actions (count · parts, ·) in [-1, 1] -> the rewards, and which episodes have ended."""
        shared = isinstance(self.scaling, PatchScaling)
        u = self.scaling.control(actions.reshape(self.count, -1, 2) if shared else actions)
        u = self.problem.system.clip(u)
        t, x = self.t, self.x
        times, path = self.advance(u)
        over, lost = self.t == self.problem.horizon, ~np.isfinite(self.x).all(axis=1)
        with np.errstate(all="ignore"):
            cost = self._stages(times, path, u)
            if self.reward.gradual:
                cost += self._terminal(self.x) - self._terminal(x)
            elif over:
                cost += self._terminal(self.x)
        lost |= ~np.isfinite(cost).all(axis=1)
        if lost.any():
            cost[lost] = standing_cost(self.problem, t, x[lost])[:, None] / self.parts + self.idle
        if self.reward.gradual:
            cost[~lost] = cost[~lost].clip(-self.idle, self.idle)
            cost[lost] = cost[lost].clip(max=2 * self.idle)
        if over or lost.all():
            self.reset()
        elif lost.any():
            self.x[lost] = self.x[self.rng.choice(np.flatnonzero(~lost), lost.sum())]
        rewards = -self.reward.idle_return * softened(cost / self.idle, self.reward.knee)
        return rewards.ravel(), (lost | over).repeat(self.parts)

    def advance(self, u: Array) -> tuple[np.ndarray, Array]:
        """Hold the controls u (count, n_u). Returns the times (k,) and states (k, count, n_x)."""
        system = self.problem.system.after(self.t)
        times = np.arange(self.t, min(self.t + self.hold, self.problem.horizon))
        applied = np.repeat(u[:, None], len(times), axis=1)
        if self.sigma:
            applied += self.rng.normal(0, self.sigma, applied.shape)
        if self.state_noise:
            path = np.repeat(self.x[None], len(times) + 1, axis=0)
            for i in range(len(times)):
                kick = self.rng.normal(0, self.state_noise, (self.count, system.n_dx))
                path[i + 1] = system.add(system.step(path[i], applied[:, i], i), kick)
        else:
            path = system.closed_loop(self.x, applied)[0].swapaxes(0, 1)
        self.t, self.x = self.t + len(times), path[-1].copy()
        return times, path[:-1]

    def _stages(self, times: np.ndarray, path: Array, u: Array) -> Array:
        """(count, parts)."""
        if not isinstance(self.scaling, PatchScaling):
            us = np.broadcast_to(u, (len(times), *u.shape))
            return self.problem.stage_cost(times[:, None], path, us).sum(axis=0)[:, None]
        cost: Any = self.problem.cost
        states = ((path - cost.goal) ** 2).sum(axis=0) * cost.Q.diagonal()
        controls = (len(times) * u**2 * cost.R.diagonal()).reshape(self.count, 2, -1)
        return states[:, self.scaling.cells].sum(axis=2) + controls.sum(axis=1)

    def _terminal(self, x: Array) -> Array:
        """(count, parts)."""
        if isinstance(self.scaling, PatchScaling):
            cost: Any = self.problem.cost
            squares = (x - cost.goal) ** 2 * cost.Q_final.diagonal()
            terminal = squares[:, self.scaling.cells].sum(axis=2)
        else:
            terminal = self.problem.terminal_cost(x)[:, None]
        return self.idle * softened(terminal / self.idle, self.reward.terminal_knee)
