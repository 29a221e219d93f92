"""MPC on dm_control's own environment, by its own reward."""

import numpy as np
import pytest

import d2c_lib as d2c
from d2c_lib.experiments import results
from d2c_lib.experiments.studies import mpc
from d2c_lib.tasks.suite import planning_model

pytest.importorskip("dm_control")


def test_the_recorded_swing_up_repeats():
    (recorded,) = results.load("mpc", system="cartpole-swingup", seed=0)
    now = mpc.episode("cartpole-swingup", 0, threads=1, steps=300)
    assert now.summary["return"] == pytest.approx(10 * recorded.arrays["reward"][:30].sum(), abs=5)
    assert now.arrays["reward"][-1] > 0.9 and not now.summary["failed"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps"), [("walker-walk", 100), ("cheetah-run", 100), ("hopper-stand", 60)]
)
def test_a_legged_robot_earns_about_what_was_recorded_and_far_more_than_by_idling(name, steps):
    (recorded,) = results.load("mpc", system=name, seed=0)
    now = mpc.episode(name, 0, threads=1, steps=steps).summary
    # Contacts magnify rounding, so the episode does not repeat step for step.
    assert now["return"] > 0.7 * 10 * recorded.arrays["reward"][: steps // 10].sum()
    from dm_control import suite

    env = suite.load(*name.split("-"), task_kwargs={"random": 0})
    env.reset()
    idle = sum(env.step(0 * env.action_spec().maximum).reward for _ in range(steps))
    assert now["return"] > 2 * idle and not now["failed"]


@pytest.mark.slow
def test_a_walker_under_a_plain_quadratic_cost_gets_off_the_floor(monkeypatch):
    """From this start, a plan that only ever follows the one before stays down."""
    monkeypatch.setenv("MUJOCO_GL", "disable")
    from dm_control import suite

    env = suite.load("walker", "walk", task_kwargs={"random": 5})
    env.reset()
    goal, Q = np.zeros((2, 18))
    goal[[0, 2, 10]] = -0.03, 0, 1.3  # the torso's height, pitch and speed
    Q[[0, 2, 10]] = 10, 3, 1
    system = d2c.MujocoSystem(planning_model("walker-walk"), 2, threads=1)
    cost = d2c.QuadraticCost(goal, Q, 0.1, Q)
    controller = d2c.MPC(d2c.Problem(system, cost, env.physics.get_state(), 28))
    heights = []
    for t in range(400):
        env.step(controller(t, env.physics.get_state()))
        heights.append(env.physics.torso_height())
        if t > 80 and min(heights[-80:]) > 1:
            break
    assert min(heights) < 0.7 and min(heights[-80:]) > 1
