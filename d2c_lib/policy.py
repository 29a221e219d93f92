"""A plan with linear feedback around it, and its file format."""

import math
import os
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from d2c_lib.checks import Array, control_limits, floats, magnitude, shaped, step_index
from d2c_lib.copies import variant
from d2c_lib.files import PathLike, atomic_write, reading
from d2c_lib.systems.base import System
from d2c_lib.systems.space import StateSpace

FORMAT = 2  # format 1 had no angles and no authority


class Policy:
    """u = controls[t] + gains[t] (x ⊖ states[t]), within the limits. It needs no simulator.

    The second term, the feedback, saturates at plus or minus `authority`.

    Attributes:
        states: (T+1, n_x), with a unit quaternion starting at each index in `quaternions`, and
            an angle, which ⊖ takes the short way round, at each index in `angles`.
        controls: (T, n_u).
        gains: (T, n_u, tangent size).
        limits: (low, high), each (n_u,).
        feedback: the law that the gains follow.
        damping: the price that the law put on leaving the plan's pose. Replanning reuses it.
        doubt: (n_u,), how far the law distrusts each control. Replanning reuses it too.
        peak: the bound that the plan's controls were held to for safety, or infinity. Replanning
            keeps to it; feedback may go as far as `limits`.
        authority: (n_u,), the most that the feedback term may add to each control, or infinity.
    """

    def __init__(
        self,
        states: ArrayLike,
        controls: ArrayLike,
        gains: ArrayLike,
        *,
        limits: Any = None,
        quaternions: Sequence[int] = (),
        angles: Sequence[int] = (),
        feedback: str = "",
        damping: float = 0.0,
        doubt: ArrayLike = 0.0,
        peak: float = np.inf,
        authority: ArrayLike = np.inf,
    ) -> None:
        xs, self.controls = floats("states", states), floats("controls", controls)
        if xs.ndim != 2 or self.controls.ndim != 2 or not self.controls.size:
            raise ValueError(
                "states and controls must have shapes (T+1, n_x) and (T, n_u), "
                f"not {xs.shape} and {self.controls.shape}"
            )
        self.horizon, n_u = self.controls.shape
        self.space = StateSpace(xs.shape[1], quaternions, angles)
        self.states = shaped("states", xs, (self.horizon + 1, self.space.size))
        self.gains = shaped("gains", gains, (self.horizon, n_u, self.space.tangent_size))
        self.limits = control_limits(limits, n_u)
        self.feedback, self.damping = feedback, magnitude("damping", damping)
        self.doubt = shaped("doubt", np.full(n_u, doubt) if np.ndim(doubt) == 0 else doubt, (n_u,))
        self.peak = peak if peak == np.inf else magnitude("peak", peak, zero=False)
        authority = np.full(n_u, authority) if np.ndim(authority) == 0 else authority
        self.authority = shaped("authority", authority, (n_u,), finite=False)
        if not (self.authority > 0).all():
            raise ValueError(f"authority must be above 0 for every control, not {self.authority}")

    def __call__(self, t: int, x: ArrayLike) -> Array:
        """The control at step t: (..., n_x) -> (..., n_u)."""
        step_index(t, self.horizon)
        feedback = self.space.difference(x, self.states[t]) @ self.gains[t].T
        u = self.controls[t] + feedback.clip(-self.authority, self.authority)
        return np.clip(u, *self.limits, out=u)

    def check_fit(self, system: System, horizon: int) -> None:
        """Raise ValueError unless this policy is for such a system and horizon."""
        found = self.horizon, self.space.size, self.controls.shape[1]
        wanted = horizon, system.n_x, system.n_u
        if found != wanted or self.space != system.space:
            raise ValueError(
                f"policy must fit the problem, whose (horizon, n_x, n_u) is {wanted} in "
                f"{system.space}, but it has {found} in {self.space}"
            )

    def __repr__(self) -> str:
        sizes = f"horizon={self.horizon}, n_x={self.space.size}, n_u={self.controls.shape[1]}"
        return f"Policy({sizes}, feedback={self.feedback!r})"

    def save(self, path: PathLike) -> None:
        """Write an uncompressed NumPy archive to exactly `path`."""
        with atomic_write(path) as file:
            np.savez(
                file,
                format=FORMAT,
                states=self.states,
                controls=self.controls,
                gains=self.gains,
                limits=np.array(self.limits),
                quaternions=self.space.indices,
                angles=np.array(self.space.angles, dtype=np.int64),
                feedback=self.feedback,
                damping=self.damping,
                doubt=self.doubt,
                peak=self.peak,
                authority=self.authority,
            )

    @classmethod
    def load(cls, path: PathLike) -> "Policy":
        """Read a policy. Nothing is unpickled, and no array can be larger than the file."""
        if not os.path.isfile(path):
            raise FileNotFoundError(f"policy file not found: {path}")
        with reading(path, "a policy file"), zipfile.ZipFile(path) as archive:

            def read(name: str, kinds: str = "f") -> np.ndarray:
                return read_array(archive, name, kinds, os.path.getsize(path))

            version = read("format", "i").item()
            if version in range(1, FORMAT + 1):
                return cls(
                    read("states"),
                    read("controls"),
                    read("gains"),
                    limits=read("limits"),
                    quaternions=read("quaternions", "i").tolist(),
                    angles=read("angles", "i").tolist() if version > 1 else (),
                    feedback=read("feedback", "U").item(),
                    damping=read("damping").item(),
                    doubt=read("doubt"),
                    peak=read("peak").item(),
                    authority=read("authority") if version > 1 else np.inf,
                )
        raise ValueError(f"{path} has policy format {version}; this version reads 1 to {FORMAT}")


def bounded(policy: Policy, limits: tuple[Array, Array]) -> Policy:
    """A policy that also keeps within the limits (low, high)."""
    return variant(policy, limits=tuple(np.clip(policy.limits, *limits)))


def read_array(archive: zipfile.ZipFile, name: str, kinds: str, file_size: int) -> np.ndarray:
    """np.load would allocate whatever a header claims, so the claim is checked first."""
    with archive.open(f"{name}.npy") as entry:
        if npy.read_magic(entry) != (1, 0):
            raise ValueError(f"{name} has an unknown array header")
        shape, _, dtype = npy.read_array_header_1_0(entry)
        if dtype.kind not in kinds:
            raise ValueError(f"{name} has the wrong type, {dtype}")
        if math.prod(max(side, 1) for side in shape) * max(dtype.itemsize, 1) > file_size:
            raise ValueError(f"{name} claims the shape {shape}, which is larger than the file")
        entry.seek(0)
        return npy.read_array(entry, allow_pickle=False)
