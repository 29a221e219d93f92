"""PPO, DDPG, TD3 and SAC from Stable-Baselines3, trained on a `Problem`.

Time is CPU time on one thread. Checks of the policy are left out of both time and steps.
"""

import json
import os
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from d2c_lib import Problem
from d2c_lib.checks import Array, choice, count, instance, magnitude
from d2c_lib.experiments.actors import (
    Actor,
    PatchScaling,
    Scaling,
    layer_arrays,
    read_arrays,
    read_layers,
)
from d2c_lib.experiments.episodes import Episodes, Reward, action_bounds, unconstrained
from d2c_lib.experiments.settings import Settings
from d2c_lib.files import PathLike, atomic_write, check_writable, reading
from d2c_lib.machine import one_blas_thread

__all__ = ["Check", "Settings", "Training", "train"]

IMPROVEMENT = 0.01  # a smaller fall in the best cost is not progress
NOISY_STEPS = 16_000  # about, in each check of a policy that is trained under noise
LEAST_SCALE = 0.25  # of a state: random controls hardly move a swimmer's centre
CHECKS = 40  # in a run, unless `check_every` says otherwise
CHECKPOINT_FORMAT = 2
ANOTHER_RUN = "{} is the checkpoint of another run or problem; choose another file"


class Check(NamedTuple):
    """The policy without exploration, part of the way through training. Means over episodes."""

    steps: int
    seconds: float
    cost: float
    terminal_error: float
    success: float  # NaN if the problem has no test of success


@dataclass(frozen=True)
class Training:
    actor: Actor  # the best that any check saw, which is often not the last
    curve: list[Check]
    best: Check
    settled: Check  # the last check that made progress
    converged: bool  # if not, training ran into a cap
    parameters: int  # trained, in the actor and the critics


def train(
    problem: Problem,
    method: str,
    bounds: Any = None,
    *,
    steps: int | None = None,
    seconds: float | None = None,
    patience: int | None = None,
    check_every: int | None = None,
    settings: Settings | None = None,
    sigma: float = 0.0,
    state_noise: float = 0.0,
    seed: int = 0,
    callback: Callable[[Check], object] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float = 600.0,
) -> Training:
    """Train "ppo", "ddpg", "td3" or "sac" up to a cap of simulator `steps` or CPU `seconds`.

    Exploration, and the learning rate if it decays, are paced to end with the nearer cap. PPO
    finishes the batch that it has begun. Only a run that `steps` paces is the same each time.
    The global random generators are left as they were. The problem's constraints are ignored, with
    a warning.

    Args:
        bounds: (low, high) for the controls. By default, the system's limits.
        patience: stop sooner, as converged, when the best policy succeeds in most episodes and its
            cost has not fallen by 1% in this many steps.
        check_every: the steps between checks of the policy. By default there are 40 checks.
        settings: by default, `Settings.suited_to(problem, method)`. `Settings()` is the paper's.
        sigma: the standard deviation of noise added to each control.
        state_noise: likewise, added to each next state.
        callback: called with each `Check`. Return True to stop.
        checkpoint: a file in which training is saved every `checkpoint_every` CPU seconds and at
            the end. If it exists, training goes on from it, unless it is another run's.
    """
    from d2c_lib.experiments.learners import ALGORITHMS, Learner  # needs torch

    choice("method", method, ALGORITHMS)
    unconstrained(instance("problem", problem, Problem))
    if steps is None and seconds is None:
        raise ValueError("training needs a cap: give steps, seconds or both")
    most_steps = np.inf if steps is None else count("steps", steps)
    most_seconds = np.inf if seconds is None else magnitude("seconds", seconds, zero=False)
    if check_every is not None:
        count("check_every", check_every)
    settings = instance("settings", settings or Settings.suited_to(problem, method), Settings)
    noise = magnitude("sigma", sigma), magnitude("state_noise", state_noise)
    scaling, spent = _scaling(problem, bounds, settings, count("seed", seed, least=0))

    limits = scaling.low.tolist(), scaling.high.tolist()
    facts = problem.name, problem.horizon, problem.x0.tolist(), limits, method, noise, seed
    label = json.dumps([*facts, asdict(settings)], default=float)
    saved = _open_checkpoint(checkpoint, label) if checkpoint else None
    curve = [Check(int(row[0]), *row[1:]) for row in saved["curve"].tolist()] if saved else []
    fresh = seed + 1_000_003 * len(curve)  # a resumed run must not meet the same numbers again
    rng = np.random.default_rng([fresh, 4])
    episodes = Episodes(scaling, settings.episodes, settings.hold, settings.reward, rng, *noise)
    learner = Learner(method, episodes, settings, most_steps, fresh % 2**32)
    actor = learner.actor()
    if saved:
        learner.restore(saved)
        actor = replace(actor, weights=read_layers(saved, "W"), biases=read_layers(saved, "b"))
        if not _same_problem(saved, actor, noise, seed):
            raise ValueError(ANOTHER_RUN.format(checkpoint))
        saved.clear()
    else:
        curve.append(Check(0, 0.0, *_check(actor, noise, seed)))

    # The steps between looks at the clock: a few rounds of decisions.
    stride = settings.hold * (300 if settings.episodes == 1 else 10 * settings.episodes)
    used, elapsed = max(curve[-1].steps - spent, 0), curve[-1].seconds
    written, stopped = elapsed, False
    while True:
        best, settled, converged = _judged(curve, patience)
        began = learner.progress = max(used / most_steps, elapsed / most_seconds)
        finished = began >= 1 or converged or stopped
        if checkpoint and elapsed > written and (finished or elapsed - written >= checkpoint_every):
            _write_checkpoint(checkpoint, actor, label=label, curve=curve, **learner.state())
            written = elapsed
        if finished:
            return Training(actor, curve, best, settled, converged, learner.size)

        due = min(used + check_every, most_steps) if check_every else most_steps
        until = 1 if check_every else min(began + 1 / CHECKS, 1)
        while used < due and learner.progress < until:
            start, before = time.process_time(), problem.system.steps
            with one_blas_thread():
                learner.learn(min(due - used, stride))
            elapsed += time.process_time() - start
            used += problem.system.steps - before
            learner.progress = max(used / most_steps, elapsed / most_seconds)
        latest = learner.actor()
        curve.append(Check(spent + used, elapsed, *_check(latest, noise, seed)))
        actor = latest if curve[-1].cost < best.cost else actor
        answer = callback(curve[-1]) if callback else None
        stopped = answer is True or answer is np.True_


def _judged(curve: list[Check], patience: int | None) -> tuple[Check, Check, bool]:
    """The best check, the last that made progress, and whether training has converged."""
    best, settled = min(curve, key=lambda check: check.cost), curve[0]
    for check in curve:
        if check.cost < (1 - IMPROVEMENT) * settled.cost:
            settled = check
    waited = bool(patience and curve[-1].steps - settled.steps >= patience)
    return best, settled, waited and not best.success <= 0.5


def _check(actor: Actor, noise: tuple[float, float], seed: int) -> list[float]:
    """Cost, terminal error and rate of success. Every check meets the same noise."""
    problem, rng = actor.scaling.problem, np.random.default_rng([seed, 2])
    n = int(np.clip(NOISY_STEPS // problem.horizon, 8, 256)) if any(noise) else 1
    xs, us = _paths(Episodes(actor.scaling, n, actor.hold, Reward(), rng, *noise), actor.decide)
    ends = xs[:, -1]
    success = problem.success(ends) if problem.success else np.nan
    scores = problem.total_cost(xs, us), problem.terminal_error(ends), success
    return [float(np.mean(score)) for score in scores]


def _paths(episodes: Episodes, policy: Callable[[int, Array], Array]) -> tuple[Array, Array]:
    """States (n, T+1, n_x) and controls (n, T, n_u)."""
    xs, us = [], []
    with one_blas_thread(), np.errstate(all="ignore"):
        while episodes.t < episodes.problem.horizon:
            u = episodes.problem.system.clip(policy(episodes.t, episodes.x))
            xs.append(episodes.advance(u)[1])
            us += [u] * len(xs[-1])
    return np.concatenate([*xs, episodes.x[None]]).swapaxes(0, 1), np.stack(us, axis=1)


def _scaling(problem: Problem, bounds: Any, settings: Settings, seed: int) -> tuple[Scaling, int]:
    """Each state's scale is how far random actions move it. Also, the steps spent finding out."""
    system, rng, n = problem.system, np.random.default_rng([seed, 3]), 4
    low, high = action_bounds(problem, bounds)
    if not all(0 <= angle < system.n_dx for angle in settings.angles):
        raise ValueError(f"angles must be among the {system.n_dx} states, not {settings.angles}")
    plain = Scaling(problem, np.ones(system.n_dx), low, high)
    episodes = Episodes(plain, n, 1, Reward(), rng)
    xs, _ = _paths(episodes, lambda t, x: plain.control(rng.uniform(-1, 1, (n, system.n_u))))
    # A quantile, as an episode on its way to diverging would swamp a mean.
    spread = np.nanquantile(np.abs(system.difference(xs, problem.x0)), 0.9, axis=(0, 1))
    scale = np.maximum(spread, LEAST_SCALE)
    spent = n * problem.horizon
    if settings.patches:  # which must all look alike
        return PatchScaling(problem, np.full_like(scale, scale.mean()), low, high), spent
    return replace(plain, state_scale=scale, angles=tuple(settings.angles)), spent


def _probe(problem: Problem, xs: Array, us: Array) -> Array:
    """The next state, the two costs and the error at each step of some paths: (n, T, n_x + 3)."""
    t, x, following = np.arange(problem.horizon), xs[:, :-1], xs[:, 1:]
    costs = problem.stage_cost(t, x, us), problem.terminal_cost(following)
    return np.dstack([problem.system.step(x, us, t), *costs, problem.terminal_error(following)])


def _same_problem(saved: dict, best: Actor, noise: tuple[float, float], seed: int) -> bool:
    """Functions cannot be compared, so ask whether the dynamics and cost answer as they did.

    Single steps do not magnify another processor's rounding, as a whole episode would.
    """
    if saved["format"] == 1:  # It has no probe, but its best actor must still cost what it did.
        return np.allclose(_check(best, noise, seed)[0], saved["curve"][:, 2].min(), 0.01, 0)
    now = _probe(best.scaling.problem, saved["xs"], saved["us"])
    return np.allclose(now, saved["probe"], 1e-6, 1e-12, equal_nan=True)


def _write_checkpoint(path: PathLike, best: Actor, **arrays: Any) -> None:
    # Episodes that range from the best policy's own to random ones, for `_same_problem`.
    scaling, rng = best.scaling, np.random.default_rng(0)
    spread = np.outer([0, 0.1, 0.3, 1], scaling.high - scaling.low)
    xs, us = _paths(
        Episodes(scaling, len(spread), best.hold, Reward(), rng),
        lambda t, x: rng.normal(best.decide(t, x), spread).clip(scaling.low, scaling.high),
    )
    arrays |= {"xs": xs, "us": us, "probe": _probe(scaling.problem, xs, us)}
    with atomic_write(path) as file:
        np.savez(file, format=CHECKPOINT_FORMAT, **arrays, **layer_arrays(best))


def _open_checkpoint(path: PathLike, label: str) -> dict[str, np.ndarray] | None:
    if not os.path.exists(check_writable(path)):
        return None
    with reading(path, "a checkpoint"):
        saved = read_arrays(path)
        found = saved["format"].item(), saved["label"].item()
    if found not in ((1, label), (CHECKPOINT_FORMAT, label)):
        raise ValueError(ANOTHER_RUN.format(path))
    return saved
