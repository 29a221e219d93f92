"""Episodes on MuJoCo's C library, with no Python between steps.

MuJoCo's batch runner (`mjbatch.h`) supplies the threads, one MjData for each, and a trap for
engine errors. It calls `_run`, which numba compiles, so users need no compiler.
"""

import ctypes
import threading
import weakref
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from llvmlite import binding
from numba import carray, cfunc, types
from numba.extending import intrinsic

from d2c_lib.checks import Array
from d2c_lib.systems.space import StateSpace, subtract_row

_STATE = int(
    mujoco.mjtState.mjSTATE_QPOS | mujoco.mjtState.mjSTATE_QVEL | mujoco.mjtState.mjSTATE_ACT
)
_CONTROL = int(mujoco.mjtState.mjSTATE_CTRL)
_EVERYTHING = mujoco.mjtState.mjSTATE_INTEGRATION
_WARNINGS = int(mujoco.mjtWarning.mjNWARNING)
_NONE, _POSITION, _VELOCITY = 0, 1, 2  # mjtStage: the last stage that a step may skip
_LARGEST = mujoco.mjMAXVAL
_BLOCKS_PER_THREAD = 8  # so that a thread that is held up does not hold up the batch
_STEPS_PER_BLOCK = 16  # fewer take less time than waking a thread


def _load() -> ctypes.CDLL:
    names = ("libmujoco.so*", "libmujoco.*dylib", "mujoco.dll")
    found = [path for name in names for path in Path(mujoco.__file__).parent.glob(name)]
    if not found:
        raise ImportError("the mujoco package holds no MuJoCo library; install its official wheel")
    library = ctypes.CDLL(str(found[0]))
    pointer, integer = ctypes.c_void_p, ctypes.c_int
    library.mjb_makeBatch.argtypes = [pointer, integer, pointer, ctypes.c_char_p, integer]
    library.mjb_apply.argtypes = [pointer, pointer, integer, pointer, pointer, integer]
    library.mjb_state.argtypes = library.mjb_deleteBatch.argtypes = [pointer]
    library.mjb_makeBatch.restype = pointer
    library.mjb_state.restype = ctypes.POINTER(ctypes.c_double)
    return library


_library = _load()


def _link(name: str, *arguments: Any) -> Any:
    # Linked by name and not by address, so that numba can cache the caller.
    # mj_stepSkip is in no public header; mj_step, which skips nothing, can stand in for it.
    function: Any = getattr(_library, name, _library.mj_step if name == "mj_stepSkip" else None)
    binding.add_symbol(f"d2c_{name}", ctypes.cast(function, ctypes.c_void_p).value)
    return types.ExternalFunction(f"d2c_{name}", types.void(types.intp, types.intp, *arguments))


_set_state = _link("mj_setState", types.uintp, types.intc)
_get_state = _link("mj_getState", types.uintp, types.intc)
_step_skip = _link("mj_stepSkip", types.intc, types.intc)


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    """An integer address as a pointer."""
    return types.voidptr(types.intp), lambda c, builder, s, args: builder.inttoptr(
        args[0], c.get_value_type(types.voidptr)
    )


_at: Any = _pointer  # numba supplies the first argument


@cfunc(types.void(types.intp, types.intp, types.intc, types.CPointer(types.int64)), cache=True)
def _run(model: int, data: int, block: int, job: Any) -> None:
    """Run one block of episodes. An engine error jumps out of here, so nothing is allocated."""
    N, T, n_x, n_u, n_quat, n_q = job[0], job[1], job[2], job[3], job[4], job[5]
    substeps, may_skip, n_dx = job[6], job[7], n_x - n_quat
    warnings = carray(_at(data + job[8]), (_WARNINGS, 2), np.int32)
    todo = carray(_at(job[9] + 16 * block), 2, np.int64)
    dx = carray(_at(job[10] + 8 * (n_dx + 16) * block), n_dx, np.float64)
    quaternions = carray(_at(job[11]), n_quat, np.int64)
    limits = carray(_at(job[12]), (2, n_u), np.float64)
    starts = carray(_at(job[13]), (N, n_x), np.float64)
    us = carray(_at(job[14]), (N, T, n_u), np.float64)
    xs = carray(_at(job[15]), (N, T, n_x), np.float64)
    plan = carray(_at(job[16]), (T, n_x), np.float64)
    gains = carray(_at(job[17]), (T, n_u, n_dx), np.float64)

    healthy = False
    while todo[0] < todo[1]:
        i = todo[0]
        todo[0] += 1
        skip = _NONE
        if may_skip and healthy:
            # The data still holds the stages of the row before. Reuse those whose inputs are equal.
            same = 0
            while same < n_x and starts[i, same] == starts[i - 1, same]:
                same += 1
            skip = _VELOCITY if same == n_x else _POSITION if same >= n_q else _NONE
        healthy = True
        for w in range(_WARNINGS):
            warnings[w, 1] = 1  # MuJoCo logs a warning only when its count is zero
        for t in range(T):
            x, u, x_next = starts[i] if t == 0 else xs[i, t - 1], us[i, t], xs[i, t]
            if job[17]:
                subtract_row(x, plan[t], quaternions, dx)
                for a in range(n_u):
                    for b in range(n_dx):
                        u[a] += gains[t, a, b] * dx[b]
            for a in range(n_u):
                u[a] = limits[0, a] if u[a] < limits[0, a] else u[a]
                u[a] = limits[1, a] if u[a] > limits[1, a] else u[a]
                healthy &= abs(u[a]) < _LARGEST
            for b in range(n_x):
                healthy &= abs(x[b]) < _LARGEST
            if healthy:
                _set_state(model, data, x.ctypes.data, _STATE)
                _set_state(model, data, u.ctypes.data, _CONTROL)
            for _ in range(substeps):
                if healthy:
                    _step_skip(model, data, skip, 1)
                    for w in range(_WARNINGS):
                        healthy &= warnings[w, 1] == 1
            if healthy:
                _get_state(model, data, x_next.ctypes.data, _STATE)
                for b in range(n_x):
                    healthy &= abs(x_next[b]) < _LARGEST
            if not healthy:
                for b in range(n_x):
                    x_next[b] = np.nan
                break


def _address(array: np.ndarray | None) -> int:
    return 0 if array is None else array.ctypes.data


class Engine:
    """A pool of threads that runs episodes on a copy of `model`."""

    def __init__(self, model: mujoco.MjModel, space: StateSpace, substeps: int, threads: int):
        blocks = threads * _BLOCKS_PER_THREAD if threads > 1 else 1
        config, error = (ctypes.c_int * 2)(threads, 0), ctypes.create_string_buffer(1024)
        self._batch = _library.mjb_makeBatch(model._address, blocks, config, error, len(error))
        if not self._batch:
            raise ValueError(f"MuJoCo cannot run this model in a batch: {error.value.decode()}")
        weakref.finalize(self, _library.mjb_deleteBatch, self._batch)
        shape = (blocks, mujoco.mj_stateSize(model, _EVERYTHING))
        self._rows = np.ctypeslib.as_array(_library.mjb_state(self._batch), shape)
        self._model, self._space, self._substeps = model, space, substeps
        self._ids = np.arange(blocks, dtype=np.int32)
        self._todo = np.zeros((blocks, 2), dtype=np.int64)
        self._scratch = np.zeros((blocks, space.tangent_size + 16))  # padded: one cache line each
        data = mujoco.MjData(model)
        self._fixed = [
            _address(data.warning.lastinfo) - data._address,
            *map(_address, (self._todo, self._scratch, space.indices)),
        ]
        self._lock = threading.Lock()
        self.may_skip = False

    def run(
        self,
        world: mujoco.MjData,
        starts: Array,
        controls: Array,
        limits: tuple[Array, Array],
        plan: Array | None = None,
        gains: Array | None = None,
    ) -> tuple[Array, Array]:
        """Episodes from starts (N, n_x) under controls (N, T, n_u) + gains[t] (x ⊖ plan[t]).

        `world` gives the inputs that are not state: mocap poses, applied forces and the like.
        Returns the states after each step (N, T, n_x), NaN once diverged, and the applied controls.
        """
        N, T, n_u = controls.shape
        model, n_x = self._model, self._space.size
        us, xs = np.array(controls, dtype=float, order="C"), np.full((N, T, n_x), np.nan)
        arrays = [
            None if array is None else np.ascontiguousarray(array, dtype=float)
            for array in (limits, starts, us, xs, plan, gains)
        ]
        may_skip = self.may_skip and T == 1 and self._substeps == 1
        sizes = [N, T, n_x, n_u, len(self._space.quaternions), model.nq, self._substeps]
        job = np.array([*sizes, may_skip, *self._fixed, *map(_address, arrays)], dtype=np.int64)
        blocks = max(1, min(len(self._ids), N, N * T * self._substeps // _STEPS_PER_BLOCK))
        with self._lock:
            mujoco.mj_getState(model, world, self._rows[0], _EVERYTHING)
            self._rows[1:blocks] = self._rows[0]
            self._todo[:blocks] = [(N * b // blocks, N * (b + 1) // blocks) for b in range(blocks)]
            ids, arguments = _address(self._ids), _address(job)
            # An engine error ends its block and leaves that episode NaN; go on with the rest.
            for _ in range(N):
                if not _library.mjb_apply(self._batch, ids, blocks, _run.address, arguments, 0):
                    break
        return xs, us
