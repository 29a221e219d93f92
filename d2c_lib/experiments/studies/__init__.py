"""Studies: the experiments that `d2c reproduce` runs. Each is one module in this package, with

    runs(profile) -> Iterable[Run]       what to run under "quick", "book" or "paper"
    compute(run, folder) -> Result       do one run; files left in `folder` are kept
    record(source, target)               optional: copy kept files that the book needs

A module of your own with the same functions is a study too, under its import name. Modules here
whose names start with "_" are helpers, not studies.
"""

import importlib
import json
import pkgutil
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from d2c_lib.checks import choice
from d2c_lib.experiments.results import KEYS, Result, provenance

__all__ = ["PROFILES", "Result", "Run", "expand", "names", "perform"]

PROFILES = ("quick", "book", "paper")


@dataclass(frozen=True)
class Run:
    """One execution of the run notebook. System, method, variant, noise and seed name it."""

    system: str
    method: str
    seed: int = 0
    noise: float = 0.0
    variant: str = ""
    options: dict[str, Any] = field(default_factory=dict)  # budgets and settings, as JSON
    expected_seconds: float = 10.0  # on one core, for the dry run
    priority: float = 0.0  # lower runs first; among equals, the lower seed
    study: str = ""  # set by `expand`

    @property
    def name(self) -> str:
        """The stem of this run's files."""
        noise = f"noise{self.noise:g}" if self.noise else ""
        parts = self.system, self.method, self.variant, noise, f"seed{self.seed}"
        name = "-".join(part for part in parts if part)
        if not re.fullmatch(r"\w[\w.+=-]*", name):
            raise ValueError(f"{name!r} cannot name a run: use letters, digits and _ . + = -")
        return name

    @property
    def parameters(self) -> dict[str, Any]:
        """All that decides the result, as a result file gives it back."""
        keys = ("study", *KEYS, "options")
        return json.loads(json.dumps({key: getattr(self, key) for key in keys}))


def names() -> list[str]:
    """The built-in studies."""
    return sorted(m.name for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_"))


def module(study: str) -> ModuleType:
    """The module that declares a study."""
    unknown = ValueError(f"unknown study {study!r}; choose from {', '.join(names())}")
    if not all(part.isidentifier() for part in study.split(".")):
        raise unknown
    try:
        found = importlib.import_module(f"{__name__}.{study}" if study in names() else study)
    except ModuleNotFoundError as error:
        if f"{study}.".startswith(f"{error.name}."):
            raise unknown from None
        raise
    if not (hasattr(found, "runs") and hasattr(found, "compute")):
        raise unknown
    return found


def expand(profile: str, studies: Sequence[str] = (), **choices: Sequence[Any]) -> list[Run]:
    """The runs of some studies (default: all). First seeds come first, to cover the most ground.

    `choices` narrow them, as in `system=["pendulum"], seed=[0, 1]`; an empty one allows all.
    """
    choice("profile", profile, PROFILES)
    runs = [
        replace(run, study=study)
        for study in dict.fromkeys(studies or names())
        for run in module(study).runs(profile)
    ]
    seen = set()
    for run in runs:
        if (run.study, run.name) in seen:
            raise ValueError(f"{run.study} has two runs named {run.name}; give one a variant")
        seen.add((run.study, run.name))
    for key, wanted in choices.items():
        offered = sorted({getattr(run, key) for run in runs})
        for value in wanted:
            if value not in offered:
                raise ValueError(
                    f"no selected run of the {profile} profile has {key} {value!r}; "
                    f"choose from {', '.join(map(str, offered))}"
                )
        runs = [run for run in runs if not wanted or getattr(run, key) in wanted]
    return sorted(runs, key=lambda run: (run.priority, run.seed))


def perform(run: Run, folder: Path) -> Result:
    """Do one run in this process, and stamp its result with how it was made."""
    study = module(run.study)
    made_with = provenance()
    wall = time.perf_counter()
    cpu = time.process_time()
    result = study.compute(run, folder)
    return replace(
        result,
        parameters=run.parameters,
        seconds=time.perf_counter() - wall,
        cpu_seconds=time.process_time() - cpu,
        provenance=made_with,
    )
