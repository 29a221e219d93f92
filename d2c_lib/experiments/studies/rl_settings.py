"""What single settings are worth: to PPO on a swimmer, and to the paper's DDPG on the pendulum."""

from collections.abc import Iterator
from dataclasses import replace

from d2c_lib.experiments.studies import Run
from d2c_lib.experiments.studies._learning import as_the_paper, compute, tuned

__all__ = ["compute", "runs"]

VARIANTS: dict = {
    "chosen": {},
    "no-knee": {"knee": None},
    "one-step": {"n_steps": 1},
    "slow-exploration": {"exploration_dt": 0.01},
}
PPO_VARIANTS: dict = {
    "chosen": {},
    "no-batch": {"episodes": 1},
    "no-hold": {"hold": 1, "gamma": 0.9995, "gae_lambda": 0.99},  # the same rates, by the second
    "late-reward": {"gradual": False},
    "short-sight": {"gradual": False, "gamma": 0.9},  # 0.99 a step
}


def _shortened(run: Run, settings: dict, **caps: int) -> Run:
    """`run` with some settings changed, a smaller budget and no tests in noise."""
    changes = {"settings": run.options["settings"] | settings, "caps": caps, "levels": [0.0]}
    return replace(run, options=run.options | changes, expected_seconds=run.expected_seconds / 2)


def runs(profile: str) -> Iterator[Run]:
    if profile == "quick":
        return
    for variant, settings in PPO_VARIANTS.items():
        for seed in range(3):
            run = tuned("book", "swimmer3", "ppo", variant=variant, seed=seed)
            yield _shortened(run, settings, seconds=8)
    for variant, settings in VARIANTS.items():
        yield _shortened(as_the_paper("book", "pendulum", variant=variant), settings, steps=15_000)
