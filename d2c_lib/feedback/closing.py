"""From a finished candidate to a policy. An error here costs neither the plan nor its status."""

import warnings
from collections.abc import Callable

import numpy as np

from d2c_lib.checks import Array
from d2c_lib.copies import variant
from d2c_lib.feedback.gains import Law, as_policy, design
from d2c_lib.feedback.stochastic import design_for_noise, limited
from d2c_lib.ilqr.candidate import Candidate
from d2c_lib.ilqr.forward import Plan
from d2c_lib.ilqr.monitor import Stop, Stopped
from d2c_lib.planning.multipliers import PENALTY
from d2c_lib.planning.optimize import optimize
from d2c_lib.planning.options import Options
from d2c_lib.policy import Policy
from d2c_lib.problems.problem import Guess, Problem
from d2c_lib.systems.function import SimulatorError


def close_the_loop(problem: Problem, candidate: Candidate, feedback: str) -> Policy:
    """The plan with gains by the law called `feedback`, or else with the gains that led to it."""
    plan = candidate.plan
    candidate.release(problem.system)  # feedback may go beyond a margin's limits
    laws = [feedback, "robust"] if feedback == "exact" else [feedback]
    for name in [] if candidate.stop.status in ("failed", "interrupted") else laws:
        try:
            # At this penalty, the gains hold the plan to the constraints that bind.
            if (multipliers := candidate.multipliers) and multipliers.penalty != PENALTY.feedback:
                candidate.set_multipliers(multipliers._replace(penalty=PENALTY.feedback))
            model = candidate.model()
            law = design(
                candidate.objective,
                candidate.plan,
                model,
                candidate.estimator,
                name,
                candidate.peak,
            )
            return as_policy(candidate.problem, plan, law, candidate.peak)
        except KeyboardInterrupt:
            candidate.stop = Stop("interrupted")
            break
        except Exception as error:  # the plan is none the worse for it
            instead = 'feedback="robust"' if name == "exact" else "the gains of the last iteration"
            warnings.warn(f"no {name} gain: {error}. Using {instead}", stacklevel=3)
    none = np.zeros((*plan.controls.shape, problem.system.n_dx))
    gains = none if candidate.gains is None else candidate.gains
    law = Law("unfinished", gains, candidate.history[-1].damping)
    return as_policy(candidate.problem, plan, law, candidate.peak)


def adapt_to_noise(
    problem: Problem,
    guess: Guess,
    options: Options,
    candidate: Candidate,
    policy: Policy,
    sigma: float,
) -> Policy:
    """The policy for noise of size `sigma`. The candidate follows its plan, step by step."""

    def replan(low: Array, high: Array, accepts: Callable[[Policy], bool]) -> None:
        other = optimize(limited(problem, low, high), guess, options)
        found = close_the_loop(problem, other, "robust")
        if other.stop.status in ("stopped", "interrupted"):
            candidate.stop = other.stop
            raise Stopped
        if other.stop.finished and other.feasible and accepts(variant(found, limits=policy.limits)):
            candidate.stop = other.stop

    first = policy
    first_stop = candidate.stop
    objective = candidate.objective
    designs = design_for_noise(objective, policy, sigma, candidate.estimator, candidate.rng, replan)
    try:
        for policy in designs:
            if policy is first:  # none of the other searches' plans is in force
                candidate.stop = first_stop
            plan = Plan.of(objective, policy.states, policy.controls)
            candidate.accept(plan, policy.gains, 1.0, 0.0)
    except Stopped:
        if candidate.stop.finished:
            candidate.stop = Stop("stopped")
    except KeyboardInterrupt:
        candidate.stop = Stop("interrupted")
    except SimulatorError as error:  # the plan is none the worse for it
        warnings.warn(f"the design for noise ended early: {error}", stacklevel=3)
    return policy
