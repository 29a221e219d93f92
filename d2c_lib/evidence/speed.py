"""The recorded benchmark, as the chapter on speed and the README show it."""

import numpy as np
import pandas as pd

from d2c_lib.evidence.findings import span
from d2c_lib.experiments.results import RECORDED, Result

ONE = "D2C, 1 thread"
TWO = "D2C, 2 threads"
PAPER = "paper's algorithm"
PEER = "Crocoddyl"


def recorded(name: str = "benchmark") -> Result:
    """The record of `python -m benchmarks`; "benchmark-large" is that of its `--large`."""
    return Result.load(RECORDED / f"{name}.json")


def medians(record: Result, solver: str) -> pd.DataFrame:
    """A row for each task: the medians of one solver's `runs`, and how many `reached` the limit.

    `to_limit` is in seconds, and a run that never got there counts as endless.
    """
    rows = pd.DataFrame(record.tables["race"]).query("solver == @solver")
    tasks = rows.fillna({"to_limit": np.inf}).groupby("task", sort=False)
    reached = rows.groupby("task").to_limit.count()
    return tasks.median(numeric_only=True).assign(runs=tasks.size(), reached=reached)


def entry(record: Result, task: str, solver: str) -> str:
    """A solver's time to the limit or, if most of its runs missed, the cost that they reached."""
    own = medians(record, solver).to_dict("index")[task]
    some = f" ({own['reached']} of {own['runs']})" if 0 < own["reached"] < own["runs"] else ""
    if own["to_limit"] == np.inf:
        return f"missed, at {own['cost']:,.0f}{some}"
    return span([own["to_limit"]]) + some
