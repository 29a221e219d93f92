"""The work that `against` times. It runs under this release's library and under earlier ones.

python benchmarks/episodes.py NAME SEED    # prints one row of JSON
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

import d2c_lib as d2c
from d2c_lib.problems.costs import SumOfSquares
from d2c_lib.tasks import suite

Row = dict[str, Any]


def _receding(mpc: d2c.MPC, plant: d2c.System, x: np.ndarray, steps: int) -> Row:
    """The time of each step but the first, and the cost that the plant runs up."""
    engine = mpc.problem.system._engine
    u = mpc(0, x)
    run = engine.run
    stepping = 0.0

    def timed(*arguments: Any) -> Any:
        nonlocal stepping
        start = time.perf_counter()
        result = run(*arguments)
        stepping += time.perf_counter() - start
        return result

    engine.run = timed
    cost = 0.0
    for t in range(1, steps):
        cost += mpc.problem.stage_cost(t - 1, x, u)
        x = plant.step(x, u)
        u = mpc(t, x)
    seconds = np.array([replan.seconds for replan in mpc.replans[1:]])
    return {
        "cost": cost,
        "seconds": seconds.mean(),
        "median": np.median(seconds),
        "worst": seconds.max(),
        "period": plant.dt,
        "outside": 1 - stepping / seconds.sum(),  # the share that is not spent stepping MuJoCo
        "forward": x[0],
    }


def cartpole(seed: int) -> Row:
    """Swing up and balance for 10 s, looking 45 steps ahead."""
    problem = suite.suite_problem("cartpole-swingup", 1)
    x = [0, np.pi, 0, 0] + np.random.default_rng(seed).normal(0, 0.01, 4)
    return _receding(d2c.MPC(problem, iterations=3), problem.system, x, 250)


def walker(seed: int) -> Row:
    """Walk for 2 s, looking 80 steps ahead and planning every 10 ms."""
    recipe = suite.RECIPES["walker-walk"]
    model = suite.planning_model("walker-walk")
    model.opt.timestep = 0.01
    system = d2c.MujocoSystem(model, threads=1)
    Q = np.array(recipe.Q)
    cost = d2c.ResidualCost(recipe.residual, Q, recipe.R, recipe.final * Q, vectorized=True)
    problem = d2c.Problem(system, cost, system.state(), 80)
    plant = d2c.MujocoSystem(suite.suite_model("walker-walk"), 4, threads=1)
    x = problem.x0 + np.random.default_rng(seed).normal(0, 0.003, system.n_x)
    return _receding(d2c.MPC(problem, iterations=1, seed=seed), plant, x, 200)


class _TrotByHand(SumOfSquares):
    """The cost of `examples.legs.trot`, for a release that has no `SensorCost`."""

    def __init__(self, model: mujoco.MjModel, feet: list[int]) -> None:
        self._data = mujoco.MjData(model)
        self._model = model
        self._feet = feet
        super().__init__(
            np.r_[50, 10, 10, 3, 3, 3, 0.1, [0.02] * 3, [300] * 4, [0.4, 0.1, 0.1] * 4], 1e-4, 0
        )

    def residuals(self, t: np.ndarray, x: np.ndarray) -> np.ndarray:
        clock = 0.02 * t[:, None]
        heights = np.empty((len(x), 4))
        moved = np.r_[True, np.diff(x[:, :19], axis=0).any(axis=1)]
        for i in np.flatnonzero(moved):
            self._data.qpos = x[i, :19]
            mujoco.mj_kinematics(self._model, self._data)
            heights[i] = self._data.geom_xpos[self._feet, 2]
        heights = heights[moved][moved.cumsum() - 1]
        swing = np.maximum(-np.sin(2 * np.pi * (2 * clock + [0, 0.5, 0.5, 0])), 0)
        return np.c_[
            x[:, 2] - 0.27,
            2 * x[:, 4:7],
            x[:, 19:22] - np.minimum(2 * clock, 1) * [0.5, 0, 0],
            x[:, 22:25],
            heights - 0.01 - 0.06 * swing,
            x[:, 7:19] - self._model.key_qpos[0, 7:],
        ]


def trot(seed: int) -> Row:
    """Trot for 4 s, as `examples/legs.py` does."""
    spec = mujoco.MjSpec.from_file(str(Path(__file__).parents[1] / "examples" / "quadruped.xml"))
    plant = d2c.MujocoSystem(spec.compile(), round(0.02 / spec.option.timestep), threads=1)
    names = ["FL", "FR", "RL", "RR"]
    spec.option.timestep = 0.02
    spec.option.cone = mujoco.mjtCone.mjCONE_PYRAMIDAL
    spec.option.impratio = 1
    for geom in spec.geoms:
        geom.contype = geom.name in names
    model = spec.compile()
    home = np.r_[model.key("home").qpos, np.zeros(model.nv)]
    if hasattr(d2c, "SensorCost"):
        from examples import legs

        cost = legs.trot(home[7:19], 0.5, 4)
    else:
        cost = _TrotByHand(model, [model.geom(name).id for name in names])
    problem = d2c.Problem(d2c.MujocoSystem(model, threads=1), cost, home, 19)
    mpc = d2c.MPC(problem, iterations=1, jacobians=d2c.LLSCD(), seed=seed)
    return _receding(mpc, plant, home, 200)


def _long(horizon: int) -> Callable[[int], Row]:
    def solve(seed: int) -> Row:
        """The hypersensitive problem of Rao and Mease, with a step that is written in Python."""

        def step(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            a = u - x**3
            b = u - (x + 0.025 * a) ** 3
            c = u - (x + 0.025 * b) ** 3
            return x + 0.05 / 6 * (a + 2 * b + 2 * c + u - (x + 0.05 * c) ** 3)

        system = d2c.FunctionSystem(step, 1, 1, vectorized=True)
        cost = d2c.QuadraticCost([0], 0.025, 0.025, 0)
        end = d2c.Constraint(lambda x: x - 1.5, equality=True, final=True, vectorized=True)
        d2c.solve(d2c.Problem(system, cost, [1], 5))  # loads the compiled code
        found = d2c.solve(d2c.Problem(system, cost, [1], horizon, constraints=[end]), seed)
        return {"cost": found.cost, "seconds": found.seconds, "iterations": found.iterations}

    return solve


def _task(name: str, repeats: int = 1) -> Callable[[int], Row]:
    def solve(seed: int) -> Row:
        problem = d2c.task(name, 1)
        d2c.solve(problem.tail(problem.horizon - 3, problem.x0), max_iterations=1)
        found = min((d2c.solve(problem, seed) for _ in range(repeats)), key=lambda s: s.seconds)
        return {"cost": found.cost, "seconds": found.seconds, "steps": found.steps}

    return solve


# Each with its number of seeds.
CASES = {
    "cartpole": (cartpole, 3),
    "walker": (walker, 5),
    "trot": (trot, 2),
    "long-200": (_long(200), 1),
    "long-2000": (_long(2000), 1),
    "solve-pendulum": (_task("pendulum", 9), 1),
    "solve-cartpole": (_task("cartpole", 9), 1),
    **{f"solve-{name}": (_task(name), 1) for name in d2c.TASKS[2:]},
}

if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]][0](int(sys.argv[2]))))
