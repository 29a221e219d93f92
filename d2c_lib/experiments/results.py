"""Result files: one versioned JSON file a run, read back as tidy pandas tables."""

import json
import os
import platform
import re
import subprocess
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from d2c_lib.checks import choice
from d2c_lib.files import PathLike, atomic_write, json_ready, reading

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["RECORDED", "Result", "load", "table"]

FORMAT = 1
DIGITS = 7  # significant digits kept, so that recorded results stay small
CHECKOUT = Path(__file__).resolve().parents[2]
RECORDED = CHECKOUT / "book" / "results"  # exists in a checkout, not in an installed copy
KEYS = ("system", "method", "variant", "noise", "seed")  # what tells a study's runs apart
PACKAGES = ("d2c-lib", "numpy", "scipy", "numba", "mujoco", "dm_control", "gymnasium",
            "stable_baselines3", "torch", "papermill")  # fmt: skip


@dataclass
class Result:
    """What one run measured. A study fills the first four fields and the batch the rest."""

    summary: dict[str, Any]  # scalars
    steps: int  # of the simulator, in the whole run
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # rows of scalars
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0  # of the whole run, on the wall clock
    cpu_seconds: float = 0.0
    provenance: dict[str, Any] = field(default_factory=dict)

    def save(self, path: PathLike) -> None:
        content = {"format": FORMAT} | json_ready(vars(self), DIGITS)
        content["parameters"] = self.parameters  # these are not rounded
        content["tables"] = {name: _columns(rows) for name, rows in content["tables"].items()}
        lines = [
            f"{json.dumps(key)}:{json.dumps(value, separators=(',', ':'), allow_nan=False)}"
            for key, value in content.items()
        ]
        with atomic_write(path) as file:
            file.write(("{" + ",\n".join(lines) + "}\n").encode())

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        text = Path(path).read_bytes()
        with reading(path, "a result file"):
            content = json.loads(text)
            version = content.pop("format")
            if version == FORMAT:
                result = cls(**content)
                result.tables = {name: _rows(c) for name, c in content["tables"].items()}
                result.arrays = {k: np.array(a, dtype=float) for k, a in result.arrays.items()}
                return result
        raise ValueError(f"{path} has result format {version}; this version reads {FORMAT}")


def load(study: str, folder: PathLike = RECORDED, **where: Any) -> list[Result]:
    """A study's results, such as `load("rl", system="pendulum", seed=0)`; [] if none match."""
    for key in where:
        choice("key", key, KEYS)
    if not Path(folder).is_dir():
        raise FileNotFoundError(f"no results in {folder}; `d2c reproduce` makes them")
    results = map(Result.load, sorted(Path(folder, study).glob("*.json")))
    return [r for r in results if where.items() <= r.parameters.items()]


def table(
    study: str, name: str = "runs", folder: PathLike = RECORDED, **where: Any
) -> "pd.DataFrame":
    """One of a study's tables over all its runs, each row led by its run's `KEYS`.

    "runs" has one row a run: its summary, then its totals and commit as `run_*` columns.
    """
    import pandas as pd

    results = load(study, folder, **where)
    if results:
        choice(f"table of {study}", name, _table_names(results))
    rows = []
    for result in results:
        keys = {key: result.parameters[key] for key in KEYS}
        totals = {
            "run_seconds": result.seconds,
            "run_cpu_seconds": result.cpu_seconds,
            "run_steps": result.steps,
            "run_commit": result.provenance.get("commit"),
        }
        own = [result.summary | totals] if name == "runs" else result.tables.get(name, [])
        rows += [keys | row for row in own]
    return pd.DataFrame(rows, columns=None if rows else KEYS)


def export_csv(study: str, folder: PathLike) -> None:
    """Write each of a study's tables to `folder/study/NAME.csv`."""
    for name in _table_names(load(study, folder)):
        with atomic_write(Path(folder, study, f"{name}.csv")) as file:
            table(study, name, folder).assign(format=FORMAT).to_csv(file, index=False)


def _table_names(results: list[Result]) -> list[str]:
    return sorted({name for result in results for name in ("runs", *result.tables)})


def provenance() -> dict[str, Any]:
    """The software and hardware that this process runs on."""
    versions = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "commit": _commit(),
        "versions": versions,
        "hardware": {
            "cpu": _cpu(),
            "cores": os.cpu_count(),
            "system": f"{platform.system()} {platform.machine()}",
        },
    }


def _commit() -> str | None:
    """The checkout's commit, with "+" if the library has been edited; None if installed."""
    if not (CHECKOUT / ".git").exists():
        return None
    git = ["git", "--no-optional-locks", "-C", str(CHECKOUT)]
    try:
        commit = subprocess.check_output([*git, "rev-parse", "--short=12", "HEAD"], text=True)
        edits = subprocess.check_output([*git, "status", "--porcelain", "d2c_lib"], text=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return commit.strip() + ("+" if edits else "")


def _cpu() -> str:
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return found[1] if found else platform.processor()


def _columns(rows: list[dict[str, Any]]) -> dict[str, list]:
    names = dict.fromkeys(name for row in rows for name in row)
    if clash := set(names) & set(KEYS):
        raise ValueError(f"a table's column cannot be named {clash.pop()!r}: the run owns that")
    return {name: [row.get(name) for row in rows] for name in names}


def _rows(columns: dict[str, list]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
