"""Short measurements of the paper's theorems, made with the library, for the scorecard.

The chapters derive each of these and rebuild it by hand.
"""

import numpy as np

import d2c_lib as d2c
from d2c_lib.checks import Array
from d2c_lib.experiments.grid_dp import GridDP
from d2c_lib.ilqr.backward import LQModel
from d2c_lib.tasks import paper_jacobians
from d2c_lib.tasks.examples import scalar, swing

_CENTRAL = d2c.LLSCD(sigma=1e-5, central=True)


def loss_orders() -> Array:
    """The power of ε in the loss of the exact gain, and of the iLQR gain."""
    problem = scalar()
    exact = d2c.solve(problem, feedback="exact").policy
    policies = exact, d2c.design_feedback(problem, exact, "ilqr")
    grids = [GridDP(problem, epsilon) for epsilon in (0.05, 0.1)]
    loss = np.array(
        [[grid.evaluate(p).cost - grid.optimal().cost for p in policies] for grid in grids]
    )
    return np.log2(loss[1] / loss[0])


def printed_gain_error(dt: float) -> float:
    """The relative error of the last gain when BᵀVB is left out of Q_uu, on the scalar example."""
    problem = scalar(dt)
    plan = d2c.solve(problem).policy
    B = _CENTRAL.jacobians(problem.system, plan.states, plan.controls)[1][-1].item()
    cost = problem.expand(plan.states, plan.controls)
    return B**2 * cost.final_xx.item() / cost.l_uu.item()


def gradient(problem: d2c.Problem, us: Array) -> Array:
    """∇J (T,) for one control, by central differences of whole rollouts: no backward pass."""
    moves = 1e-6 * np.eye(len(us))[:, :, None]
    paths = problem.system.closed_loop(problem.x0, np.concatenate([us + moves, us - moves]))
    plus, minus = np.split(problem.total_cost(*paths), 2)
    return (plus - minus) / 2e-6


def _ilqr_step(problem: d2c.Problem, us: Array) -> tuple[Array, Array, LQModel]:
    """iLQR's undamped step (T,), the states' sensitivity to the controls (T+1, 2, T), the model."""
    xs, T = problem.system.rollout(problem.x0, us), len(us)
    model = LQModel.about(problem, xs, us, _CENTRAL, np.random.default_rng(0))
    step, S, du = model.backward(np.zeros(3)), np.zeros((T + 1, 2, T)), np.zeros(T)
    for t, F in enumerate(model.F):
        du[t] = (step.k[t] + step.K[t] @ S[t] @ du).item()
        S[t + 1] = F.T @ np.vstack([S[t], np.eye(T)[t]])
    return du, S, model


def gauss_newton_mismatch() -> float:
    """How far iLQR's step is from a dense least-squares one."""
    du, S, model = _ilqr_step(swing(), np.ones((30, 1)))
    cost = model.cost
    H = np.einsum("tia,ij,tjb->ab", S[:-1], cost.l_xx[0], S[:-1]) + cost.l_uu.item() * np.eye(30)
    H += S[-1].T @ cost.final_xx @ S[-1]
    g = np.einsum("ti,tia->a", cost.l_x, S) + cost.l_u[:, 0]
    return np.abs(du + np.linalg.solve(H, g)).max()


def slopes() -> list:
    """The true cost's slope along iLQR's step, at twenty random plans."""
    problem, plans = swing(), np.random.default_rng(0).normal(0, 5, (20, 30, 1))
    return [gradient(problem, us) @ _ilqr_step(problem, us)[0] for us in plans]


def descents() -> tuple[list, list[d2c.Solution]]:
    """Textbook iLQR from constant first guesses on the pendulum.

    Returns the share of its first gradient that each search leaves, and their ends, cheapest first.
    """
    options: dict = {"method": "textbook", "tolerance": 1e-10, "jacobians": _CENTRAL}
    left = []
    ends = []
    for torque in range(0, 20, 3):
        guess = np.full((30, 1), float(torque))
        end = d2c.solve(swing(), initial_controls=guess, **options)
        last, first = (np.linalg.norm(gradient(swing(), us)) for us in (end.policy.controls, guess))
        left.append(last / first)
        ends.append(end)
    return left, sorted(ends, key=lambda end: end.cost)


def replanned(trapped: d2c.Solution) -> tuple[float, float]:
    """The cost of an episode that starts on a poor plan, and replans to convergence every 3 steps.

    First with the paper's algorithm, then with our solver.
    """
    problem = swing()
    plan = trapped.policy.controls.copy()
    for t in range(0, problem.horizon, 3):
        rest = problem.tail(t, problem.system.rollout(problem.x0, plan)[t])
        again = d2c.solve(rest, initial_controls=plan[t:], method="paper", feedback="ilqr")
        plan[t:] = again.policy.controls
    printed = problem.total_cost(problem.system.rollout(problem.x0, plan), plan)
    rule = d2c.Replan(every=3, iterations=100)
    return printed, d2c.evaluate(problem, trapped.policy, episodes=1, replan=rule).cost[0]


def hessian_error() -> float:
    """The relative error of the appendix's least-squares Hessian, on the pendulum's speed."""
    step, z = swing().system.step, np.array([1.0, -0.5, 2.0])
    Delta, (i, j) = np.random.default_rng(0).normal(0, 1e-3, (12, 3)), np.triu_indices(3)
    plus, minus, centre = (step(w[..., :2], w[..., 2:])[..., 1] for w in (z + Delta, z - Delta, z))
    products = Delta[:, i] * Delta[:, j] * np.where(i == j, 1, 2)
    known = np.r_[0.981 * np.sin(z[0]), np.zeros(5)]
    found = np.linalg.lstsq(products, plus + minus - 2 * centre)[0]
    return np.abs(found - known).max() / known[0]


def contraction(solution: d2c.Solution) -> float:
    """The factor by which the error in the controls shrank in each of the last iterations."""
    falls = -np.diff([iteration.cost for iteration in solution.history[-6:]])
    return np.sqrt(np.median(falls[1:] / falls[:-1]))


def jacobian_errors() -> list:
    """Relative errors of least squares and of the shortcut, in the paper's swimmer design."""
    system = d2c.task("swimmer6").system
    design = paper_jacobians("swimmer6")
    rng = np.random.default_rng(0)
    x = rng.normal(0, 0.3, (1, system.n_x))
    u = rng.normal(size=(1, system.n_u))
    (truth,) = _CENTRAL.estimate(system, x, u, rng)
    (found,) = design.estimate(system, x, u, rng)
    Delta = design.directions(len(truth), rng) / design.sigma
    shortcut = Delta.T @ Delta @ found / (len(Delta) - 1)
    return [np.linalg.norm(F - truth) / np.linalg.norm(truth) for F in (found, shortcut)]
