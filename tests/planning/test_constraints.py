"""Hard constraints, against SLSQP and closed forms, in plans, replans and receding horizons."""

import numpy as np
import pytest
from scipy.optimize import minimize

import d2c_lib as d2c

GOAL, DISCS = np.array([3.0, 3, 0, 0]), np.array([[1, 1.2, 0.5], [2.2, 1.9, 0.4]])


def glide(x, u):
    v = x[..., 2:] + 0.1 * u
    return np.concatenate([x[..., :2] + 0.1 * v, v], -1)


def discs(x):
    return DISCS[:, 2] ** 2 - ((x[..., None, :2] - DISCS[:, :2]) ** 2).sum(-1)


def mass(*constraints, weights=(0.1, 0.1, 100), x0=(0, 0, 0, 0), horizon=30):
    system = d2c.FunctionSystem(glide, 4, 2, vectorized=True)
    cost = d2c.QuadraticCost(GOAL, *weights)
    return d2c.Problem(system, cost, x0, horizon, constraints=constraints)


AROUND = d2c.Constraint(discs, vectorized=True)
SLOWLY = d2c.Constraint(lambda x: x[:, 2:] - 1.3, vectorized=True, name="speed")
THERE = d2c.Constraint(lambda x: x - GOAL, equality=True, final=True)


def slsqp(problem, start, path, end=None):
    """The optimal cost by single shooting, with `path(x) <= 0` throughout and `end(x) = 0`."""

    def part(f):
        def values(zs):
            us = zs.reshape(len(zs), *start.shape)
            return f(problem.system.closed_loop(problem.x0, us)[0], us).reshape(len(zs), -1)

        def slopes(z):
            y = values(z + 1e-7 * np.eye(len(z) + 1, len(z), -1))
            return np.ascontiguousarray((y[1:] - y[0]).T / 1e-7)

        return {"fun": lambda z: values(z[None])[0], "jac": slopes}

    limits = [{"type": "ineq"} | part(lambda xs, us: -path(xs[:, 1:]))]
    limits += [{"type": "eq"} | part(lambda xs, us: end(xs[:, -1]))] if end else []
    fun, jac = part(problem.total_cost).values()
    found = minimize(
        fun, start.ravel(), method="SLSQP", jac=lambda z: jac(z)[0], constraints=limits
    )
    assert found.success
    return found.fun


def test_a_mass_among_obstacles_with_a_speed_limit_matches_slsqp():
    def path(x):
        return np.concatenate([discs(x), x[..., 2:] - 1.3], -1)

    problem = mass(AROUND, SLOWLY)
    solution = d2c.solve(problem)
    states, controls = solution.policy.states, solution.policy.controls
    assert solution.converged and solution.violation == max(path(states).max(), 0) < 1e-5
    assert solution.cost == problem.total_cost(states, controls) == solution.history[-1].cost
    assert solution.cost == pytest.approx(slsqp(problem, 0.9 * controls, path), rel=1e-3)
    free = d2c.solve(mass())
    assert free.violation == 0 and problem.violation(free.policy.states) > 0.1


def test_a_cartpole_on_a_short_rail_with_an_exact_end_matches_slsqp():
    def rail(x):
        return np.stack([x[..., 0] - 0.5, -0.5 - x[..., 0]], -1)

    task, effort = d2c.task("cartpole"), d2c.QuadraticCost([0] * 4, 0, 0.5, 0)
    limits = [d2c.Constraint(rail), d2c.Constraint(lambda x: x, equality=True, final=True)]
    problem = d2c.Problem(task.system, effort, task.x0, task.horizon, constraints=limits)
    solution = d2c.solve(problem)
    assert solution.converged and solution.violation < 1e-5
    assert rail(solution.policy.states).max() > -1e-5  # the rail binds
    best = slsqp(problem, solution.policy.controls, rail, lambda x: x)
    assert solution.cost == pytest.approx(best, rel=1e-3)
    for policy in solution.policy, d2c.design_feedback(problem, solution.policy):
        # The cost ignores the state, so only the constraint can have given the gains.
        assert d2c.evaluate(problem, policy, 0.01, 5).violation.max() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_least_effort_to_an_exact_end_is_the_least_norm_solution_in_any_units(seed):
    rng = np.random.default_rng(seed)
    a, b, g = (10 ** rng.uniform(-8, 8, n) for n in (4, 2, 4))
    c = 10 ** rng.uniform(-25, 25)
    system = d2c.FunctionSystem(lambda x, u: a * glide(x / a, u / b), 4, 2, vectorized=True)
    end = d2c.Constraint(lambda x: g * (x / a - GOAL), equality=True, final=True)
    cost = d2c.QuadraticCost([0] * 4, 0, c / b**2, 0)
    solution = d2c.solve(d2c.Problem(system, cost, [0] * 4, 20, constraints=[end]))
    effect = mass().system.closed_loop(np.zeros(4), np.eye(40).reshape(40, 20, 2))[0][:, -1].T
    least = np.linalg.lstsq(effect, GOAL)[0]
    assert solution.converged and solution.cost / c == pytest.approx(least @ least, rel=1e-5)
    assert solution.policy.states[-1] / a == pytest.approx(GOAL, abs=1e-5)


def test_the_unit_of_a_constraint_changes_nothing():
    def solve(first, second):
        around = d2c.Constraint(lambda x: first * discs(x), vectorized=True)
        return d2c.solve(mass(around, d2c.Constraint(lambda x: second * (x[2] - 1.3)), horizon=15))

    plain, other = solve(1, 1), solve(2.0**-40, 2.0**30)
    assert plain.converged and np.array_equal(plain.policy.controls, other.policy.controls)


def test_a_guess_through_an_obstacle_dead_ahead_ends_beside_it():
    ahead = d2c.Constraint(lambda x: 0.36 - ((x[:2] - 1.5) ** 2).sum())
    solution = d2c.solve(mass(ahead), initial_controls=d2c.solve(mass()).policy)
    assert solution.converged and solution.violation < 1e-5
    assert np.abs(solution.policy.states @ [1, -1, 0, 0]).max() > 0.8


def test_more_starts_find_the_better_side_of_an_obstacle():
    disc = d2c.Constraint(lambda x: 1 - ((x[:, :2] - [1.2, 1.8]) ** 2).sum(1), vectorized=True)
    problem, north = mass(disc, horizon=20), np.r_[[[-2, 9]] * 5, [[7, -6]] * 8, [[-9, 0]] * 7]
    one, more = (d2c.solve(problem, initial_controls=north, starts=n) for n in (1, 3))
    assert more.converged and more.violation < 1e-5 and more.cost < 0.8 * one.cost


def test_the_margin_keeps_the_constraints():
    def brittle(x, u):
        return np.where(np.abs(u).max(axis=1, keepdims=True) > 14.5, np.nan, glide(x, u))

    system, cost = (
        d2c.FunctionSystem(brittle, 4, 2, vectorized=True),
        mass(weights=(1, 0.003, 1)).cost,
    )
    solution = d2c.solve(d2c.Problem(system, cost, [0] * 4, 50, constraints=[SLOWLY]))
    assert np.abs(solution.policy.controls).max() <= solution.policy.peak < 10
    assert solution.converged and solution.violation < 1e-5 and "held within" in solution.message


def test_an_infeasible_problem_names_the_constraint_and_the_step():
    solution = d2c.solve(mass(SLOWLY, THERE, horizon=15))
    assert solution.status == "infeasible" and solution.violation > 0.1
    assert "of constraint 1 is violated" in solution.message and "step 15" in solution.message


def test_a_start_outside_is_named_and_the_rest_of_the_plan_is_inside():
    solution = d2c.solve(mass(SLOWLY, x0=(0, 0, 0, 2)))
    assert solution.status == "infeasible" and solution.violation == pytest.approx(0.7)
    assert "entry 1 of constraint 0 (speed) is violated by 0.7 at step 0" in solution.message
    assert solution.policy.states[1:, 2:].max() < 1.3 + 1e-5


def test_a_solve_that_is_cut_short_reports_the_users_cost():
    problem, seen = mass(AROUND, SLOWLY), []

    def watch(step, states, controls):
        seen.append(step.cost - problem.total_cost(states, controls))
        return len(seen) == 4

    assert d2c.solve(problem, callback=watch).status == "stopped" and seen == [0] * 4
    short = d2c.solve(problem, max_iterations=5)
    assert (short.status, short.iterations) == ("max_iterations", 5) and "violated" in short.message


def test_replanning_restores_the_constraints_after_a_shove():
    problem = mass(AROUND, SLOWLY, THERE, weights=(0, 1, 0), horizon=35)
    policy = d2c.solve(problem).policy

    def shoved(controller):
        xs = [policy.states[3] + [-0.1, -0.1, 0, 0]]
        for t in range(3, 35):
            xs.append(glide(xs[-1], controller(t, xs[-1])))
        return problem.violation(xs[1:])

    assert shoved(d2c.Replanner(problem, policy, d2c.Replan(threshold=10))) < 1e-4
    assert shoved(policy) > 1e-3


@pytest.mark.slow
def test_mpc_keeps_the_constraints_from_a_start_outside_them():
    problem = mass(AROUND, SLOWLY, x0=(0, 0, 2, 0), horizon=12)
    trials = d2c.evaluate(problem, d2c.MPC(problem), episodes=1, steps=50, paths=True)
    assert problem.violation(trials.states[0, 1:]) < 1e-4 and trials.terminal_error[0] < 0.1
    assert trials.violation == pytest.approx([0.7])


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (discs, r"constraints\[0\] must be a Constraint"),
        (d2c.Constraint(lambda x: None), "must be an array of real numbers"),
        (d2c.Constraint(lambda x: np.nan), "finite numbers at x0"),
        (d2c.Constraint(lambda x: x.max(), vectorized=True), "one row for each"),
    ],
)
def test_a_bad_constraint_is_refused_at_once(constraint, message):
    with pytest.raises(ValueError, match=message):
        mass(constraint)


@pytest.mark.slow
def test_mpc_slides_past_obstacles_as_cheaply_as_a_whole_plan():
    """A step cannot see a stiff penalty until it enters it, so the line search must go short."""

    def car(x, u):
        return x + 0.1 * np.c_[x[:, 3] * np.cos(x[:, 2]), x[:, 3] * np.sin(x[:, 2]), u]

    def limits(x):
        clearance = ((x[:, None, :2] - [[1, 0.9], [2, 2.2]]) ** 2).sum(axis=2)
        return np.c_[0.5**2 - clearance, x[:, 3] - 1.4]

    system = d2c.FunctionSystem(car, 4, 2, (-2, 2), vectorized=True)
    cost = d2c.QuadraticCost([3, 3, 0, 0], [1, 1, 0, 0.1], 0.1, [50, 50, 0, 10])
    constraints = [d2c.Constraint(limits, vectorized=True)]
    problem = d2c.Problem(system, cost, [0] * 4, 50, constraints=constraints)
    trials = d2c.evaluate(problem, d2c.MPC(problem, 20), sigma=0.1, episodes=2)
    assert (trials.cost < 1.02 * d2c.solve(problem).cost).all() and trials.violation.max() < 0.03
