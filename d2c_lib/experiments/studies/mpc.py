"""Receding-horizon control on dm_control's unchanged environments, scored by their own rewards."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from d2c_lib.experiments.studies import Result, Run
from d2c_lib.feedback.mpc import MPC
from d2c_lib.tasks.suite import RECIPES, suite_problem

EPISODE = 1000  # steps, in every task of the suite; each earns a reward of at most 1
# The tasks, and roughly the CPU time of an episode of each, for the dry run.
SECONDS = {
    "walker-walk": 15,
    "walker-run": 120,
    "cheetah-run": 25,
    "cartpole-swingup": 3,
    "hopper-stand": 55,
}


def runs(profile: str) -> Iterator[Run]:
    for name in ["cartpole-swingup"] if profile == "quick" else SECONDS:
        for seed in range({"quick": 1, "book": 5, "paper": 50}[profile]):
            yield Run(name, "mpc", seed, expected_seconds=SECONDS[name])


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
