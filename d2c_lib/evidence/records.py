"""The recorded results as four tidy tables, from which every finding and verdict is drawn."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.typing import DataFrameGroupBy

from d2c_lib import task
from d2c_lib.experiments import results
from d2c_lib.experiments.protocol import episodes_key

NAMES = {
    "pendulum": "pendulum",
    "cartpole": "cart-pole",
    "swimmer3": "3-link swimmer",
    "swimmer6": "6-link swimmer",
    "fish": "fish",
    "material": "material",
}
MEASURES = {"cost": "cost", "error": "terminal error"}
OURS = "D2C"
HELD = "D2C at PPO's rate"
AWARE = "D2C for this noise"
AWARE_HELD = "D2C for both"
FILTERED = "D2C with a filter"
PRINTED = "paper's algorithm"
PAPERS_DDPG = "paper's DDPG"
PAPERS_RL = ("DDPG", "TD3", "SAC", PAPERS_DDPG)  # the kinds of RL that the paper races
LEARNERS = ("PPO", *PAPERS_RL)
# The method behind each law of the studies' tables. RL's rows take their run's method.
LAWS = {
    "robust": OURS,
    "held": HELD,
    "aware": AWARE,
    "aware-held": AWARE_HELD,
    "lqg": FILTERED,
    "ilqr": "iLQR gain",
    "exact": "exact gain",
    "open loop": "open loop",
    "replanning": "replanning",
    "paper": PRINTED,
    "paper exact": "paper's plan, exact gain",
    "paper replanning": "paper's replanning",
}
_TRAINING = "training", "rl", "rl_noise"


class Records(NamedTuple):
    """Each table has the columns system, method, seed and `trained_at`, the noise in training.

    Attributes:
        runs: a row for each training run, with whether it `learned`.
        curves: cost against seconds and steps.
        noise: a row for each controller, channel and level. `costs` and `errors` hold every
            episode's, infinite if it diverged, and `cost` and `error` their medians. A run that
            kept no episodes has no rows, since it could not be compared in pairs.
        warm: warm and cold searches from the same states.
    """

    runs: pd.DataFrame
    curves: pd.DataFrame
    noise: pd.DataFrame
    warm: pd.DataFrame

    def trained(self, system: str, *methods: str) -> pd.DataFrame:
        """The runs of `methods` on `system` that were trained without noise."""
        return self.runs.query("system == @system and method in @methods and trained_at == 0")

    def seeds(self, method: str) -> DataFrameGroupBy:
        """The runs of `method` that were trained without noise, by system."""
        own = self.runs.query("method == @method and trained_at == 0")
        return own.groupby("system", sort=False)

    def entrants(self, *methods: str, channel: str = "control") -> pd.DataFrame:
        """The noisy tests of those policies of `methods` that learned their task."""
        return self.noise.query("learned & level > 0 & method in @methods & channel == @channel")


@cache
def idle(system: str) -> tuple[float, float]:
    """The cost and the terminal error of doing nothing."""
    problem = task(system)
    us = np.zeros((problem.horizon, problem.system.n_u))
    xs = problem.system.rollout(problem.x0, us)
    return problem.total_cost(xs, us), problem.terminal_error(xs[-1])


def does_task(system: str, cost: float | None, error: float) -> bool:
    """Under half the cost of doing nothing, and under a fifth of its terminal error."""
    return bool(cost and cost < idle(system)[0] / 2 and error < idle(system)[1] / 5)


@cache
def recorded() -> Records:
    runs, curves, noise, warm = [], [], [], []
    for study in *_TRAINING, "robustness", "designs", "paper_replanning":
        for result in results.load(study):
            run = result.parameters
            summary = result.summary
            keys = {"system": run["system"], "method": _method(run), "seed": run["seed"]}
            keys |= {"trained_at": run["noise"], "learned": True}
            if study in _TRAINING:
                ends = summary["cost"], summary["terminal_error"]
                keys["learned"] = does_task(run["system"], *ends)
                runs.append(keys | summary)
            curves += [keys | row for row in result.tables.get("curve", [])]
            warm += [keys | row for row in result.tables.get("warm", [])]
            for row in result.tables.get("noise", []):
                key = episodes_key(row.get("law", ""), row["channel"], row["level"])
                if key in result.arrays:
                    errors, costs = np.nan_to_num(result.arrays[key], nan=np.inf)
                    row |= {"errors": errors, "error": np.median(errors)}
                    row |= {"costs": costs, "cost": np.median(costs)}
                    noise.append(keys | row | {"method": LAWS.get(row["law"], keys["method"])})
    return Records(*map(_ordered, (runs, curves, noise, warm)))


def _method(run: dict) -> str:
    if run["study"].startswith("rl"):
        return run["method"].upper() if "span" in run["options"] else PAPERS_DDPG
    return PRINTED if run["method"] == "paper" else OURS


def _ordered(rows: list[dict]) -> pd.DataFrame:
    order = [*NAMES, *LAWS.values(), *LEARNERS]
    rows.sort(key=lambda row: (order.index(row["system"]), order.index(row["method"])))
    return pd.DataFrame(rows)
