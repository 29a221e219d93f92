"""What more starts are worth on dm_control's acrobot, whose swing-up has many local minima."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import d2c_lib as d2c
from d2c_lib.experiments.protocol import fields_of
from d2c_lib.experiments.studies import Result, Run
from d2c_lib.tasks.models import suite_file


def runs(profile: str) -> Iterator[Run]:
    seeds, iterations = {"quick": (0, 0), "book": (3, 100), "paper": (16, 300)}[profile]
    for seed in range(seeds):
        for starts in 1, 8:
            options = {"starts": starts, "max_iterations": iterations}
            yield Run(
                "acrobot",
                "ilqr",
                seed,
                variant=f"starts{starts}",
                options=options,
                expected_seconds=8 + 2.5 * starts,
            )


def compute(run: Run, folder: Path) -> Result:
    """From hanging, bring the tip to rest at the suite's own target in 8 s."""
    system = d2c.MujocoSystem(suite_file("acrobot"), substeps=10)
    cost = d2c.ReachCost("tip", [0, 0, 4])
    problem = d2c.Problem(system, cost, [np.pi, 0, 0, 0], 80, name="acrobot")
    solution = d2c.solve(problem, run.seed, **run.options)
    summary = {"starts": run.options["starts"]} | fields_of(solution)
    arrays = {"states": solution.policy.states, "controls": solution.policy.controls}
    return Result(summary, system.steps, arrays=arrays)
