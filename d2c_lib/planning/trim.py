"""Trim: the control that holds a state still, and the nearest equilibrium.

Both minimise the drift f(x, u) ⊖ x by the Gauss-Newton method: Nocedal and Wright, Numerical
Optimization, section 10.3.
"""

from dataclasses import dataclass

import numpy as np

from d2c_lib.checks import Array
from d2c_lib.derivatives.llscd import LLSCD
from d2c_lib.problems.differences import DIFFERENCES
from d2c_lib.problems.problem import Problem
from d2c_lib.systems.base import System


@dataclass(frozen=True)
class TrimOptions:
    """Widths of differences are shares of half of each control's range."""

    # The narrowest: well above rounding.
    least_width: float = 1e-5
    # Iterations at that width, where the method converges quickly if at all.
    newton_iterations: int = 6
    # Iterations that start at full width: enough to narrow it, with setbacks.
    bisection_iterations: int = 80
    # Their longest step, in widths: it keeps the answer within the next, narrower differences.
    stride: float = 0.4
    # The factor on a width after a step, unless the answer may lie beyond it.
    narrowing: float = 0.7
    # Of the first drift: what counts as an equilibrium.
    equilibrium_drift: float = 1e-3


TRIM = TrimOptions()


def middle(system: System) -> Array:
    """The middle of each control's range, or else the nearest to zero."""
    low, high = np.where(np.isfinite(system.limits).all(axis=0), system.limits, 0)
    return system.clip((low + high) / 2)


def _drift(problem: Problem, x: Array, u: Array) -> Array:
    """How far one step moves x under u (..., m), in scales: (..., n)."""
    system = problem.system
    return system.difference(system.step(x, u), x) / problem.scales[: system.n_dx]


def trim_control(problem: Problem, x: Array) -> Array:
    """The control (m,) that keeps x most nearly still.

    Narrow differences find it from the slack control. If the system does not know that, a saturated
    servo gives them no slope. So a second try starts with differences as wide as the control's
    range and narrows them, which is bisection.
    """
    best = problem.system.slack_control(x)
    newton = (best, TRIM.least_width, np.inf, TRIM.newton_iterations)
    bisection = (middle(problem.system), 1.0, TRIM.stride, TRIM.bisection_iterations)
    for attempt in newton, bisection:
        least = np.linalg.norm(_drift(problem, x, best))
        if least > DIFFERENCES.coarse_rounding:
            u = _gauss_newton(problem, x, *attempt)
            if np.linalg.norm(_drift(problem, x, u)) < 0.99 * least:
                best = u
    return best


def _gauss_newton(
    problem: Problem, x: Array, u: Array, first_width: float, stride: float, iterations: int
) -> Array:
    system = problem.system
    low, high = system.limits
    unit = np.where(np.isfinite(high - low), (high - low) / 2, problem.scales[system.n_dx :])
    width = np.full(len(u), first_width)
    last_step = np.zeros(len(u))
    for _ in range(iterations):
        up = system.clip(u + np.diag(width * unit))
        down = system.clip(u - np.diag(width * unit))
        B = (_drift(problem, x, up) - _drift(problem, x, down)).T * unit / np.diag(up - down)
        drift = _drift(problem, x, u)
        if not (np.isfinite(B).all() and np.isfinite(drift).all()):
            width /= 2
            continue

        step = np.linalg.lstsq(B, drift, rcond=1e-6)[0]
        no_slope = ~B.any(axis=0)
        if np.abs(step).max() < DIFFERENCES.sigma and (width[no_slope] == first_width).all():
            break
        pressing_on = (step * last_step > 0) & (np.abs(step) > stride * width)
        last_step = step.clip(-stride * width, stride * width)
        u = system.clip(u - unit * last_step)
        width[~(no_slope | pressing_on)] *= TRIM.narrowing
        width = width.clip(TRIM.least_width)
    return u


def nearest_equilibrium(problem: Problem, estimator: LLSCD) -> tuple[Array, Array]:
    """An equilibrium (x, u) near the start or, if there is none, the start as best it can be held.

    A leaning pole cannot be held as it is, and feedback that tries would drive the cart away.
    """
    system = problem.system
    scales = problem.scales
    n = system.n_dx
    x = problem.x0
    u = trim = trim_control(problem, x)
    first_drift = float(np.linalg.norm(_drift(problem, x, u)))
    enough = max(TRIM.equilibrium_drift * first_drift, DIFFERENCES.sigma)
    for _ in range(TRIM.newton_iterations):
        drift = _drift(problem, x, u)
        if np.linalg.norm(drift) <= enough:
            moved = np.abs(system.difference(x, problem.x0) / scales[:n])
            if moved[: system.positions].max() <= 1:
                return x, u
            break
        F = estimator.estimate(system, x[None], u[None], np.random.default_rng(0))[0]
        slopes = (F - np.eye(len(scales), n)).T * scales / scales[:n, None]
        if not (np.isfinite(slopes).all() and np.isfinite(drift).all()):
            break
        dz = -scales * np.linalg.lstsq(slopes, drift, rcond=1e-6)[0]  # the shortest step
        x = system.add(x, dz[:n])
        u = system.clip(u + dz[n:])
    return problem.x0, trim
