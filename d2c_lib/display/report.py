"""One HTML file that shows a solve: its convergence, the motion, and what noise does."""

import html

import numpy as np
from plotly.io import to_html
from plotly.offline import get_plotlyjs

from d2c_lib.display.animation import animate, animate_field
from d2c_lib.display.page import describe
from d2c_lib.display.style import Figure, figure
from d2c_lib.feedback.trials import evaluate
from d2c_lib.files import PathLike, atomic_write
from d2c_lib.problems.problem import Problem
from d2c_lib.problems.reach import ReachCost
from d2c_lib.solver import Solution
from d2c_lib.systems.allen_cahn import AllenCahnSystem

LEVELS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.4])
EPISODES = 30


def _motion(problem: Problem, states: np.ndarray) -> Figure:
    system = problem.system
    if model := getattr(system, "model", None):
        terms = getattr(problem.cost, "terms", [problem.cost])
        goal = next((np.atleast_2d(c.target)[-1] for c in terms if isinstance(c, ReachCost)), None)
        return animate(model, states, dt=system.dt, goal=goal, height=420)
    if isinstance(system, AllenCahnSystem):
        return animate_field(states, dt=system.dt)
    return figure("step", "state").paths(np.arange(len(states)), states.T)


def _noise(problem: Problem, solution: Solution) -> tuple[Figure, str]:
    fig = figure("noise (% of the largest control)", "terminal error")
    lost = []
    for name, open_loop in ("open loop", True), ("feedback", False):
        errors = []
        for level in LEVELS:
            run = evaluate(problem, solution.policy, level, EPISODES, open_loop=open_loop)
            errors.append(run.terminal_error)
            if count := run.diverged.sum():
                lost.append(f"{count} at {level:.0%} ({name})")
        low, median, high = np.quantile(errors, [0.1, 0.5, 0.9], axis=1, method="nearest")
        fig.band(100 * LEVELS, median, name, low=low, high=high, markers=True)
    return fig, (
        f"The median and middle 80% of {EPISODES} episodes a level. "
        f"Episodes that diverged: {', '.join(lost) or 'none'}."
    )


def _section(title: str, fig: Figure, caption: str) -> str:
    plot = to_html(
        describe(fig),
        {"displayModeBar": False},
        auto_play=False,
        include_plotlyjs=False,
        full_html=False,
    )
    return f"<h2>{title}</h2><p>{caption}</p>{plot}"


def write_report(problem: Problem, solution: Solution, path: PathLike) -> None:
    """Write a page that needs no network."""
    costs = [iteration.cost for iteration in solution.history]
    convergence = figure("iteration", "cost", logy=min(costs) > 0)
    convergence.line(range(len(costs)), costs, "D2C", markers=True)
    sections = (
        _section("Convergence", convergence, "The cost of the plan after each iteration.")
        + _section("The plan", _motion(problem, solution.policy.states), "Without noise.")
        + _section("Under noise", *_noise(problem, solution))
    )
    name = html.escape(problem.name or "Problem")
    page = f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<link rel="icon" href="data:,"><title>{name}: D2C report</title>
<style>body {{font: 16px/1.5 system-ui, sans-serif; max-width: 50rem; margin: auto; padding: 1rem}}
</style><script>{get_plotlyjs()}</script>
<h1>{name}</h1>
<p>Cost {solution.cost:.6g} and terminal error {solution.terminal_error:.3g}, after
{solution.iterations} iterations and {solution.seconds:.3g} s.
Status: {solution.status} ({html.escape(solution.message)}).</p>
{sections}</html>
"""
    with atomic_write(path) as file:
        file.write(page.encode())
