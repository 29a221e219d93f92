"""What the records say about training: who gets how low, how soon, and how repeatably."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from d2c_lib.evidence.records import NAMES, PRINTED, Records


def strongest(records: Records, system: str, methods: Sequence[str], seeds: int = 1) -> str | None:
    """The least costly of the `methods` that ran on so many `seeds`, and learned from half."""
    groups = records.trained(system, *methods).groupby("method")
    able = groups.cost.median()[(groups.learned.mean() >= 0.5) & (groups.size() >= seeds)]
    return able.idxmin() if len(able) else None


def leads(records: Records, planner: str, rivals: Sequence[str]) -> pd.DataFrame:
    """The race to the worse of the two sides' final costs, on each system that a rival learned.

    A row names the `rival`, and says how many times the planner's `seconds` and `steps` it took.
    """
    found = pd.DataFrame(columns=["rival", "seconds", "steps"])
    for system in NAMES:
        if rival := strongest(records, system, rivals):
            # The upper median, so that more than half of each side's seeds get there.
            ends = records.trained(system, planner, rival).groupby("method").cost
            line = 1.0001 * ends.quantile(0.5, interpolation="higher").max()
            curves = records.curves.query("system == @system and trained_at == 0")
            # A run's first check below the line. If there is none, it never gets there.
            effort = curves[["seconds", "steps"]].where(curves.cost <= line, np.inf)
            typical = effort.groupby([curves.method, curves.seed]).min().groupby("method").median()
            found.loc[system] = [rival, *(typical.loc[rival] / typical.loc[planner])]
    return found


def overtaken(records: Records) -> pd.Index:
    """Where PPO's median run ends at a lower cost than the best run of the paper's algorithm."""
    ppo = records.seeds("PPO").cost.median()
    return ppo.index[ppo < records.seeds(PRINTED).cost.min()]


def cost_range(records: Records, method: str) -> pd.Series:
    """How far the worst seed's cost lies above the best seed's on each system, as a share."""
    costs = records.seeds(method).cost
    return costs.max() / costs.min() - 1


def feedback_share(records: Records, method: str) -> pd.Series:
    """The share of a solve's time that comes after the search's last step, on each system."""
    return records.seeds(method).apply(lambda own: (1 - own.plan_seconds / own.seconds).median())


def span(values: Iterable[float], spec: str = ",g") -> str:
    """The least and the greatest, to two significant digits."""
    rounded = sorted(float(f"{value:.2g}") for value in values)
    return " to ".join(dict.fromkeys(format(end, spec) for end in rounded[:1] + rounded[-1:]))


def named(systems: Iterable[str]) -> str:
    """Some systems, as a sentence would list them."""
    *most, last = [f"the {NAMES[system]}" for system in systems] or ["no system"]
    if len(most) == len(NAMES) - 1:
        return "all six systems"
    return f"{', '.join(most)} and {last}" if most else last
