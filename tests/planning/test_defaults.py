"""Ordinary problems at the solver's defaults, each beside a cost that another method reaches."""

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from scipy.optimize import least_squares, minimize
from scipy.spatial.transform import Rotation

import d2c_lib as d2c


def cost_of(problem, controller):
    return d2c.evaluate(problem, controller, episodes=1).cost[0]


def arrives(problem, reference, error=np.inf, **options):
    solution = d2c.solve(problem, feedback="ilqr", **options)
    assert solution.converged and "far from" not in solution.message, solution.message
    assert solution.cost <= 1.05 * reference and solution.terminal_error <= error
    return solution


def test_a_leaning_pole_is_balanced_as_well_as_by_lqr():
    def step(x, u):
        s, c, w = np.sin(x[:, 1]), np.cos(x[:, 1]), x[:, 3]
        a = (u[:, 0] + 0.2 * s * (0.5 * w * w - 9.81 * c)) / (1 + 0.2 * s * s)
        v = x[:, 2:] + 0.02 * np.stack([a, (9.81 * s - a * c) / 0.5], 1)
        return np.hstack([x[:, :2] + 0.02 * v, v])

    system = d2c.FunctionSystem(step, 4, 1, vectorized=True)
    problem = d2c.Problem(system, d2c.QuadraticCost([0] * 4, 1, 0.1, 100), [0, 0.1, 0, 0], 100)
    (A,), (B,) = d2c.LLSCD().jacobians(system, np.zeros((1, 4)), np.zeros((1, 1)))
    P, gains = 100 * np.eye(4), []
    for _ in range(100):
        gains.insert(0, np.linalg.solve(0.1 + B.T @ P @ B, B.T @ P @ A))
        P = np.eye(4) + A.T @ P @ (A - B @ gains[0])
    arrives(problem, cost_of(problem, lambda t, x: -gains[t] @ x))


@pytest.mark.slow
@pytest.mark.parametrize("height", [0.3, 0.03], ids=["in the air", "on the floor"])
def test_a_quadrotor_flies_as_well_as_under_a_cascade_of_pd_laws(examples, height):
    problem = d2c.load_problem(examples / "quadrotor.toml")
    problem = problem.tail(0, np.r_[0, 0, height, problem.x0[3:]])
    m, target = problem.system.model, problem.cost.target
    mixer = np.linalg.inv([np.ones(4), m.site_pos[:, 1], -m.site_pos[:, 0], m.actuator_gear[:, 5]])

    def cascade(t, x):
        R = Rotation.from_quat(x[3:7], scalar_first=True).as_matrix()
        force = 1.3 * (6 * (target - x[:3]) - 4.5 * x[7:10] + [0, 0, 9.81])
        tilt = R.T @ np.cross(R[:, 2], force / np.linalg.norm(force))
        return np.clip(mixer @ np.r_[force @ R[:, 2], 0.013 * (200 * tilt - 22 * x[10:])], 0, 12)

    arrives(problem, cost_of(problem, cascade), 0.005)


@pytest.mark.slow
def test_force_limited_servos_reach_as_well_as_on_a_ramp(examples):
    problem = d2c.load_problem(examples / "servo_arm.toml")
    home = problem.x0[:7]
    there = least_squares(
        lambda q: np.r_[problem.terminal_error(np.r_[q, 0 * q]), 1e-3 * (q - home)], home
    ).x
    ramp = cost_of(problem, lambda t, x: home + (there - home) * min(1, (t + 1) / 30))
    arrives(problem, ramp, 0.005)


def test_a_rocket_in_kilograms_metres_and_newtons_matches_l_bfgs_b():
    def step(x, u):
        return x + np.stack([x[:, 1], u[:, 0] / x[:, 2] - 9.81, -u[:, 0] / 2943], 1)

    def final(x):
        return 1e3 * (x[:, 0] / 1e5 - 1) ** 2 + 1 - x[:, 2] / 5e5

    def value_and_slope(v):
        rows = np.vstack([v, v + 1e-6 * np.eye(100), v - 1e-6 * np.eye(100)])
        x = np.tile(problem.x0, (len(rows), 1))
        for u in rows.T:
            x = step(x, 2e7 * u[:, None])
        J = final(x) + 1e-3 * (rows**2).sum(1)
        return J[0], (J[1:101] - J[101:]) / 2e-6

    cost = d2c.FunctionCost(lambda t, x, u: 1e-3 * (u[:, 0] / 2e7) ** 2, final, vectorized=True)
    system = d2c.FunctionSystem(step, 3, 1, (0, 1.4e7), vectorized=True)
    problem = d2c.Problem(system, cost, [0, 0, 5e5], 100)
    start, bounds = np.full(100, 0.3), [(0, 0.7)] * 100
    arrives(problem, minimize(value_and_slope, start, jac=True, bounds=bounds, tol=1e-13).fun)


def test_a_heavy_final_weight_does_no_harm(data):
    bar = d2c.MujocoSystem(data / "five_bar.xml", 5)
    usual, heavy = (
        d2c.Problem(bar, d2c.ReachCost("tip", [0.1, 0, -0.27], Q_final=w), bar.state(), 100)
        for w in (1e3, 1e5)
    )
    arrives(heavy, cost_of(heavy, d2c.solve(usual, feedback="ilqr").policy), 0.005)


@pytest.mark.slow
def test_single_precision_does_as_well_as_double():
    def problem(kind):
        def step(x, u):
            x, u = x.astype(kind), u.astype(kind)
            pull = u[:, 0] - kind(9.81) * np.sin(x[:, 0]) - kind(0.1) * x[:, 1]
            w = x[:, 1] + kind(0.05) * pull
            return np.stack([x[:, 0] + kind(0.05) * w, w], 1)

        system = d2c.FunctionSystem(step, 2, 1, vectorized=True)
        return d2c.Problem(system, d2c.QuadraticCost([np.pi, 0], 0.1, 0.01, 100), [0, 0], 60)

    reference = d2c.solve(problem(np.float64)).cost
    for seed in range(20):
        arrives(problem(np.float32), reference, seed=seed)


@pytest.mark.slow
def test_starts_find_the_swings_that_a_weak_motor_needs():
    env = gym.make("Pendulum-v1")
    env.reset(seed=0)
    cost = d2c.QuadraticCost([0, 0], [1, 0.1], 0.001, [10, 1])
    problem = d2c.Problem(d2c.GymSystem(env, angles=[0]), cost, [np.pi, 0], 100)
    # 334 is the best that L-BFGS-B reaches from four random guesses.
    many = arrives(problem, 334, starts=8)
    assert many.cost < 0.9 * d2c.solve(problem).cost
    assert (np.diff([iteration.cost for iteration in many.history]) < 0).all()


@pytest.mark.slow
def test_a_guess_that_saturates_a_servo_is_smoothed_over():
    def step(x, u):
        v = x[:, 1] + 0.05 * np.clip(100 * (u[:, 0] - x[:, 0]) - 15 * x[:, 1], -2, 2)
        return np.stack([x[:, 0] + 0.05 * v, v], 1)

    system = d2c.FunctionSystem(step, 2, 1, (-3, 3), vectorized=True)
    problem = d2c.Problem(system, d2c.QuadraticCost([1, 0], [1, 0], 1e-6, 100), [0, 0], 40)
    ramp = cost_of(problem, lambda t, x: [min(1, (t + 1) / 25)])
    arrives(problem, ramp, 0.05, initial_controls=[1])
    assert d2c.solve(problem, initial_controls=[1], method="textbook").cost > 2 * ramp
    pinned = d2c.solve(problem, initial_controls=[3], method="textbook")
    assert pinned.status == "stalled" and "saturated servo" in pinned.message


def test_a_saturated_servo_inside_a_function_is_found_by_bisection():
    def step(x, u):  # it carries a load, and u = 0 saturates it
        v = x[:, 1] + 0.05 * (np.clip(100 * (u[:, 0] - x[:, 0]) - 15 * x[:, 1], -2, 2) - 1)
        return np.stack([x[:, 0] + 0.05 * v, v], 1)

    system = d2c.FunctionSystem(step, 2, 1, (-3, 3), vectorized=True)
    problem = d2c.Problem(system, d2c.QuadraticCost([1, 0], [1, 0], 1e-6, 100), [1.5, 0], 60)
    arrives(problem, cost_of(problem, lambda t, x: [1.51 - 0.5 * min(1, (t + 1) / 25)]), 0.05)


STIFF = """<mujoco><option timestep="0.005" integrator="implicitfast"/>
<default><joint axis="0 1 0" damping="0.1"/><geom type="capsule" size="0.03" contype="0"/>
  <position kp="2000" kv="100" forcerange="-8 8"/></default>
<worldbody><body><joint name="a"/><geom fromto="0 0 0 0.3 0 0"/>
  <body pos="0.3 0 0"><joint name="b"/><geom fromto="0 0 0 0.3 0 0"/><site name="t" pos="0.3 0 0"/>
</body></body></worldbody><actuator><position joint="a"/><position joint="b"/></actuator>
</mujoco>"""


def test_servos_that_saturate_in_every_step_reach_as_well_as_on_a_ramp():
    arm = d2c.MujocoSystem(mujoco.MjModel.from_xml_string(STIFF), 4)
    home = np.array([0.5, -1])
    np.testing.assert_allclose(arm.slack_control(np.r_[home, 0, 0]), home)
    problem = d2c.Problem(arm, d2c.ReachCost("t", [0.3, 0, 0.2]), [*home, 0, 0], 100)
    there = least_squares(
        lambda q: problem.cost.positions(np.r_[q, 0, 0][None])[0] - [0.3, 0, 0.2], home
    ).x
    ramp = cost_of(problem, lambda t, x: home + (there - home) * min(1, (t + 1) / 50))
    arrives(problem, ramp, 0.005)


def test_a_double_pendulum_on_a_rail_is_balanced_as_well_as_by_lqr():
    env = gym.make("InvertedDoublePendulum-v5")
    env.reset(seed=0)
    system = d2c.GymSystem(env)
    problem = d2c.Problem(system, d2c.QuadraticCost([0] * 6, 1, 0.1, 100), system.x0, 100)
    arrives(problem, cost_of(problem, d2c.terminal_lqr(problem)))


@pytest.mark.slow
def test_a_guess_that_ends_on_a_kink_gives_way_to_the_usual_ones():
    arm = d2c.MujocoSystem(mujoco.MjModel.from_xml_string(STIFF), 4)
    problem = d2c.Problem(arm, d2c.ReachCost("t", [0.3, 0, 0.2]), [0.5, -1, 0, 0], 100)
    given = d2c.solve(problem, initial_controls=[0.5, -1])
    assert given.cost <= d2c.solve(problem).cost and given.terminal_error < 0.005
    assert "this plan is from the" in given.message


def test_a_guess_that_converges_stays_in_its_basin():
    system = d2c.FunctionSystem(lambda x, u: x + u, 1, 1, vectorized=True)
    wells = d2c.ResidualCost(lambda x: [x[0] ** 2 - 1, 0.3 * (x[0] - 1)], 0, 0.01, 1)
    solution = d2c.solve(d2c.Problem(system, wells, [0.2], 5), initial_controls=[-0.3])
    assert solution.converged and solution.policy.states[-1] < -0.9
    assert "usual" not in solution.message
