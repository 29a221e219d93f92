"""Terminal error against noise, for open loop, each feedback law and replanning."""

from collections.abc import Iterator
from pathlib import Path

import d2c_lib as d2c
from d2c_lib.experiments import protocol
from d2c_lib.experiments.studies import Result, Run

# A replanned episode takes several solves, so the book has fewer of them, at fewer levels.
REPLANNED = {"pendulum": 40, "cartpole": 40, "material": 6}  # episodes; 20 on the others
FEW_LEVELS = {
    "swimmer3": (0.1, 0.3, 0.6),
    "swimmer6": (0.2, 0.4),
    "fish": (0.2, 0.6),
    "material": (0.5,),
}
SHOVES = 3  # states from which a warm search is set against a cold one


def runs(profile: str) -> Iterator[Run]:
    for system in protocol.SMALL if profile == "quick" else d2c.TASKS:
        book = protocol.EPISODES[system], REPLANNED.get(system, 20)
        plain, replanned = {"quick": (10, 3), "book": book, "paper": (1000, 100)}[profile]
        levels = sorted({*protocol.LEVELS, *FEW_LEVELS.get(system, ())})
        seconds = protocol.SECONDS[system]
        options = {"episodes": plain, "levels": levels}
        yield Run(system, "linear", options=options, expected_seconds=10 + 3 * seconds)
        if system in protocol.SMALL:  # elsewhere the paper's algorithm takes minutes a solve
            yield Run(system, "paper", options=options)
        if profile == "book":
            levels = list(FEW_LEVELS.get(system, levels))
        expected = 10 + len(levels) * replanned * seconds
        options = {"episodes": replanned, "levels": levels}
        yield Run(system, "replanning", options=options, expected_seconds=expected)


def compute(run: Run, folder: Path) -> Result:
    problem = d2c.task(run.system)
    how = protocol.as_printed(run.system) if run.method == "paper" else {}
    solution = d2c.solve(problem, run.seed, **how)
    policy = solution.policy
    summary: dict = {"cost": solution.cost}
    options = run.options
    if run.method == "replanning":
        controllers = {"replanning": policy}
        options = options | {"replan": True, "paths": run.system == "material"}
    elif run.method == "paper":
        controllers = {"paper exact": d2c.design_feedback(problem, policy, "exact")}
    else:
        controllers = {"open loop": policy, "robust": policy}
        for law in "ilqr", "exact":
            try:
                controllers[law] = d2c.design_feedback(problem, policy, law)
            except ValueError as error:  # that a law does not exist here is a finding
                summary[f"no_{law}"] = str(error)
    result = protocol.noise_tests(problem, controllers, **options)
    if run.method != "linear":
        result.tables["warm"] = list(warm_and_cold(problem, policy, how))
    result.summary = summary
    result.steps = problem.system.steps
    return result


def warm_and_cold(problem: d2c.Problem, policy: d2c.Policy, how: dict) -> Iterator[dict]:
    """Solve the rest of the task twice, to convergence, from where 20% noise has led by T / 3."""
    t = problem.horizon // 3
    how = how | {"feedback": "ilqr", "margin": False}
    noisy = protocol.trials_at(problem, policy, "control", 0.2, SHOVES, paths=True)
    assert noisy.states is not None
    for x in noisy.states[~noisy.diverged, t]:
        ahead = policy.controls[None, t:], policy.states[t:], policy.gains[t:]
        warm = problem.system.closed_loop(x, *ahead)[1][0]
        row = {}
        for name, guess in ("warm", warm), ("cold", None):
            solution = d2c.solve(problem.tail(t, x), initial_controls=guess, **how)
            for key in "steps", "iterations", "cost":
                row[f"{name}_{key}"] = getattr(solution, key)
        yield row
