"""Our settings for RL on each system, tuned on seeds from 100 up, which are not recorded.

A recipe holds changes to `Settings`, and up to three more keys: the simulator's "steps" in the
book's profile, roughly their "seconds", and the "span", the share of the bound that actions cover.
"""

TUNING = 47, 23  # the trial runs that chose them, and their CPU minutes in all

_ALL = {"layers": [64, 64], "normalise": True, "decay": 1.0, "gradual": True}
_LONG = _ALL | {"episodes": 32, "hold": 10, "learning_rate": 2e-3}
_ON_POLICY = _LONG | {"batch_size": 760, "epochs": 4, "gamma": 0.995}
_SHORT = _ALL | {"layers": [32, 32], "episodes": 128, "batch_size": 1280, "learning_rate": 6e-3}
_OFF_POLICY = _LONG | {
    "batch_size": 256,
    "gamma": 0.98,
    "n_steps": 3,
    "tau": 0.03,
    "updates": 1 / 16,
    "warm_up": 1500,
    "idle_return": 30,
    "exploration": [0.15, 0.05],
    "exploration_dt": 6,
    "entropy": 0.02,
}

_LEARNED_SIGMA = _ON_POLICY | {
    "learn_sigma": True,
    "episodes": 24,
    "batch_size": 480,
    "epochs": 5,
    "learning_rate": 1.5e-3,
    "gamma": 0.99,
    "idle_return": 5,
}

PPO: dict = {
    "pendulum": dict(
        _SHORT,
        steps=4e5,
        seconds=10,
        angles=[0],
        gradual=False,
        terminal_knee=0.02,
        exploration=[1.0, 0.1],
        gamma=0.99,
        idle_return=30,
    ),
    "cartpole": dict(
        _SHORT,
        steps=2.5e6,
        seconds=75,
        layers=[64, 64],
        angles=[1],
        hold=2,
        batch_size=640,
        terminal_knee=0.004,
        idle_return=200,
        exploration=[0.6, 0.025],
        gae_lambda=0.8,
        learning_rate=3.5e-3,
        decay=1.3,
    ),
    "swimmer6": dict(
        _ON_POLICY,
        steps=6e6,
        seconds=90,
        exploration=[0.6, 0.12],
        batch_size=576,
        epochs=5,
        gamma=0.98,
        idle_return=30,
        learning_rate=1.5e-3,
    ),
    "fish": dict(_LEARNED_SIGMA, steps=8e6, seconds=130, exploration=[0.35, 0.35]),
    "swimmer3": dict(_ON_POLICY, steps=3e6, seconds=35, exploration=[0.25, 0.04]),
    "material": dict(
        _SHORT,
        steps=1.5e4,
        seconds=30,
        episodes=1,
        patches=True,
        gradual=False,
        exploration=[0.3, 0.01],
        gamma=0.9,
        gae_lambda=0.8,
        terminal_knee=0.1,
        idle_return=100,
        decay=1.5,
    ),
}
# DDPG, TD3 and SAC share their settings.
OTHERS: dict = {
    "swimmer3": dict(_OFF_POLICY, steps=4e5, seconds=20, span=0.4),
    "swimmer6": dict(_OFF_POLICY, steps=3e5, seconds=15, span=0.7, exploration=[0.2, 0.08]),
    "fish": dict(
        _OFF_POLICY,
        steps=8e5,
        seconds=30,
        span=0.35,
        exploration=[0.2, 0.06],
        updates=1 / 16,
        learning_rate=1e-3,
        n_steps=5,
    ),
    "pendulum": dict(
        _OFF_POLICY,
        steps=4e4,
        seconds=30,
        angles=[0],
        hold=1,
        episodes=10,
        batch_size=128,
        updates=0.2,
        gamma=1.0,
        gradual=False,
        knee=1.0,
        exploration=[0.35, 0.03],
        exploration_dt=1,
        annealing=0.8,
        warm_up=600,
    ),
    "cartpole": dict(
        _OFF_POLICY,
        steps=1e5,
        seconds=15,
        angles=[1],
        hold=3,
        batch_size=128,
        learning_rate=3e-3,
        gamma=0.95,
        n_steps=2,
        tau=0.05,
        updates=1 / 8,
        warm_up=2000,
        terminal_knee=0.1,
        idle_return=20,
        exploration=[0.25, 0.05],
        exploration_dt=3,
    ),
}
