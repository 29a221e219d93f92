"""All that the solver knows of a simulator."""

import inspect
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from d2c_lib.checks import Array, control_limits, count, instance, magnitude, rows, shaped
from d2c_lib.systems.space import StateSpace


@dataclass(frozen=True)
class MotionOptions:
    """What counts as a fast motion."""

    # Of the horizon: a joint is fast if it covers its scale in this time.
    duration: float = 0.1


MOTION = MotionOptions()


def cores() -> int:
    """The cores that this process may use, which in a cluster job are fewer than the node's."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def thread_count(threads: int | None) -> int:
    """`threads` if given, else the variable D2C_THREADS, else the cores this process may use."""
    if threads is not None:
        return count("threads", threads)
    if text := os.environ.get("D2C_THREADS"):
        return count("D2C_THREADS", int(text) if text.isdecimal() else text)
    return cores()


class System(ABC):
    """A simulator x⁺ = f(x, u) that can be stepped from any state.

    A subclass calls `__init__` with its `StateSpace`, and writes `_step(x, u)`. For x⁺ = f(t, x, u)
    it sets `time_varying`, and writes `_step(x, u, t)`, where t (N,) is each row's step.

    Attributes:
        space: the `StateSpace`.
        n_x: the size of a state.
        n_dx: the size of a difference of states.
        n_u: the size of a control.
        limits: (low, high), each (n_u,), infinite where a control is unlimited.
        dt: the seconds that one step covers, or 1 if the simulator does not say.
        positions: how many leading entries of a difference the regularization restrains.
        time_varying: whether a step depends on t.
        threads: how many rows are stepped at once.
        cores: how many threads the solver may use for its own algebra.
        steps: the steps taken so far, one for each row.
        failure: why the latest step that failed did so, in the simulator's own words. It is empty
            if the numbers merely blew up. Error messages quote it, and `_step` may set it.
    """

    failure = ""
    time_varying = False
    _elapsed = 0  # the step that this view calls t = 0

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass may write `step(x, u)` itself, without the t that the solver passes."""
        super().__init_subclass__(**options)
        step = cls.step
        if "t" not in inspect.signature(step).parameters:
            cls.step = lambda self, x, u, t=0: step(self, x, u)  # type: ignore[method-assign]

    def __init__(self, space: StateSpace, n_u: int, limits: Any = None, dt: float = 1.0) -> None:
        self.space = instance("space", space, StateSpace)
        self.n_x, self.n_dx, self.n_u = space.size, space.tangent_size, count("n_u", n_u)
        self.limits = control_limits(limits, self.n_u)
        self.dt = magnitude("dt", dt, zero=False)
        self.positions = self.n_dx
        self.threads, self.cores = 1, thread_count(None)
        self._tally = [0]  # a list, so that views made by `within` count into it too

    @property
    def steps(self) -> int:
        return self._tally[0]

    def within(self, peak: float | Array) -> Self:
        """A view of this simulator whose controls also stay within ±peak, where they can."""
        view = self._view()
        low, high = self.limits
        possible = (low < peak) & (high > -peak)
        view.limits = tuple(np.where(possible, np.clip(self.limits, -peak, peak), self.limits))
        return view

    def after(self, t: int) -> Self:
        """A view of this simulator whose step 0 is step t."""
        if not self.time_varying:
            return self
        view = self._view()
        view._elapsed += t
        return view

    def _view(self) -> Self:
        view = object.__new__(type(self))
        vars(view).update(vars(self))
        return view

    @property
    def limited(self) -> bool:
        low, high = self.limits
        return max(low.tolist()) > -np.inf or min(high.tolist()) < np.inf

    def scales(self, horizon: int) -> Array:
        """How large a change in each state is in a plan of this many steps, (n_dx,).

        The solver measures those that are NaN, which here is all but rotations.
        """
        known = np.full(self.n_x, np.nan)
        known[[*self.space.angles, *(q + i for q in self.space.quaternions for i in range(4))]] = 1
        return self.space.plain(known)

    def episodes_at_once(self, horizon: int) -> int:
        """How many episodes of `closed_loop` take no longer than one."""
        return 1

    @property
    def _idle(self) -> Array:
        """Doing nothing: the control (n_u,) within the limits that is nearest to zero."""
        return self.clip(np.zeros(self.n_u))

    def slack_control(self, x: Array) -> Array:
        """The control (n_u,) under which the actuators push least at x: zero, but for servos."""
        return self._idle

    def control_name(self, i: int) -> str:
        """What messages call the control with this index."""
        return f"control {i}"

    def difference(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The change x ⊖ y from state y to state x, (..., n_dx): see `StateSpace`."""
        return self.space.difference(x, y)

    def add(self, x: ArrayLike, dx: ArrayLike) -> Array:
        """The state x ⊕ dx that a change dx makes of x, (..., n_x)."""
        return self.space.add(x, dx)

    def clip(self, u: Array) -> Array:
        """The controls (..., n_u) that the actuators can deliver."""
        return np.clip(u, *self.limits) if self.limited else u

    def step(self, x: ArrayLike, u: ArrayLike, t: ArrayLike = 0) -> Array:
        """The next state: (..., n_x), (..., n_u) -> (..., n_x). A row that diverges is NaN.

        t is the index of the step: one for all rows, or (...).
        """
        xs, us = rows("x", x, self.n_x), self.clip(rows("u", u, self.n_u))
        if xs.shape[:-1] != us.shape[:-1]:
            try:
                lead = np.broadcast_shapes(xs.shape[:-1], us.shape[:-1])
            except ValueError:
                raise ValueError(
                    f"x and u must have the same number of rows, not shapes {xs.shape}, {us.shape}"
                ) from None
            xs, us = np.broadcast_to(xs, (*lead, self.n_x)), np.broadcast_to(us, (*lead, self.n_u))
        if self.time_varying:
            if np.asarray(t).dtype.kind not in "iu":
                raise ValueError(f"t must be the index of a step, not {t!r:.60}")
            t = np.broadcast_to(t, xs.shape[:-1]).ravel()
        flat_x = xs.reshape(-1, self.n_x)
        with np.errstate(all="ignore"):
            x_next = self._counted_step(flat_x, us.reshape(-1, self.n_u), t)
        if getattr(x_next, "shape", None) != flat_x.shape:
            raise ValueError(
                f"{type(self).__name__}._step must return an array of shape {flat_x.shape}, "
                f"not {getattr(x_next, 'shape', type(x_next).__name__)}"
            )
        return x_next.reshape(xs.shape)

    def _counted_step(self, x: Array, u: Array, t: Any) -> Array:
        """`step` without its checks, for rows (N, n_x) and (N, n_u) that are within the limits."""
        self._tally[0] += len(x)
        if self.time_varying:
            return self._step(x, u, np.full(len(x), t + self._elapsed))  # type: ignore[call-arg]
        return self._step(x, u)

    @abstractmethod
    def _step(self, x: Array, u: Array) -> Array:
        """(N, n_x), (N, n_u) -> a new (N, n_x), with NaN for rows that diverge or came in NaN.

        The controls are already within the limits. It must leave x and u as they are.
        """

    def rollout(self, x0: ArrayLike, controls: ArrayLike) -> Array:
        """The states (T+1, n_x) under open-loop controls (T, n_u); NaN once they diverge."""
        us = shaped("controls", controls, (len(np.atleast_1d(controls)), self.n_u))
        return self.closed_loop(shaped("x0", x0, (self.n_x,)), us[None])[0][0]

    def closed_loop(
        self, x0: Array, controls: Array, states: Array | None = None, gains: Array | None = None
    ) -> tuple[Array, Array]:
        """Run N episodes of u = controls[i, t] + gains[t] (x ⊖ states[t]), within the limits.

        Shapes: x0 ([N,] n_x), controls (N, T, n_u), states (T+1, n_x), gains (T, n_u, n_dx).
        Returns the states (N, T+1, n_x) and the controls (N, T, n_u) that were applied.
        """
        episodes, horizon, _ = controls.shape
        xs = np.empty((episodes, horizon + 1, self.n_x))
        xs[:, 0] = x0
        us = controls.astype(float)
        low, high = self.limits
        limited = self.limited
        flat = not (self.space.quaternions or self.space.angles)
        difference = np.subtract if flat else self.difference
        # The first step checks the shapes, which takes longer than a small system's step does.
        later_step = self._counted_step if type(self).step is System.step else self.step
        with np.errstate(all="ignore"):
            for t in range(horizon):
                x = xs[:, t]
                u = us[:, t]
                if gains is not None and states is not None:
                    # Not BLAS, whose rounding may depend on how many episodes run together.
                    u += np.einsum("ij,nj->ni", gains[t], difference(x, states[t]))
                if limited:
                    np.minimum(np.maximum(u, low), high, out=u)
                xs[:, t + 1] = later_step(x, u, t) if t else self.step(x, u, 0)
        return xs, us
