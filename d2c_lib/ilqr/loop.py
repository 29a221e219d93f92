"""iLQR (Li and Todorov, 2004), with Jacobians that are estimated from simulator steps.

One iteration, about the plan (x̄, ū):

1. Model. Perturb each (x̄_t, ū_t), by default one entry at a time by 1e-7 of its scale, step the
   simulator, and fit A_t and B_t. The paper calls this LLS-CD: linear least squares, by central
   differences. With the cost's second-order expansion, that is a linear-quadratic model.
2. Backward pass. The Riccati recursion gives the model's best step, δu_t = k_t + K_t δx_t, with a
   box-constrained QP for the control limits, and predicts the reduction in cost. A regularization
   ½λ|δ|², on positions and controls in their scales, keeps the step short.
3. Forward pass. The simulator runs u_t = ū_t + α k_t + K_t (x_t ⊖ x̄_t) for falling lengths α,
   until one earns a sufficient share of the prediction. If none does, λ rises and 2 is repeated.
   With momentum, the first trials also add part of the step before.

λ, which histories call the damping, starts at its natural value: the one at which moving every
position by its scale costs the cost's size. It halves after a good full step, and grows by half
after a short one. That size is how far the cost lies above the least that it could be, and is never
taken as zero. Every tolerance is a share of it.

The loop has converged when the model predicts next to nothing. It also ends when progress has
become slow, or λ has grown until no step is left. The model then decides: if it predicts much for a
step under the natural λ, the run has stalled, and otherwise it has converged.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from d2c_lib.checks import Array
from d2c_lib.ilqr.backward import BackwardPassError, LQModel, Step
from d2c_lib.ilqr.candidate import Candidate
from d2c_lib.ilqr.forward import LINE_SEARCH, Plan, backtracking, line_search, with_momentum
from d2c_lib.ilqr.monitor import Stop
from d2c_lib.ilqr.regularization import (
    FixedRegularization,
    LevenbergMarquardt,
    Regularization,
    natural_regularization,
    regularization_weights,
)


@dataclass(frozen=True)
class StoppingOptions:
    """How a minimum is told from a stall."""

    # Of the tolerance: a predicted reduction this small ends the run at once. That test takes no
    # steps, so it can ask for much more than the test of progress does.
    negligible: float = 1e-3
    # Of the cost's size: while the model predicts this much, a lack of progress is a stall. It is
    # loose because, in a curved valley, the model always predicts more than any step can gain.
    stall_reduction: float = 0.05
    # The window once progress has been slow with reused Jacobians: the run is all but over.
    fresh_window: int = 2


STOPPING = StoppingOptions()


@dataclass(frozen=True)
class Method:
    """What tells the variants of the loop apart."""

    regularization: Callable[[Candidate], Regularization] = LevenbergMarquardt
    alphas: tuple[float, ...] = (1, 0.5, 0.25)  # the step lengths to try, in order
    sufficient: float = 0.1  # the share of the predicted reduction that a step must earn
    window: int = 10  # iterations over which progress is judged, as a plateau may be long
    momentum: bool = False  # whether to try adding part of the step before, as a heavy ball would
    second_order: bool = False  # whether the model has the dynamics' curvature, as in DDP
    # A Jacobian is reused while the plan stays within √tolerance of the scales from where it was
    # measured, and within `reuse_distance`. That slows the last iterations a little, so it is for
    # systems of at least `reuse_from` states and controls, where Jacobians are most of the work.
    reuse_distance: float = 0.03
    reuse_from: float = np.inf
    retries: float = np.inf  # forward passes after the first, in one iteration


METHODS = {
    "ilqr": Method(momentum=True, reuse_from=20),
    "ddp": Method(second_order=True),
    "textbook": Method(FixedRegularization, tuple(0.5 ** np.arange(30)), 1e-4),
    # The paper's Algorithms 1 to 3, mended just enough to run: the line search is entered, its
    # ratio has the right sign, α starts from 1 each time, and μ reaches Q_xx as well.
    "paper": Method(
        partial(FixedRegularization, mu=1e-6), tuple(0.99 ** np.arange(900)), 0.3, window=1
    ),
}


class ILQR:
    """One run of the loop, which improves the plan of a `candidate` in place."""

    def __init__(self, candidate: Candidate, method: Method, tolerance: float) -> None:
        self.candidate = candidate
        self.method = method
        self.tolerance = tolerance
        self.regularization = method.regularization(candidate)
        self._costs = [candidate.plan.cost]  # of the objective, after each step of this run
        self._previous: Plan | None = None
        self._window = method.window
        reuses = len(candidate.problem.scales) >= method.reuse_from
        self._reuse = min(tolerance**0.5, method.reuse_distance) if reuses else 0.0

    def run(self, iterations: float = np.inf, until: Callable[[], bool] | None = None) -> Stop:
        """Iterate until a test is met. The status is "max_iterations" for any run that could go
        on: one that is out of iterations, or for which `until()` is true."""
        for _ in range(int(min(iterations, self.candidate.iterations_left))):
            if stop := self._iterate():
                return stop
            if until and until():
                break
            if stop := self._test_progress():
                return stop
        return Stop("max_iterations")

    def _iterate(self) -> Stop | None:
        """Try to take one step. If none can ever be taken, say why."""
        candidate = self.candidate
        regularization = self.regularization
        plan = candidate.plan
        model = candidate.model(self._reuse)
        retries = 0
        while retries <= self.method.retries:
            try:
                if self.method.second_order and model.curvature is None:
                    # The curvature is weighed by the costates of a first-order pass.
                    model = model.second_order(
                        candidate.objective, plan.states, plan.controls, regularization.diagonal()
                    )
                step = regularization.step(model)
            except BackwardPassError as error:
                if regularization.on_indefinite():
                    continue
                return Stop("failed", error=error)
            if self._is_stationary(model, step):  # reused Jacobians err by less than the tolerance
                return Stop("converged", "model")
            if found := self._forward_pass(step):
                alpha, better = found
                self._previous = plan
                self._costs.append(better.cost)
                damping = regularization.value
                regularization.on_accepted(plan, better, step, alpha)
                candidate.accept(better, step.K, alpha, damping)  # the monitor may end the run here
                return None
            # Reused Jacobians may be to blame, and not λ.
            if not candidate.staleness and not regularization.on_rejected():
                predicted = self._predicted_share()
                stalled = predicted > max(STOPPING.stall_reduction, self.tolerance)
                return Stop("stalled" if stalled else "converged", "line search", predicted)
            candidate.monitor.keep_time()
            if candidate.staleness:
                model = candidate.model()
            retries += 1
        return None  # the iteration is spent, and the next goes on from this λ

    def _forward_pass(self, step: Step) -> tuple[float, Plan] | None:
        """The first trial that earns its share of the predicted reduction: its α and its plan."""
        objective = self.candidate.objective
        plan = self.candidate.plan
        trials = backtracking(plan, step, self.method.alphas, self.method.sufficient)
        if self.method.momentum and self._previous:
            last_gain = (self._previous.cost - plan.cost) / self.candidate.size
            if last_gain < LINE_SEARCH.momentum_below:
                trials = chain(with_momentum(objective, self._previous, plan, step), trials)
        return line_search(objective, plan, step, trials)

    def _is_stationary(self, model: LQModel, step: Step) -> bool:
        """Whether the model predicts next to nothing, even without λ, which could hide a slope."""
        negligible = STOPPING.negligible * self.tolerance * self.candidate.size
        if step.predicted_reduction() > negligible:
            return False
        return _predicted(model, 0 * self.regularization.diagonal()) <= negligible

    def _test_progress(self) -> Stop | None:
        """Why to stop, if the last few steps gained less than the tolerance on average."""
        window = self._window
        if len(self._costs) <= window:
            return None
        gained = self._costs[-window - 1] - self._costs[-1]
        if gained >= window * self.tolerance * self.candidate.size:
            return None
        if self._reuse:  # reused Jacobians may be to blame, so judge a few steps without them
            self._reuse = 0.0
            self._window = STOPPING.fresh_window
            self._costs = self._costs[-1:]
            return None
        # The paper's rule looks at the last step alone, and does not ask the model.
        predicted = self._predicted_share() if window > 1 else 0
        first_damping = self.candidate.history[-window].damping
        last_damping = self.candidate.history[-1].damping
        if predicted > self.tolerance and 0 < last_damping <= first_damping / 2 ** (window - 1):
            return None  # λ made the steps small, and it is halving with each of them
        stalled = predicted > max(STOPPING.stall_reduction, 10 * self.tolerance)
        return Stop("stalled" if stalled else "converged", "progress", predicted)

    def _predicted_share(self) -> float:
        """The predicted reduction for a step as large as the scales, over the cost's size."""
        candidate = self.candidate
        natural = natural_regularization(candidate.problem, candidate.size)
        weights = regularization_weights(candidate.problem, candidate.plan)
        return _predicted(candidate.model(), natural * weights) / candidate.size


def _predicted(model: LQModel, regularization: Array) -> float:
    """The reduction that the model predicts, which is infinite if it has no minimum."""
    try:
        return model.backward(regularization).predicted_reduction()
    except BackwardPassError:
        return np.inf
