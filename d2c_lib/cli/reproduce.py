"""Run the book's experiments in a batch: resumable, on local cores or a Dask cluster."""

import argparse
import json
import os
import sys
from datetime import timedelta
from importlib.util import find_spec
from pathlib import Path

from tqdm import tqdm

from d2c_lib.checks import count
from d2c_lib.experiments import batch, results, studies
from d2c_lib.systems.base import cores


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--profile",
        choices=studies.PROFILES,
        default="quick",
        help="quick: minutes (the default); book: the recorded results; paper: for a cluster",
    )
    for name, kind in ("study", str), ("system", str), ("method", str), ("seed", int):
        add(f"--{name}", type=kind, nargs="+", action="extend", default=[], help="only these")
    add("--output", type=Path, metavar="FOLDER", help="for results (default: runs/PROFILE)")
    add(
        "--record", type=Path, metavar="FOLDER", help="also keep results here, and skip those in it"
    )
    where = parser.add_mutually_exclusive_group().add_argument
    where("--workers", type=int, metavar="N", help="runs at a time (default: one a core)")
    where("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add("--dry-run", action="store_true", help="list the runs and their expected time")
    add("--force", action="store_true", help="redo finished runs")
    add("--json", action="store_true", help="print the report as JSON")


def run(args: argparse.Namespace) -> int:
    workers = cores() if args.workers is None else count("--workers", args.workers)
    folder = args.output or Path("runs", args.profile)
    runs = studies.expand(
        args.profile, args.study, system=args.system, method=args.method, seed=args.seed
    )
    places = [folder, args.record] if args.record else [folder]
    # Every place is asked, so that another profile's results are never recorded over.
    todo = [
        run for run in runs if args.force or not any([batch.is_finished(run, p) for p in places])
    ]
    if args.dry_run:
        _list(runs, todo, args.json)
        return 0

    needed = ["papermill", "ipykernel", "pandas"] + ["distributed"] * bool(args.scheduler)
    if missing := [package for package in needed if not find_spec(package)]:
        raise ImportError(f"d2c reproduce needs more packages: pip install {' '.join(missing)}")
    for target in places:
        target.mkdir(parents=True, exist_ok=True)
        if not os.access(target, os.W_OK):
            raise PermissionError(f"cannot write results: the folder {target} is read-only")

    failed = []
    try:
        if args.record:
            batch.record([run for run in runs if run not in todo], folder, args.record)
        outcomes = batch.run_all(todo, folder, workers, args.scheduler) if todo else ()
        for outcome in tqdm(outcomes, total=len(todo), unit="run", disable=None):
            label = f"{outcome.run.study}/{outcome.run.name}"
            if outcome.error:
                path = batch.path_of(outcome.run, folder, batch.FAILED)
                notebook = str(path) if outcome.files else None
                failed.append({"run": label, "error": outcome.error, "notebook": notebook})
                see = f"\n        see {notebook}" if notebook else ""
                tqdm.write(f"FAILED  {label}: {outcome.error}{see}", file=sys.stderr)
            else:
                if args.record:
                    batch.record([outcome.run], folder, args.record)
                tqdm.write(f"done    {label}", file=sys.stderr)
    except KeyboardInterrupt:
        print("Stopped. Finished runs are kept; the same command resumes.", file=sys.stderr)
        return 130
    for study in {run.study for run in runs}:
        results.export_csv(study, folder)
    done, skipped = len(todo) - len(failed), len(runs) - len(todo)
    if args.json:
        report = {"output": str(folder), "done": done, "skipped": skipped, "failed": failed}
        print(json.dumps(report, indent=2))
    else:
        print(f"{done} done, {skipped} skipped, {len(failed)} failed; results are in {folder}")
    return 1 if failed else 0


def _list(runs: list[studies.Run], todo: list[studies.Run], as_json: bool) -> None:
    total = sum(run.expected_seconds for run in todo)
    if as_json:
        rows = [
            run.parameters | {"expected_seconds": run.expected_seconds, "finished": run not in todo}
            for run in runs
        ]
        print(json.dumps({"runs": rows, "expected_seconds": total}, indent=2))
        return
    for run in runs:
        time = timedelta(seconds=round(run.expected_seconds)) if run in todo else "finished"
        print(f"{time!s:>9}  {run.study}/{run.name}")
    time = timedelta(seconds=round(total))
    print(f"{len(todo)} of {len(runs)} runs to do: about {time} on one core")
