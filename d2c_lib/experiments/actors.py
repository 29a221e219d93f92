"""A trained RL policy as plain arrays, so that running it needs no torch."""

import os
import zipfile
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from d2c_lib import AllenCahnSystem, Problem, QuadraticCost
from d2c_lib.checks import choice, count, shaped, step_index
from d2c_lib.files import PathLike, atomic_write, reading
from d2c_lib.policy import read_array

__all__ = ["Actor", "Scaling"]

FORMAT = 2
COMPRESSION = 1032  # the most that deflate can shrink anything


@dataclass(frozen=True)
class Scaling:
    """The map between a problem's states and controls and a network's inputs and outputs."""

    problem: Problem
    state_scale: np.ndarray  # (n_dx,)
    low: np.ndarray  # (n_u,): the control for action -1
    high: np.ndarray  # (n_u,): the control for action +1
    angles: tuple[int, ...] = ()  # entries of the offset whose sines and cosines are seen too

    def observe(self, t: int, x: np.ndarray) -> np.ndarray:
        """(..., n_x) -> (..., n_dx + 2 + 2 angles): the scaled offset from the start, and time.

        Time enters twice, as the fraction left and as 1 / (steps left + 1): the second tells
        apart the last few steps, in which the terminal cost changes the best control most.
        """
        offset = self.problem.system.difference(x, self.problem.x0)
        turned = offset[..., list(self.angles)]
        return self._features(t, offset / self.state_scale, np.sin(turned), np.cos(turned))

    def control(self, action: np.ndarray) -> np.ndarray:
        """(..., n_u) actions in [-1, 1] -> controls in [low, high]."""
        return self.low + (np.asarray(action, dtype=float) + 1) / 2 * (self.high - self.low)

    def _features(self, t: int, scaled: np.ndarray, *more: np.ndarray) -> np.ndarray:
        horizon, clock = self.problem.horizon, np.empty((*scaled.shape[:-1], 2))
        clock[:] = 2 * (horizon - t) / horizon - 1, 2 / (horizon - t + 1) - 1
        parts = scaled.clip(-self.LIMIT, self.LIMIT), clock, *more
        return np.concatenate(parts, axis=-1, dtype=np.float32)

    LIMIT = 10.0  # of each observation


@dataclass(frozen=True)
class PatchScaling(Scaling):
    """For the material: one network serves every 2×2 patch, so each patch is a row of its input.

    It sees a patch's four cells, the time and the patch's goal, and sets the patch's two controls.
    """

    def __post_init__(self) -> None:
        cost = self.problem.cost
        if not (
            isinstance(self.problem.system, AllenCahnSystem)
            and isinstance(cost, QuadraticCost)
            and cost.goal.ndim == 1
            and all((np.diag(W.diagonal()) == W).all() for W in (cost.Q, cost.R, cost.Q_final))
        ):
            raise ValueError("patches need the material, with one goal and diagonal weights")

    @cached_property
    def cells(self) -> np.ndarray:
        """(patches, 4): where each patch's cells are in a state."""
        half = round(self.problem.system.n_x**0.5) // 2
        return np.arange(4 * half**2).reshape(half, 2, half, 2).swapaxes(1, 2).reshape(-1, 4)

    def observe(self, t: int, x: np.ndarray) -> np.ndarray:
        """(..., n_x) -> (..., patches, 7)."""
        cost: Any = self.problem.cost
        scaled = ((x - self.problem.x0) / self.state_scale)[..., self.cells]
        goal = cost.goal[self.cells].mean(axis=1, keepdims=True)
        return self._features(t, scaled, np.broadcast_to(goal, (*scaled.shape[:-1], 1)))

    def control(self, action: np.ndarray) -> np.ndarray:
        """(..., patches, 2) -> (..., n_u)."""
        return super().control(action.swapaxes(-1, -2).reshape(*action.shape[:-2], -1))


@dataclass(frozen=True)
class Actor:
    """A policy (t, x) -> u, for one state or a batch.

    With the `activation` "relu", the last layer is squashed by tanh; with "tanh", it is clipped.
    The normalisation that training learned for the observations is part of the first layer.

    It decides when t is a multiple of `hold`, and repeats that control until the next. So ask it
    once at each step, in order, with all your episodes as one batch. `evaluate` sees to that.
    """

    scaling: Scaling
    weights: tuple[np.ndarray, ...]  # (outputs, inputs) for each layer
    biases: tuple[np.ndarray, ...]
    hold: int = 1
    activation: str = "relu"
    _last: dict = field(default_factory=dict, init=False, repr=False, compare=False)

    def __call__(self, t: int, x: np.ndarray) -> np.ndarray:
        if step_index(t, self.scaling.problem.horizon) % self.hold == 0:
            self._last["u"] = self.decide(t, x)
        elif self._last.get("asked") != (t - 1, np.shape(x)):
            raise ValueError(
                f"this actor holds each control for {self.hold} steps, so step {t} must follow "
                f"step {t - 1} of the same episodes; `decide(t, x)` gives a fresh control"
            )
        self._last["asked"] = t, np.shape(x)
        return self._last["u"].copy()

    def decide(self, t: int, x: np.ndarray) -> np.ndarray:
        """The network's control, whatever is being held: (..., n_x) -> (..., n_u)."""
        h = self.scaling.observe(step_index(t, self.scaling.problem.horizon), x)
        relu = self.activation == "relu"
        for W, b in zip(self.weights[:-1], self.biases[:-1], strict=True):
            h = np.maximum(h @ W.T + b, 0) if relu else np.tanh(h @ W.T + b)
        h = h @ self.weights[-1].T + self.biases[-1]
        return self.scaling.control(np.tanh(h) if relu else h.clip(-1, 1))

    @property
    def size(self) -> int:
        """The number of weights and biases."""
        return sum(array.size for array in self.weights + self.biases)

    def save(self, path: PathLike) -> None:
        scaling = self.scaling
        arrays: dict = {
            "format": FORMAT,
            "horizon": scaling.problem.horizon,
            "state_scale": scaling.state_scale,
            "low": scaling.low,
            "high": scaling.high,
            "angles": np.array(scaling.angles, dtype=int),
            "patches": isinstance(scaling, PatchScaling),
            "hold": self.hold,
            "activation": self.activation,
        }
        with atomic_write(path) as file:
            np.savez_compressed(file, **arrays, **layer_arrays(self))

    @classmethod
    def load(cls, path: PathLike, problem: Problem) -> "Actor":
        """Read an actor that was trained on `problem`. Nothing is unpickled."""
        if not os.path.isfile(path):
            raise FileNotFoundError(f"actor file not found: {path}")
        with reading(path, "an actor file"):
            data = read_arrays(path, COMPRESSION)
            version = data["format"].item()
        if version not in (1, FORMAT):
            raise ValueError(
                f"{path} has actor format {version}; this version reads 1 and {FORMAT}"
            )
        with reading(path, "an actor file"):
            found = len(data["state_scale"]), len(data["low"]), data["horizon"].item()
        wanted = problem.system.n_dx, problem.system.n_u, problem.horizon
        if found != wanted:
            raise ValueError(
                f"{path} was trained for (states, controls, horizon) = {found}, "
                f"but the problem has {wanted}"
            )
        if version == 1:
            data |= {key: np.array(value) for key, value in _FORMAT_1.items()}
        with reading(path, "an actor file"):
            return cls._checked(data, problem)

    @classmethod
    def _checked(cls, data: dict[str, np.ndarray], problem: Problem) -> "Actor":
        n, m = problem.system.n_dx, problem.system.n_u
        sizes = {"state_scale": n, "low": m, "high": m}
        scale, low, high = (shaped(key, data[key], (size,)) for key, size in sizes.items())
        if not (scale > 0).all():
            raise ValueError("state_scale must be positive")
        kind = PatchScaling if data["patches"].item() else Scaling
        actor = cls(
            kind(problem, scale, low, high, tuple(data["angles"].tolist())),
            read_layers(data, "W"),
            read_layers(data, "b"),
            count("hold", data["hold"].item()),
            choice("activation", data["activation"].item(), ("relu", "tanh")),
        )
        for W, b in zip(actor.weights, actor.biases, strict=True):
            shaped("a layer", W, (len(b), W.shape[1]))
            shaped("a bias", b, (len(b),))
        shaped("its control", actor.decide(0, problem.x0), (m,))
        return actor


_FORMAT_1 = {"angles": [], "patches": False, "hold": 1, "activation": "relu"}


def layer_arrays(actor: Actor) -> dict:
    """The weights and biases under their names in a file: W0, b0, W1 and so on."""
    layers = {"W": actor.weights, "b": actor.biases}
    return {f"{kind}{i}": array for kind in layers for i, array in enumerate(layers[kind])}


def read_layers(data: dict, kind: str) -> tuple:
    """A file's weights, "W", or its biases, "b"."""
    return tuple(data[f"{kind}{i}"] for i in range(sum(key.startswith("W") for key in data)))


def read_arrays(path: PathLike, compression: int = 1) -> dict[str, np.ndarray]:
    """All the arrays of a NumPy archive, none of which may claim more than the file could hold."""
    most = compression * os.path.getsize(path)
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        return {name: read_array(archive, name, "biufU", most) for name in names}
