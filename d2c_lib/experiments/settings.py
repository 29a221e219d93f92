"""The settings of an RL run."""

import math
from dataclasses import dataclass, replace

from d2c_lib import Problem
from d2c_lib.checks import count, magnitude
from d2c_lib.experiments.episodes import Reward


@dataclass(frozen=True)
class Settings:
    """The defaults down to `exploration` are the paper's, for DDPG on the small systems.

    A *decision* is one action, held for `hold` steps of the simulator.
    """

    layers: tuple[int, ...] = (400, 300)
    learning_rate: float = 1e-3
    tau: float = 1e-3
    batch_size: int = 32
    exploration: tuple[float, float] = (0.35, 0.05)  # σ, first and last; see `exploration_dt`
    exploration_dt: float = 0.01  # of the Ornstein-Uhlenbeck process. PPO's noise is white
    annealing: float = 1.0  # the share of the budget over which σ falls
    gamma: float = 1.0  # the discount for each decision
    n_steps: int = 1  # rewards summed before the critic's estimate takes over
    knee: float | None = None  # see `Reward`
    idle_return: float = 10.0  # see `Reward`
    updates: float = 1.0  # for each decision
    warm_up: int = 600  # random decisions before learning starts
    entropy: float = 0.1  # SAC's first temperature, which it then tunes
    episodes: int = 1  # run in lockstep
    hold: int = 1
    gradual: bool = False  # see `Reward`
    terminal_knee: float | None = None  # see `Reward`
    normalise: bool = False  # keep the observations at mean 0 and variance 1, as they come
    angles: tuple[int, ...] = ()  # entries of the state whose sines and cosines are seen too
    patches: bool = False  # on the material, one small policy for all patches
    decay: float = 0.0  # the learning rate falls as (1 − 0.95 · share of the budget used)^decay
    learn_sigma: bool = False  # PPO learns a σ for each control, from the first of `exploration`
    epochs: int = 5  # PPO's passes over each batch of whole episodes
    gae_lambda: float = 0.9  # PPO's λ: 1 trusts the rewards, and 0 the critic

    def __post_init__(self) -> None:
        for name in "batch_size", "n_steps", "episodes", "hold", "epochs":
            count(name, getattr(self, name))
        for name in "learning_rate", "annealing", "idle_return":
            magnitude(name, getattr(self, name), zero=False)
        for sigma in self.exploration:
            magnitude("exploration", sigma)

    @property
    def reward(self) -> Reward:
        return Reward(self.idle_return, self.gradual, self.terminal_knee, self.knee)

    @classmethod
    def suited_to(cls, problem: Problem, method: str) -> "Settings":
        """A starting point for any problem: about a hundred decisions in an episode, or fewer."""
        shared = cls(
            layers=(64, 64),
            learning_rate=2e-3,
            decay=1.0,
            episodes=32,
            hold=math.ceil(problem.horizon / 100),
            gradual=True,
            normalise=True,
            angles=tuple(problem.system.space.tangent_angles.tolist()),
        )
        if method == "ppo":
            return replace(shared, batch_size=720, exploration=(0.4, 0.1), gamma=0.995)
        return replace(
            shared,
            batch_size=256,
            exploration=(0.15, 0.05),
            exploration_dt=6.0,  # which makes the noise nearly white
            gamma=0.98,
            n_steps=3,
            tau=0.03,
            updates=1 / 16,
            warm_up=1500,
            idle_return=30.0,
            entropy=0.02,
        )
