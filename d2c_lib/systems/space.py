"""The difference x ⊖ y and the sum x ⊕ δ of states that may hold unit quaternions.

A quaternion takes four entries of a state and three of a tangent vector: a rotation vector in the
body's frame, as in MuJoCo. Every other entry, hinge angles included, is a plain number.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray

from d2c_lib.checks import Array, rows

Indices = NDArray[np.int64]


@njit(cache=True, error_model="numpy")
def subtract_row(x: Array, y: Array, quaternions: Indices, out: Array) -> None:
    """out = x ⊖ y, for one state."""
    i = 0
    for k in range(len(quaternions)):
        q = quaternions[k]
        for j in range(i, q):
            out[j - k] = x[j] - y[j]
        a, b, c, d = y[q], -y[q + 1], -y[q + 2], -y[q + 3]
        e, f, g, h = x[q], x[q + 1], x[q + 2], x[q + 3]
        w = a * e - b * f - c * g - d * h
        v1 = (a * f + b * e) + (c * h - d * g)
        v2 = (a * g + c * e) + (d * f - b * h)
        v3 = (a * h + d * e) + (b * g - c * f)
        sine = math.sqrt(v1 * v1 + v2 * v2 + v3 * v3)
        # q and -q are one rotation: go the short way round.
        scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine, w) if sine > 0 else 0.0
        out[q - k], out[q - k + 1], out[q - k + 2] = scale * v1, scale * v2, scale * v3
        i = q + 4
    for j in range(i, len(x)):
        out[j - len(quaternions)] = x[j] - y[j]


@njit(cache=True)
def _subtract(x: Array, y: Array, quaternions: Indices, out: Array) -> None:
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            subtract_row(x[i, j], y[i, j], quaternions, out[i, j])


@njit(cache=True, error_model="numpy")
def _add(x: Array, dx: Array, quaternions: Indices, out: Array) -> None:
    for r in range(out.shape[0]):
        for s in range(out.shape[1]):
            i = 0
            for k in range(len(quaternions)):
                q = quaternions[k]
                for j in range(i, q):
                    out[r, s, j] = x[r, s, j] + dx[r, s, j - k]
                a, b, c, d = x[r, s, q], x[r, s, q + 1], x[r, s, q + 2], x[r, s, q + 3]
                f, g, h = dx[r, s, q - k], dx[r, s, q - k + 1], dx[r, s, q - k + 2]
                angle = math.sqrt(f * f + g * g + h * h)
                e, scale = 1.0, 0.0
                if angle != 0:
                    e, scale = math.cos(angle / 2), math.sin(angle / 2) / angle
                f, g, h = scale * f, scale * g, scale * h
                out[r, s, q] = a * e - b * f - c * g - d * h
                out[r, s, q + 1] = a * f + b * e + c * h - d * g
                out[r, s, q + 2] = a * g + c * e + d * f - b * h
                out[r, s, q + 3] = a * h + d * e + b * g - c * f
                i = q + 4
            for j in range(i, out.shape[2]):
                out[r, s, j] = x[r, s, j] + dx[r, s, j - len(quaternions)]


@dataclass(frozen=True)
class StateSpace:
    """States of `size` numbers, with a unit quaternion starting at each index in `quaternions`."""

    size: int
    quaternions: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if (np.diff([-4, *self.quaternions, self.size]) < 4).any():
            raise ValueError(
                f"quaternions at {self.quaternions} do not fit, in order, in a state of {self.size}"
            )

    @property
    def tangent_size(self) -> int:
        return self.size - len(self.quaternions)

    @cached_property
    def indices(self) -> Indices:
        return np.array(self.quaternions, dtype=np.int64)

    def difference(self, x: ArrayLike, y: ArrayLike) -> Array:
        """x ⊖ y: (..., size), (..., size) -> (..., tangent size). Leading axes broadcast."""
        a, b = rows("x", x, self.size), rows("y", y, self.size)
        return self._apply(_subtract, a, b, self.tangent_size) if self.quaternions else a - b

    def add(self, x: ArrayLike, dx: ArrayLike) -> Array:
        """x ⊕ dx: (..., size), (..., tangent size) -> (..., size). Leading axes broadcast."""
        a, b = rows("x", x, self.size), rows("dx", dx, self.tangent_size)
        return self._apply(_add, a, b, self.size) if self.quaternions else a + b

    def normalised(self, name: str, x: Array) -> Array:
        """A copy of x (..., size) whose quaternions have unit length."""
        x = x.copy()
        for q in self.quaternions:
            norm = np.linalg.norm(x[..., q : q + 4], axis=-1, keepdims=True)
            if (norm < 1e-8).any():
                raise ValueError(f"{name}[{q}:{q + 4}] must be a quaternion, such as (1, 0, 0, 0)")
            x[..., q : q + 4] /= norm
        return x

    def _apply(self, kernel: Callable[..., None], a: Array, b: Array, size: int) -> Array:
        lead = np.broadcast_shapes(a.shape[:-1], b.shape[:-1])
        # Two leading axes let one path meet many perturbations without a copy of either.
        grid = (math.prod(lead[:-1]), lead[-1] if lead else 1)
        a, b = (
            np.broadcast_to(v, (*lead, v.shape[-1])).reshape(*grid, v.shape[-1]) for v in (a, b)
        )
        out = np.empty((*grid, size))
        kernel(a, b, self.indices, out)
        return out.reshape(*lead, size)
