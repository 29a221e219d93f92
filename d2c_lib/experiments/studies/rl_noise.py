"""RL trained under process noise, for as many steps as it gets without."""

from collections.abc import Iterator
from itertools import product

from d2c_lib import TASKS
from d2c_lib.experiments.protocol import CHANNELS, SMALL, TRAINED_AT
from d2c_lib.experiments.studies import Run
from d2c_lib.experiments.studies._learning import as_the_paper, compute, tuned

__all__ = ["compute", "runs"]


def runs(profile: str) -> Iterator[Run]:
    if profile == "quick":
        yield tuned(profile, "pendulum", "ppo", variant="control", noise=0.1)
        for channel in CHANNELS:
            yield as_the_paper(profile, "pendulum", variant=channel, noise=0.1)
        return
    for level, seed in product(TRAINED_AT, range(3)):
        for system in TASKS:
            yield tuned(profile, system, "ppo", variant="control", noise=level, seed=seed)
        yield tuned(profile, "pendulum", "ddpg", variant="tuned", noise=level, seed=seed)
    for system, channel, level in product(SMALL, CHANNELS, (0.05, 0.1, 0.2)):
        yield as_the_paper(profile, system, variant=channel, noise=level)
