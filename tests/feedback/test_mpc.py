"""Receding-horizon control, against Riccati's recursion and on tasks that outlast the horizon."""

import numpy as np
import pytest

import d2c_lib as d2c
from d2c_lib.ilqr import monitor as module

A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def slide(x, u):
    return x @ A.T + u @ B.T


def cart(goal=(1, 0), step=slide, horizon=15):
    system = d2c.FunctionSystem(step, 2, 1, vectorized=True)
    return d2c.Problem(system, d2c.QuadraticCost(goal, [1, 0.1], 0.01, 10), [0, 0], horizon)


def drive(controller, times, x=(0, 0), step=slide):
    xs = [np.array(x, float)]
    for t in times:
        xs.append(step(xs[-1], controller(t, xs[-1])))
    return np.array(xs)


def test_on_a_linear_system_it_is_the_first_riccati_gain():
    P = 10 * np.eye(2)
    for _ in range(15):
        K = np.linalg.solve(0.01 + B.T @ P @ B, B.T @ P @ A)
        P = np.diag([1, 0.1]) + A.T @ P @ (A - B @ K)
    controller, rng = d2c.MPC(cart((0, 0))), np.random.default_rng(0)
    for t, x in enumerate(rng.normal(size=(40, 2))):
        assert controller(t, x) == pytest.approx(-K @ x, rel=1e-3, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_weak_pendulum_swings_up_and_stays_up_in_any_unit(unit):
    def step(x, u):
        w = x[..., 1] / unit + 0.1 * (u[..., 0] * unit - 9.81 * np.sin(x[..., 0]))
        return np.stack([x[..., 0] + 0.1 * w, w * unit], -1)

    system = d2c.FunctionSystem(step, 2, 1, (-5 / unit, 5 / unit), vectorized=True, angles=[0])
    Q = np.array([1, 0.1 / unit**2]) * unit
    problem = d2c.Problem(system, d2c.QuadraticCost([np.pi, 0], Q, 0.01 * unit**3, Q), [0, 0], 30)
    xs = drive(d2c.MPC(problem), range(120), step=step)
    assert np.abs(system.difference(xs[-40:], [np.pi, 0]) / [1, unit]).max() < 1e-3


def test_a_reference_is_tracked_on_the_loops_clock_and_then_held():
    times = 0.1 * np.arange(61)
    reference = np.c_[1 - np.cos(np.pi * times / 6), np.pi / 6 * np.sin(np.pi * times / 6)]
    given = d2c.MPC(cart(reference, horizon=60), 10)
    assigned = d2c.MPC(cart(horizon=10))
    assigned.goal = reference
    for controller in given, assigned:
        xs = drive(controller, range(120))
        assert np.abs(xs[:61, 0] - reference[:, 0]).max() < 0.02
        assert xs[-1] == pytest.approx([2, 0], abs=1e-4)


def test_a_cost_of_time_sees_times_beyond_the_horizon():
    cost = d2c.FunctionCost(
        lambda t, x, u: (x[:, 0] - np.sin(t / 10)) ** 2 + 1e-4 * u[:, 0] ** 2,
        lambda x: 0 * x[:, 0],
        vectorized=True,
    )
    xs = drive(d2c.MPC(d2c.Problem(cart().system, cost, [0, 0], 10)), range(60))
    assert xs[20:, 0] == pytest.approx(np.sin(np.arange(20, 61) / 10), abs=0.01)


@pytest.mark.parametrize("how", ["goal", "problem"])
def test_the_goal_changes_between_steps(how):
    problem = cart((0, 0))  # it starts at its goal, where nothing tells how large a change is
    controller = d2c.MPC(problem)
    x = drive(controller, range(5))[-1]
    for leg, place in enumerate([1e4, -3.0]):
        setattr(controller, how, [place, 0] if how == "goal" else cart((place, 0)))
        x = drive(controller, range(5 + 80 * leg, 85 + 80 * leg), x)[-1]
        assert x == pytest.approx([place, 0], abs=1e-3)
    assert not problem.cost.goal.any()
    with pytest.raises(ValueError, match=r"goal must have shape \(2,\)"):
        controller.goal = [1, 2, 3]


@pytest.mark.parametrize("fault", ["raises", "diverges"])
def test_the_last_good_plan_outlives_a_failing_simulator(fault):
    broken = []

    def step(x, u):
        if broken and fault == "raises":
            raise OSError("no licence")
        return slide(x, u) * (np.nan if broken else 1)

    controller = d2c.MPC(cart(step=step))
    x, plan = drive(controller, range(3))[-1], controller.plan
    broken.append(True)
    with pytest.warns(UserWarning, match="no plan at step 3") as caught:
        xs = drive(controller, range(3, 30), x)
    assert len(caught) == 1 and xs[:15] == pytest.approx(plan.states[1:])
    assert [r.accepted for r in controller.replans] == [True] * 3 + [False] * 27
    with pytest.raises((d2c.SimulatorError, ValueError), match="no licence|diverges"):
        controller.fresh()(0, x)  # with no plan to keep
    broken.clear()
    assert drive(controller, range(30, 80), xs[-1])[-1] == pytest.approx([1, 0], abs=1e-3)


def test_each_episode_of_evaluate_is_that_of_a_loop_of_its_own():
    problem = cart()
    controller = d2c.MPC(problem)
    trials = d2c.evaluate(problem, controller, 0.05, episodes=3, paths=True, steps=25)
    assert trials.states.shape == (3, 26, 2) and trials.summary()["replans"] == 25
    assert len(set(trials.cost)) == 3 and not controller.replans
    for xs, us in zip(trials.states, trials.controls, strict=True):
        assert np.array_equal([controller(t, x) for t, x in enumerate(xs[:-1])], us)
    with pytest.raises(ValueError, match="must fit the controller"):
        d2c.evaluate(d2c.task("cartpole"), controller)


@pytest.mark.parametrize("iterations", [1, 2])
@pytest.mark.parametrize("constraints", [[], [d2c.Constraint(lambda x: x[1] - 0.5)]])
def test_no_shove_makes_a_prepared_step_exceed_its_iterations(iterations, constraints):
    free = cart((0, 0))
    problem = d2c.Problem(free.system, free.cost, [0.01, 0], 15, constraints=constraints)
    controller = d2c.MPC(problem, iterations=iterations)
    controller.prepare()
    x = problem.x0
    for t in range(100):
        before = problem.system.steps
        x = slide(x, controller(t, x)) - [2.0 * (t == 10), 0]
        assert constraints or problem.system.steps - before < 15 * (20 * iterations + 10)
    assert max(replan.iterations for replan in controller.replans) == iterations
    assert x == pytest.approx([0, 0], abs=0.01)


def test_ctrl_c_and_a_fault_in_the_cost_reach_the_loop():
    raised = []

    def residual(x):
        if raised:
            raise raised[0]
        return x

    cost = d2c.ResidualCost(residual, 1, 0.1, 1)
    controller = d2c.MPC(d2c.Problem(cart().system, cost, [1, 0], 10))
    controller(0, [1, 0])
    for error in KeyboardInterrupt, KeyError:
        raised[:] = [error]
        with pytest.raises(error):
            controller(1, [1, 0])


def count_steps_as_milliseconds(monkeypatch, system):
    clock = {"perf_counter": lambda: system.steps / 1000}
    monkeypatch.setattr(module, "time", type("Clock", (), clock))


@pytest.mark.parametrize("seconds", [None, 0.2])
def test_a_second_plan_leads_out_of_a_local_minimum(monkeypatch, seconds):
    def wells(x):  # a shallow one near −1, and the floor at +1
        return np.c_[x[:, 0] ** 2 - 1, 0.3 * (x[:, 0] - 1)]

    system = d2c.FunctionSystem(lambda x, u: x + u, 1, 1, (-1, 1), vectorized=True)
    count_steps_as_milliseconds(monkeypatch, system)
    problem = d2c.Problem(system, d2c.ResidualCost(wells, 1, 0.01, 1, vectorized=True), [-1], 10)
    assert d2c.solve(problem).policy.states[-1] < -0.9
    controller = d2c.MPC(problem, seconds=seconds)
    xs = d2c.evaluate(problem, controller, episodes=1, steps=80, paths=True).states[0]
    assert xs[4] < -0.9 and xs[-10:] == pytest.approx(1, abs=1e-3)


def test_a_second_plan_leaves_the_only_minimum_alone():
    """Holding a load costs nearly as much as dropping it, so restarts are tried."""
    system = d2c.FunctionSystem(lambda x, u: x + u - 1, 1, 1, vectorized=True)
    problem = d2c.Problem(system, d2c.QuadraticCost([0], 0.002, 1, 0), [0], 8)
    controller, x, tries = d2c.MPC(problem), problem.x0, 0
    for t in range(40):
        u = controller(t, x)
        best = d2c.solve(problem.tail(0, x), tolerance=1e-9).policy.controls[0]
        assert u == pytest.approx(best, abs=5e-3)
        x, tries = system.step(x, u), tries + controller._memory.progress.tries
    assert tries


def test_a_time_budget_ends_the_search(monkeypatch):
    problem = d2c.task("cartpole")
    count_steps_as_milliseconds(monkeypatch, problem.system)
    controller = d2c.MPC(problem, seconds=2)
    for t, x in enumerate([problem.x0, problem.x0 + 1]):
        before = problem.system.steps
        controller(t, x)
        assert 1500 < problem.system.steps - before < 2100


def test_a_time_budget_ends_a_run_of_rejected_steps(monkeypatch):
    def misleading(x, u):  # tiny changes of u push the opposite way to large ones
        return x + u - 2e-5 * np.sin(1e5 * u)

    system = d2c.FunctionSystem(misleading, 1, 1)
    count_steps_as_milliseconds(monkeypatch, system)
    cost = d2c.QuadraticCost([0], 1, 0.1, 1)
    problem = d2c.Problem(system, cost, [0], 10, guess=[0])
    controller = d2c.MPC(problem, seconds=0.15, jacobians=d2c.LLSCD())
    controller.prepare()
    before = system.steps
    controller(0, [1])
    assert controller.replans[0].iterations == 0 and 60 < system.steps - before <= 150


@pytest.mark.parametrize("bad", [{"horizon": 0}, {"iterations": 1.5}, {"seconds": 0}, {"seed": -1}])
def test_a_bad_argument_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        d2c.MPC(cart(), **bad)
