"""What `d2c solve` and `d2c evaluate` share."""

import argparse
import json
import os
from typing import Any

from tqdm import tqdm

import d2c_lib as d2c
from d2c_lib.feedback.gains import LAWS
from d2c_lib.files import json_ready


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", metavar="TASK_OR_FILE", help=f"{', '.join(d2c.TASKS)}, or a TOML problem file")
    add("--seed", type=int, default=0, metavar="N", help="of all randomness (default: 0)")
    add("--feedback", choices=LAWS, help="the feedback law (default: robust)")
    add("--threads", type=int, metavar="N", help="for the simulator (default: one a core)")
    add("--json", action="store_true", help="print the result as JSON")


def open_problem(args: argparse.Namespace) -> d2c.Problem:
    name = args.problem
    is_file = os.path.isfile(name) or os.path.splitext(name)[1] or os.path.dirname(name)
    if name not in d2c.TASKS and is_file:
        return d2c.load_problem(name, args.threads)
    return d2c.task(name, args.threads)


def solve_with_progress(
    problem: d2c.Problem, args: argparse.Namespace, **options: Any
) -> d2c.Solution:
    with tqdm(desc="solving", unit=" iterations", leave=False, disable=None) as bar:

        def advance(iteration: d2c.Iteration, *_: Any) -> None:
            bar.set_postfix(cost=f"{iteration.cost:.6g}", refresh=False)
            bar.update()

        law = args.feedback or "robust"
        return d2c.solve(problem, args.seed, feedback=law, callback=advance, **options)


def report(fields: dict[str, Any], lines: dict[str, str], as_json: bool) -> None:
    if as_json:
        print(json.dumps(json_ready(fields), indent=2))
    else:
        print(*(f"{label:<16}{text}" for label, text in lines.items()), sep="\n")
