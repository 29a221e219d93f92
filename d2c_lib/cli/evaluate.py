"""Run a policy through noisy episodes."""

import argparse
from pathlib import Path

from tqdm import tqdm

import d2c_lib as d2c
from d2c_lib.checks import count, magnitude
from d2c_lib.cli.common import add_problem_arguments, open_problem, report, solve_with_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    add = parser.add_argument
    add("--policy", type=Path, metavar="FILE", help="from `d2c solve --out` (default: solve now)")
    add("--episodes", type=int, default=100, metavar="N", help="(default: 100)")
    size = parser.add_mutually_exclusive_group().add_argument
    size(
        "--noise", type=float, default=0.1, help="as a share of the largest control (default: 0.1)"
    )
    size("--sigma", type=float, help="control noise in the control's own units")
    add("--state-noise", type=float, default=0.0, metavar="SIGMA", help="added to each state")
    add("--measurement-noise", type=float, default=0.0, metavar="SIGMA", help="seen by the policy")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--open-loop", action="store_true", help="use no feedback")
    mode("--replan", action="store_true", help="replan when far from the plan")
    mode("--replan-threshold", type=float, metavar="SHARE", help="the same, at this deviation")
    mode("--replan-every", type=int, metavar="K", help="replan every K steps")


def run(args: argparse.Namespace) -> int:
    count("--episodes", args.episodes)  # checked now, and not after a long solve
    for name in ("noise", "sigma", "state_noise", "measurement_noise"):
        magnitude(f"--{name.replace('_', '-')}", getattr(args, name) or 0)
    replan = args.replan
    if args.replan_threshold is not None:
        replan = d2c.Replan(threshold=args.replan_threshold)
    if args.replan_every is not None:
        replan = d2c.Replan(every=args.replan_every)
    problem = open_problem(args)
    if args.policy:
        policy = d2c.Policy.load(args.policy)
        policy = d2c.design_feedback(problem, policy, args.feedback) if args.feedback else policy
    else:
        solution = solve_with_progress(problem, args)
        if solution.status == "interrupted":
            raise KeyboardInterrupt
        if solution.status == "failed":
            raise ValueError(f"the solve failed: {solution.message}")
        policy = solution.policy
    with tqdm(desc="evaluating", total=problem.horizon, leave=False, disable=None) as bar:
        summary = d2c.evaluate(
            problem,
            policy,
            args.noise if args.sigma is None else 0,
            args.episodes,
            replan,
            args.seed,
            sigma=args.sigma,
            state_noise=args.state_noise,
            measurement_noise=args.measurement_noise,
            open_loop=args.open_loop,
            progress=bar.update,
        ).summary()
    left_out = ", which only the medians include" if summary["diverged"] else ""
    lines = {
        "problem": problem.name,
        "control noise": f"{summary['sigma']:.3g} (standard deviation)",
        "episodes": f"{args.episodes}; {summary['diverged']} diverged{left_out}",
    }
    for key in ("terminal_error", "cost"):
        lines[key.replace("_", " ")] = (
            "mean {mean:.4g} (95%: {ci95[0]:.4g} to {ci95[1]:.4g}), "
            "std {std:.3g}, median {median:.4g}".format(**summary[key])
        )
    if summary["success_rate"] is not None:
        lines["success"] = f"{summary['success_rate']:.0%}"
    if replan:
        lines["replans"] = f"{summary['replans']:.1f} an episode"
    report({"problem": problem.name, "seed": args.seed} | summary, lines, args.json)
    return 0
