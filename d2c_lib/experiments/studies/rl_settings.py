"""A few settings of DDPG on the pendulum, each with half of the usual budget."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from d2c_lib.experiments.studies import Run
from d2c_lib.experiments.studies._learning import budgeted, compute

__all__ = ["compute", "runs"]

VARIANTS: dict[str, dict[str, Any]] = {
    "chosen": {},
    "no-knee": {"knee": None},
    "one-step": {"n_steps": 1},
    "slow-exploration": {"exploration_dt": 0.01},
}


def runs(profile: str) -> Iterator[Run]:
    for variant, settings in () if profile == "quick" else VARIANTS.items():
        run = budgeted(
            "book", "pendulum", "ddpg", variant=variant, settings=settings, priority=2.45
        )
        caps = {"steps": run.options["caps"]["steps"] // 2}
        options = run.options | {"caps": caps, "levels": [0.0]}
        yield replace(run, options=options, expected_seconds=run.expected_seconds / 2)
