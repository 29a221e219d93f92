"""Measure D2C beside its peers. Run it with nothing else running; it takes about ten minutes."""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import PackageNotFoundError, version
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import d2c_lib as d2c
from benchmarks import measure
from benchmarks.limits import LIMITS
from d2c_lib.experiments.results import Result, provenance
from d2c_lib.files import check_writable

SIZES = {
    "fish horizon": (1200, 3600, 12_000),
    "swimmer links": (3, 6, 10, 15),
    "material grid": (8, 12, 16, 20),
}


def plan(seeds: int, cap: float) -> Iterator[tuple[str, Callable[..., Any], tuple[Any, ...]]]:
    """Each table's name, with a measurement and its arguments."""
    yield "passes", measure.passes, ()
    for name in d2c.TASKS:
        count = 1 if name == "material" else seeds
        yield from (("race", measure.ours, (name, threads, count)) for threads in (1, 2))
        counts = count if name in d2c.TASKS[:2] else 1, 1 if name == "fish" else count
        yield "race", measure.rivals, (name, *counts, cap)
    yield "trials", measure.trials, ()
    yield from (
        ("growth", measure.growth, (axis, n)) for axis, sizes in SIZES.items() for n in sizes
    )
    yield "replans", measure.replans, ()
    yield "start_up", measure.start_up, ()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--out", type=Path, help="the result file: benchmark.json, or benchmark-large.json"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cap", type=float, default=40, help="seconds that a peer may take")
    parser.add_argument(
        "--large", action="store_true", help="solve a 40×40 material instead, which takes minutes"
    )
    args = parser.parse_args()
    args.out = check_writable(args.out or f"benchmark{'-large' * args.large}.json")
    made_with, start, tables = provenance(), time.perf_counter(), defaultdict(list)
    try:
        made_with["versions"]["crocoddyl"] = version("crocoddyl")
    except PackageNotFoundError:
        if not args.large:
            parser.error("Crocoddyl is missing: pip install '.[benchmark]'")
    large = [("large", measure.large, (40,))]
    for table, measurement, arguments in large if args.large else plan(args.seeds, args.cap):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            rows = fresh.submit(measure.rows, measurement, arguments).result()
        print(*rows, sep="\n", flush=True)
        tables[table] += rows
        steps = sum(row.get("steps", 0) for own in tables.values() for row in own)
        result = Result({}, steps, dict(tables), provenance=made_with)
        limits = {name: cost for name, (cost, _) in LIMITS.items()}
        result.parameters = {"seeds": args.seeds, "cap": args.cap, "limits": limits}
        result.seconds = time.perf_counter() - start
        result.save(args.out)


if __name__ == "__main__":
    main()
