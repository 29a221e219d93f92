"""Receding-horizon control on dm_control's unchanged environments, scored by their own rewards."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from d2c_lib.experiments.results import Result
from d2c_lib.experiments.studies import Run
from d2c_lib.feedback.mpc import MPC
from d2c_lib.tasks.suite import RECIPES, suite_problem

EPISODE = 1000  # steps, in every task of the suite; each earns a reward of at most 1
# Mean returns of three seeds, after so many environment steps. They are from the folder `results`
# of github.com/nicklashansen/tdmpc2, which goes with Hansen, Su and Wang, "TD-MPC2" (2024).
TASKS = ("walker-walk", "walker-run", "cheetah-run", "cartpole-swingup", "hopper-stand")
PUBLISHED = {
    ("SAC", 100_000): dict(zip(TASKS, (708, 340, 310, 835, 2), strict=True)),
    ("SAC", 1_000_000): dict(zip(TASKS, (957, 635, 730, 839, 302), strict=True)),
    ("TD-MPC2", 1_000_000): dict(zip(TASKS, (980, 842, 844, 876, 954), strict=True)),
}
SEEDS = 5  # in the book profile
SECONDS = dict(zip(TASKS, (15, 120, 25, 3, 55), strict=True))  # of CPU time, for the dry run


def runs(profile: str) -> Iterator[Run]:
    if profile == "quick":
        yield Run("cartpole-swingup", "mpc", expected_seconds=SECONDS["cartpole-swingup"])
        return
    for name in TASKS:
        for seed in range(SEEDS if profile == "book" else 50):
            yield Run(name, "mpc", seed, expected_seconds=SECONDS[name], priority=seed / 9)


def episode(name: str, seed: int, threads: int | None = None, steps: int = EPISODE) -> Result:
    """One episode from the suite's own random start. The controller reads the true state."""
    os.environ.setdefault("MUJOCO_GL", "disable")  # or the import would look for a display
    from dm_control import suite

    problem = suite_problem(name, threads)
    env = suite.load(*name.split("-"), task_kwargs={"random": seed})
    controller = MPC(problem, iterations=RECIPES[name].iterations)
    hold = round(problem.system.dt / env.control_timestep())  # a planned step may span several
    env.reset()
    controller.fresh()(0, env.physics.get_state())  # so that loading compiled code is not timed
    rewards, before = np.empty(steps), problem.system.steps
    wall, cpu = time.perf_counter(), time.process_time()
    for t in range(steps):
        if t % hold == 0:
            u = controller(t // hold, env.physics.get_state())
        rewards[t] = env.step(u).reward
    seconds = np.array([replan.seconds for replan in controller.replans])
    summary = {
        "return": rewards.sum(),
        "episode_seconds": steps * env.control_timestep(),
        "wall_seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
        "period": problem.system.dt,
        "median_plan_seconds": np.median(seconds),
        "late": np.mean(seconds > problem.system.dt),
        "failed": sum(not replan.accepted for replan in controller.replans),
    }
    curve = np.array([part.mean() for part in np.array_split(rewards, min(steps, 100))]).round(3)
    return Result(summary, problem.system.steps - before, arrays={"reward": curve})


def compute(run: Run, folder: Path) -> Result:
    return episode(run.system, run.seed)
