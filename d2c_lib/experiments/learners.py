"""Stable-Baselines3's four methods on `Episodes`, and their state as plain arrays."""

import math
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

try:
    import gymnasium as gym
    import stable_baselines3 as sb3
    import torch
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.noise import VectorizedActionNoise
    from stable_baselines3.common.vec_env import VecEnv, VecNormalize
except ImportError as error:
    raise ImportError("the RL baselines need an extra: pip install 'd2c-lib[rl]'") from error

from d2c_lib.experiments.actors import Actor
from d2c_lib.experiments.episodes import Episodes
from d2c_lib.experiments.settings import Settings

ALGORITHMS = {"ddpg": sb3.DDPG, "td3": sb3.TD3, "sac": sb3.SAC, "ppo": sb3.PPO}
BUFFER_BYTES = 1e9  # resuming briefly holds two copies, and a cluster job may have only 4 GB
LEAST_VARIANCE = 1e-4  # of an observation, so that one that never moves is not magnified
_BUFFER = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class Learner:
    """One method in training. `progress`, from 0 to 1, sets its exploration and learning rate."""

    def __init__(
        self, method: str, episodes: Episodes, settings: Settings, steps: float, seed: int
    ):
        self.method = method
        self.episodes = episodes
        self.settings = settings
        self.on_policy = method == "ppo"
        if self.on_policy and not all(settings.exploration):
            raise ValueError(f"PPO needs an exploration above 0, not {settings.exploration}")
        self.progress = 0.0
        env: Any = _Environment(episodes)
        self._statistics = None
        if settings.normalise:
            env = VecNormalize(env, norm_reward=False, clip_obs=np.inf, epsilon=LEAST_VARIANCE)
            self._statistics = env.obs_rms
        own = self._ppo(env) if self.on_policy else self._off_policy(env, steps, seed)
        self._random: tuple | None = None
        with self._own_random():
            self.model = ALGORITHMS[method](
                "MlpPolicy",
                env,
                learning_rate=lambda _: settings.learning_rate * self._slowing(),
                gamma=settings.gamma,
                policy_kwargs={
                    "net_arch": list(settings.layers),
                    "optimizer_kwargs": {"fused": True},
                }
                | ({"activation_fn": _Tanh} if self.on_policy else {}),
                device="cpu",
                seed=seed,
                **own,
            )
        self.model.set_logger(Logger(None, []))  # the default one makes a folder at each `learn`
        if self.on_policy:
            self.model.policy.log_std.detach().fill_(math.log(self.sigma))
            self.model.policy.log_std.requires_grad_(settings.learn_sigma)

    def _ppo(self, env: VecEnv) -> dict[str, Any]:
        """Each batch is of whole episodes, and is cut into equal minibatches."""
        settings = self.settings
        length = math.ceil(self.episodes.problem.horizon / settings.hold)
        length *= math.ceil(max(settings.batch_size, 2) / (length * env.num_envs))
        total = length * env.num_envs
        sizes = [size for size in range(2, total + 1) if total % size == 0]
        return {
            "n_steps": length,
            "batch_size": min(sizes, key=lambda size: abs(math.log(size / settings.batch_size))),
            "n_epochs": settings.epochs,
            "gae_lambda": settings.gae_lambda,
        }

    def _off_policy(self, env: VecEnv, steps: float, seed: int) -> dict[str, Any]:
        settings, rows = self.settings, env.num_envs
        rounds = max(10 // rows, 1)  # several decisions, then their updates: less bookkeeping
        decisions = steps * self.episodes.parts / settings.hold + 10 * rows
        return {
            "buffer_size": int(max(min(decisions, buffer_size(env)), 2 * rows)),
            "learning_starts": settings.warm_up,
            "batch_size": settings.batch_size,
            "tau": settings.tau,
            "n_steps": settings.n_steps,
            "train_freq": rounds,
            "gradient_steps": max(round(rounds * rows * settings.updates), 1),
            # SAC's own noise is white, and seldom stumbles on a swing. So it too gets this.
            "action_noise": _SlowNoise(self, (rows, *(env.action_space.shape or ())), seed),
        } | ({"ent_coef": f"auto_{settings.entropy}"} if self.method == "sac" else {})

    @contextmanager
    def _own_random(self) -> Iterator[None]:
        """Stable-Baselines3 seeds and draws from the global generators, so lend it its own."""
        users = _swap_random(self._random)
        try:
            yield
        finally:
            self._random = _swap_random(users)

    def _slowing(self) -> float:
        return (1 - 0.95 * min(self.progress, 1)) ** self.settings.decay

    @property
    def sigma(self) -> float:
        """The exploration now. PPO's falls by a fixed factor, as it spans orders of magnitude."""
        first, last = self.settings.exploration
        share = min(self.progress / self.settings.annealing, 1)
        return first * (last / first) ** share if self.on_policy else first + (last - first) * share

    def learn(self, steps: float) -> None:
        """Train for about `steps` more steps of the simulator; PPO, for at least one batch."""
        if self.on_policy and not self.settings.learn_sigma:
            self.model.policy.log_std.fill_(math.log(self.sigma))
        decisions = math.ceil(steps * self.episodes.parts / self.episodes.hold)
        with _fast_torch(), self._own_random():
            self.model.learn(decisions, reset_num_timesteps=False, log_interval=None)

    def actor(self) -> Actor:
        """A copy of the policy's mean action."""
        policy = self.model.policy
        if self.on_policy:
            modules = [*policy.mlp_extractor.policy_net, policy.action_net]
        else:
            modules = [*getattr(policy.actor, "latent_pi", ()), *policy.actor.mu.modules()]
        layers = [module for module in modules if isinstance(module, torch.nn.Linear)]
        weights = [layer.weight.detach().numpy().copy() for layer in layers]
        biases = [layer.bias.detach().numpy().copy() for layer in layers]
        if self._statistics:
            weights[0] /= np.sqrt(self._statistics.var + LEAST_VARIANCE)
            biases[0] -= weights[0] @ self._statistics.mean
        kind = "tanh" if self.on_policy else "relu"
        return Actor(self.episodes.scaling, tuple(weights), tuple(biases), self.settings.hold, kind)

    @property
    def size(self) -> int:
        """The number of trained parameters, in the actor and the critics."""
        named = self.model.policy.named_parameters()
        return sum(p.numel() for name, p in named if p.requires_grad and "_target" not in name)

    def state(self) -> dict[str, Any]:
        """All that training has learned. Stable-Baselines3's own files are pickles; this is not."""
        arrays = self._tensors()
        for name, optimiser in self._optimisers().items():
            for i, moments in optimiser.state_dict()["state"].items():
                arrays |= {f"{name} {i} {key}": value.numpy() for key, value in moments.items()}
        if self._statistics:
            arrays |= {f"seen {key}": value for key, value in vars(self._statistics).items()}
        if not self.on_policy:
            buffer = self.model.replay_buffer
            arrays |= {f"buffer {key}": getattr(buffer, key)[: buffer.size()] for key in _BUFFER}
            arrays |= {"buffer pos": buffer.pos, "buffer full": buffer.full}
        return arrays | {"decisions": self.model.num_timesteps}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Go on from `state()`, with new episodes and new random numbers."""
        for name, tensor in self._tensors().items():
            np.copyto(tensor, arrays[name])
        for name, optimiser in self._optimisers().items():
            moments: dict[int, dict] = {}
            for key, array in arrays.items():
                if key.startswith(f"{name} "):
                    _, i, kind = key.split()
                    moments.setdefault(int(i), {})[kind] = torch.from_numpy(array)
            optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})
        if self._statistics:
            for key in vars(self._statistics):
                setattr(self._statistics, key, arrays[f"seen {key}"][()])
        if not self.on_policy:
            buffer = self.model.replay_buffer
            for key in _BUFFER:
                getattr(buffer, key)[: len(arrays[f"buffer {key}"])] = arrays[f"buffer {key}"]
            buffer.pos, buffer.full = arrays["buffer pos"].item(), arrays["buffer full"].item()
            # The episodes under way were cut short: no sum of rewards may run on into the next.
            cut = buffer.dones[buffer.pos - 1] == 0
            buffer.timeouts[buffer.pos - 1, cut] = buffer.dones[buffer.pos - 1, cut] = 1
        self.model.num_timesteps = arrays["decisions"].item()

    def _tensors(self) -> dict:
        """Views of the networks' numbers, so that writing to one changes the network."""
        tensors = self.model.policy.state_dict()
        if self.method == "sac":
            tensors["log_temperature"] = self.model.log_ent_coef
        return {name: tensor.detach().numpy() for name, tensor in tensors.items()}

    def _optimisers(self) -> dict[str, torch.optim.Optimizer]:
        model = self.model
        if self.on_policy:
            return {"adam": model.policy.optimizer}
        found = {"actor_adam": model.actor.optimizer, "critic_adam": model.critic.optimizer}
        if self.method == "sac":
            found["temperature_adam"] = model.ent_coef_optimizer
        return found


def buffer_size(env: Any) -> int:
    """How many transitions to remember: a million, or as many as fit in `BUFFER_BYTES`."""
    numbers = 2 * env.observation_space.shape[0] + env.action_space.shape[0] + 3
    return int(min(1_000_000, BUFFER_BYTES / (4 * numbers)))


def _swap_random(states: tuple | None) -> tuple:
    """Put Python's, NumPy's and torch's global generators in `states`. Returns the old ones."""
    old = random.getstate(), np.random.get_state(legacy=False), torch.get_rng_state()
    if states:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])
    return old


@contextmanager
def _fast_torch() -> Iterator[None]:
    threads, validate = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    # Adam's moments for dead units decay into denormal numbers, which are very slow.
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.distributions.Distribution.set_default_validate_args(validate)
        torch.set_num_threads(threads)


class _Tanh(torch.nn.Module):
    """tanh, by way of the sigmoid, which torch computes several times faster on some CPUs."""

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return 2 * torch.sigmoid(2 * x) - 1


class _Environment(VecEnv):
    """`Episodes`, as Stable-Baselines3 wants them. The horizon ends them; it is no time limit."""

    def __init__(self, episodes: Episodes) -> None:
        self.episodes, (rows, features) = episodes, episodes.observe().shape
        actions = episodes.problem.system.n_u // episodes.parts
        super().__init__(
            rows,
            gym.spaces.Box(-np.inf, np.inf, (features,), np.float32),
            gym.spaces.Box(-1, 1, (actions,), np.float32),
        )

    def reset(self) -> np.ndarray:
        self.episodes.reset()
        return self.episodes.observe()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        rewards, ended = self.episodes.step(self._actions)
        return self.episodes.observe(), rewards, ended, [{}] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list:
        return [None] * self.num_envs  # it is asked only for "render_mode"

    def set_attr(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError("the episodes are one batch, not separate environments")

    env_method = env_is_wrapped = set_attr

    def close(self) -> None:
        """There is nothing to release."""


class _SlowNoise(VectorizedActionNoise):
    """The Ornstein-Uhlenbeck process dx = -Θ x dt + σ dW, for each episode."""

    THETA = 0.15

    def __init__(self, learner: Learner, shape: tuple[int, ...], seed: int) -> None:
        self._learner, self._x = learner, np.zeros(shape)
        self._rng = np.random.default_rng([seed, 1])

    def reset(self, indices: Any = None) -> None:
        if indices is not None or len(self._x) == 1:  # `learn` asks too, in mid-episode
            self._x[indices or 0] = 0

    def __call__(self) -> np.ndarray:
        dt = self._learner.settings.exploration_dt
        kick = self._rng.normal(0, self._learner.sigma * dt**0.5, self._x.shape)
        self._x = (1 - self.THETA * dt) * self._x + kick
        return self._x
