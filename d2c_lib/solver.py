"""D2C, decoupled data-based control: find an open-loop plan, then wrap linear feedback around it.

1. Open loop: `planning.optimize` minimises the cost without noise, by iLQR (`ilqr.loop`).
2. Closed loop: `feedback.gains` solves the Riccati recursion about that plan for gains K_t.
   The "ilqr" gain is that of time-varying LQR. The "exact" gain adds the dynamics' curvature, and
   is the slope of the optimal control. The "robust" gain also charges for straying from the plan's
   pose, by as much as does best in a few rollouts with noise the size of the plan's own controls.
3. Only if told of the noise: `feedback.stochastic` runs iLQR on the expected cost, with slopes and
   Jacobians averaged over noisy episodes, and keeps a change only if fresh episodes confirm it.

The policy is u_t = ū_t + K_t (x_t ⊖ x̄_t), where x̄ and ū are the plan's states and controls, and ⊖
is subtraction that knows of angles and quaternions. See Wang, Parunandi, Sharma, Goyal and
Chakravorty, "On the Search for Feedback in Reinforcement Learning".
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from d2c_lib.checks import choice, count, instance, magnitude
from d2c_lib.derivatives.llscd import LLSCD
from d2c_lib.feedback.closing import adapt_to_noise, close_the_loop
from d2c_lib.feedback.gains import LAWS
from d2c_lib.feedback.margin import descend_with_margin, keep_margin
from d2c_lib.feedback.trials import check_noise
from d2c_lib.ilqr.candidate import Candidate
from d2c_lib.ilqr.loop import METHODS
from d2c_lib.ilqr.monitor import Callback, Iteration, Monitor
from d2c_lib.machine import one_blas_thread
from d2c_lib.planning.initial_guess import paper_guess
from d2c_lib.planning.messages import describe
from d2c_lib.planning.optimize import choose_stages, optimize
from d2c_lib.planning.options import Options, check_size
from d2c_lib.planning.stages import descend, polish
from d2c_lib.policy import Policy, bounded
from d2c_lib.problems.problem import Problem


@dataclass(frozen=True)
class Solution:
    """What `solve` found.

    Attributes:
        policy: the best plan, with its feedback.
        cost: of that plan, without noise, and without any penalty for the constraints.
        terminal_error: likewise.
        status: why the search ended: "converged", "max_iterations", "stalled", "failed",
            "infeasible", "stopped" (by the callback) or "interrupted" (by Ctrl-C). "Converged"
            speaks of a local minimum, which need not be at the goal. "Infeasible" is local too,
            and its message names the constraint and the step.
        message: the same in words. It says so if the plan ends far from the cost's goal or leaves
            feedback no room, and names the likely cause and what to try.
        seconds: of the whole solve, feedback included.
        steps: of the simulator, likewise.
        history: one `Iteration` for the first guess, then one for each step taken. Of several
            starts, it follows the best. Its cost may rise while constraints are violated.
        violation: the largest of any constraint along the plan, x0 included; 0 if there are none.
    """

    policy: Policy
    cost: float
    terminal_error: float
    status: str
    message: str
    seconds: float
    steps: int
    history: list[Iteration] = field(repr=False)
    violation: float = 0.0

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


def solve(
    problem: Problem,
    seed: int = 0,
    *,
    initial_controls: ArrayLike | Policy | None = None,
    tolerance: float = 1e-3,
    max_iterations: int = 300,
    feedback: str = "robust",
    method: str = "ilqr",
    jacobians: LLSCD | None = None,
    margin: bool = True,
    callback: Callback | None = None,
    starts: int = 1,
    noise: float = 0.0,
    sigma: float | None = None,
    bound: float | None = None,
) -> Solution:
    """Solve `problem` from simulator steps alone. The best plan survives a failure or Ctrl-C.

    Args:
        seed: for the noise in first guesses, and for random sampling designs.
        initial_controls: the first guess: controls (T, n_u), one control (n_u,) to keep up, or a
            `Policy`, which is run with its feedback. By default it is the problem's `guess` or,
            if there is none, doing nothing, or LQR feedback that holds the start if the system
            would fall. If a given guess stalls or ends on a kink, those are tried too.
        tolerance: stop when the last ten iterations lowered the cost by less than this share of
            its size, on average, and the local model agrees that little is left; or when that
            model expects a thousand times less. The size of a sum of squares is its value. That of
            another cost is how far it could fall if each state and control were free to move by
            itself, so a constant changes nothing.
        max_iterations: stop after this many steps, from each start.
        feedback: "robust", "ilqr" or "exact"; see `design_feedback`.
        method: "ilqr" has Levenberg-Marquardt regularization and momentum. "ddp" has that
            regularization and second derivatives. Both smooth over a kink that stalls them.
            "textbook" only backtracks. "paper" is the paper's algorithm, with its random guess.
        jacobians: how to sample. By default, the cheapest design that suits the simulator, or
            Gaussian central differences for the paper's algorithm.
        margin: if the plan makes the simulator blow up under noise as large as its own controls,
            limit them to three times their RMS, for at most 15% more cost. Feedback may go half as
            far again. Only "ilqr" does this, and `history` rises where it does.
        callback: called as `callback(iteration, states, controls)` after each step. Return True
            to stop.
        starts: search from this many unlike first guesses, the usual one among them, and keep the
            best plan. The worse half of the others is dropped every few iterations.
        noise: go on from the best noiseless plan, and lower the expected cost under this much
            noise on each control. As in `evaluate`, it is a share of that plan's largest control.
            The plan's own cost then rises, and so does `history`. With constraints, the expected
            cost includes a penalty on violations, and the plan itself still meets them.
        sigma: that noise's standard deviation in the control's own units, in place of `noise`.
        bound: the largest control that the policy may ask for. Noise comes on top.
    """
    instance("problem", problem, Problem)
    choice("feedback", feedback, LAWS)
    check_noise(noise, sigma)
    asked = problem if bound is None else problem.within(magnitude("bound", bound, zero=False))
    variant = METHODS[choice("method", method, METHODS)]
    check_size(problem, variant.second_order or feedback == "exact", count("starts", starts))
    guess = problem.checked_guess("initial_controls", initial_controls)
    guess = problem.guess if guess is None else guess
    if method == "paper":
        guess = paper_guess if guess is None else guess
        jacobians = jacobians or LLSCD("gaussian", 1e-5, central=True)

    # The margin is tested twice: on the first rough plan, which saves work, and on the last.
    margin = margin and method == "ilqr"
    stages = choose_stages(problem, guess, method, descend_with_margin if margin else descend)
    if margin:
        stages.append(keep_margin)
    if feedback == "exact":
        stages.append(polish)
    monitor = Monitor(problem.system, count("max_iterations", max_iterations, least=0), callback)
    options = Options(
        stages,
        variant,
        magnitude("tolerance", tolerance),
        monitor,
        count("seed", seed, least=0),
        None if jacobians is None else instance("jacobians", jacobians, LLSCD),
        starts,
    )

    with one_blas_thread():  # the simulator needs the cores
        candidate = optimize(problem, guess, options)
        policy = close_the_loop(problem, candidate, feedback)

        beyond_bound = (asked.system.clip(policy.controls) != policy.controls).any()
        if beyond_bound and not candidate.stop.error:
            candidate = _go_on_within(asked, policy, candidate, options)
            policy = close_the_loop(problem, candidate, feedback)
        policy = bounded(policy, asked.system.limits)

        sigma = sigma or noise * float(np.abs(policy.controls).max())
        if sigma and candidate.stop.finished:  # not if it was stopped, failed or is infeasible
            # This keeps the policy's limits, and moves the candidate to the new plan.
            policy = adapt_to_noise(problem, guess, options, candidate, policy, sigma)
        status, message = describe(candidate, tolerance)

    # If the user's cost or constraint ended the run by raising an error, it may do so again.
    forgiven = (Exception,) if candidate.stop.error else ()
    error = violation = np.nan
    with suppress(*forgiven):
        error = float(problem.terminal_error(policy.states[-1]))
    with suppress(*forgiven):
        violation = problem.violation(policy.states, policy.controls)
    seconds, steps = monitor.spent()
    return Solution(
        policy, candidate.cost, error, status, message, seconds, steps, candidate.history, violation
    )


def _go_on_within(
    problem: Problem, policy: Policy, first: Candidate, options: Options
) -> Candidate:
    """The plan cut to the tighter limits of `problem`, and improved unless the user has stopped."""
    finished = first.stop.finished
    candidate = optimize(problem, policy, options if finished else replace(options, stages=()))
    candidate.history[:0] = first.history
    candidate.stop = candidate.stop if finished else first.stop
    return candidate
