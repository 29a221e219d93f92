"""Find a plan and its feedback for a task or a problem file."""

import argparse
from pathlib import Path

from d2c_lib import Policy
from d2c_lib.cli.common import add_problem_arguments, open_problem, report, solve_with_progress
from d2c_lib.files import check_writable
from d2c_lib.ilqr.loop import METHODS

FIELDS = (
    "cost",
    "terminal_error",
    "converged",
    "status",
    "message",
    "iterations",
    "seconds",
    "steps",
    "violation",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    add = parser.add_argument
    add("--out", type=Path, metavar="FILE", help="write the policy here")
    add("--report", type=Path, metavar="FILE", help="write a self-contained HTML report here")
    add("--method", choices=METHODS, default="ilqr", help="the search (default: ilqr)")
    add(
        "--guess",
        nargs="+",
        metavar="FILE_OR_CONTROL",
        help="start from a policy file, or from one control kept up",
    )
    add("--starts", type=int, default=1, metavar="N", help="first guesses to try (default: 1)")
    add("--tolerance", type=float, default=1e-3, help="relative, on the cost (default: 0.001)")
    add("--max-iterations", type=int, default=300, metavar="N", help="(default: 300)")
    size = parser.add_mutually_exclusive_group().add_argument
    size("--noise", type=float, default=0.0, help="design for this share of the largest control")
    size("--sigma", type=float, help="design for this noise, in the control's own units")
    add("--bound", type=float, help="the largest control that the policy may ask for")


def _guess(words: list[str] | None) -> Policy | list[float] | None:
    try:
        return [float(word) for word in words] if words else None
    except ValueError:
        if not words or len(words) > 1:
            raise ValueError(
                f"--guess takes one policy file or a number for each control, not {words}"
            ) from None
        return Policy.load(words[0])


def run(args: argparse.Namespace) -> int:
    outputs = [check_writable(path).resolve() for path in (args.out, args.report) if path]
    files = [*outputs, *([Path(args.problem).resolve()] if Path(args.problem).is_file() else [])]
    if len(set(files)) < len(files):
        raise ValueError("the problem file, --out and --report must be different files")
    if args.report:
        from d2c_lib.display.report import write_report  # before solving, as it needs an extra
    problem = open_problem(args)
    solution = solve_with_progress(
        problem,
        args,
        initial_controls=_guess(args.guess),
        starts=args.starts,
        method=args.method,
        tolerance=args.tolerance,
        max_iterations=args.max_iterations,
        noise=args.noise,
        sigma=args.sigma,
        bound=args.bound,
    )
    fields = {"problem": problem.name, "seed": args.seed} | {
        f: getattr(solution, f) for f in FIELDS
    }
    lines = {
        "problem": problem.name,
        "status": f"{solution.status}: {solution.message}",
        "cost": f"{solution.cost:.6g}, from {solution.history[0].cost:.6g}",
        "terminal error": f"{solution.terminal_error:.3g}",
        "work": f"{solution.iterations} iterations, {solution.steps:,} simulator steps, "
        f"{solution.seconds:.3g} s",
    }
    if problem.constraints:
        lines["violation"] = f"{solution.violation:.3g}"
    if args.out:
        solution.policy.save(args.out)
        fields["policy"] = lines["policy"] = str(args.out)
    if args.report and solution.status != "interrupted":
        write_report(problem, solution, args.report)
        fields["report"] = lines["report"] = str(args.report)
    report(fields, lines, args.json)
    return {"failed": 1, "infeasible": 1, "interrupted": 130}.get(solution.status, 0)
