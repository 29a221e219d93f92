"""Any `Problem` as a Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from d2c_lib import Problem
from d2c_lib.checks import Array, magnitude, shaped
from d2c_lib.experiments.actors import Scaling
from d2c_lib.experiments.episodes import action_bounds, softened, standing_cost, unconstrained

__all__ = ["ProblemEnv"]


class ProblemEnv(gym.Env):
    """Episodes of `problem`, from its start to its horizon. An episode's return is -J.

    Observations are those of `Scaling.observe`. Actions in [-1, 1] span `bounds`, a pair
    (low, high) that defaults to the system's limits. Rewards are multiplied by `reward_scale`.

    With a `knee`, a step's cost c is charged as knee · log(1 + c / knee). Good episodes hardly
    notice, and one wild episode can no longer swamp a critic. `sigma` and `state_noise` are the
    standard deviations of noise added to each control and to each next state. As in `evaluate`,
    the cost charges the control that was asked for. The problem's constraints are ignored.

    An episode that diverges ends there, and is charged for standing at its last finite state and
    for one more whole episode at the start. The last step's `info["cost"]` is J, or infinity.
    """

    def __init__(
        self,
        problem: Problem,
        bounds: Any = None,
        *,
        state_scale: ArrayLike = 1.0,
        reward_scale: float = 1.0,
        knee: float | None = None,
        sigma: float = 0.0,
        state_noise: float = 0.0,
    ) -> None:
        system = problem.system
        low, high = action_bounds(problem, bounds)
        scale = np.full(system.n_dx, state_scale) if np.ndim(state_scale) == 0 else state_scale
        scale = shaped("state_scale", scale, (system.n_dx,))
        if not (scale > 0).all():
            raise ValueError("state_scale must be positive")
        self.problem = unconstrained(problem)
        self.scaling = Scaling(problem, scale, low, high)
        self.reward_scale = magnitude("reward_scale", reward_scale, zero=False)
        self.knee = None if knee is None else magnitude("knee", knee, zero=False)
        self.sigma = magnitude("sigma", sigma)
        self.state_noise = magnitude("state_noise", state_noise)
        self.action_space = gym.spaces.Box(-1, 1, (system.n_u,), np.float32)
        limit = Scaling.LIMIT
        self.observation_space = gym.spaces.Box(-limit, limit, (system.n_dx + 2,), np.float32)
        self._t = problem.horizon  # no episode is under way

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._t, self._x, self._cost = 0, self.problem.x0, 0.0
        return self.scaling.observe(0, self._x), {}

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        problem, t, x = self.problem, self._t, self._x
        if t >= problem.horizon:
            raise gym.error.ResetNeeded("call reset() to start an episode")
        action = shaped("action", action, (problem.system.n_u,)).clip(-1, 1)
        u = problem.system.clip(self.scaling.control(action))
        _, x_next = self.transition(x, u, self.np_random, t)
        cost, diverged = float(problem.stage_cost(t, x, u)), not np.isfinite(x_next).all()
        self._t, self._x = (problem.horizon, x) if diverged else (t + 1, x_next)
        if done := self._t == problem.horizon:
            cost += standing_cost(problem, t + 1, self._x)
        if diverged:
            cost += standing_cost(problem, 0, problem.x0)
        self._cost += float(cost)
        info = {"cost": np.inf if diverged else self._cost} if done else {}
        reward = float(-self.reward_scale * softened(cost, self.knee))
        # The horizon is part of the task and of the observation: it terminates, not truncates.
        return self.scaling.observe(self._t, self._x), reward, done, False, info

    def transition(
        self, x: Array, u: Array, rng: np.random.Generator, t: int = 0
    ) -> tuple[Array, Array]:
        """The control applied and the next state, under this environment's noise. Takes rows."""
        system = self.problem.system
        if self.sigma:
            u = system.clip(u + rng.normal(0, self.sigma, u.shape))
        x = system.step(x, u, t)
        if self.state_noise:
            x = system.add(x, rng.normal(0, self.state_noise, (*x.shape[:-1], system.n_dx)))
        return u, x
