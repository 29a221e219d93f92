"""Episodes on MuJoCo's C library, with no Python between steps.

MuJoCo's batch runner (`mjbatch.h`) supplies the threads, one MjData for each, and a trap for
engine errors. It calls `_run`, which numba compiles, so users need no compiler.
"""

import ctypes
import os
import threading
import time
import weakref
from functools import cache, partial
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from llvmlite import binding
from numba import carray, cfunc, types
from numba.extending import intrinsic

from d2c_lib.compiling import cached
from d2c_lib.systems.space import StateSpace, subtract_row

# MuJoCo's second number marks breaking changes, and a wrong C signature would corrupt memory.
TESTED = ("4.2",)
_BLOCKS_PER_THREAD = 8  # so that a thread that is held up does not hold up the batch
_SHARED = 150e-6  # seconds of work in a block, at least: less is done sooner than a thread wakes
_TURN = 0.2  # seconds in C, about, before Python may look for a Ctrl-C
_CALLED = ("mj_setState", "mj_getState", "mj_stepSkip")  # the last is in no public header
_NO_BYTES = ctypes.c_char * 0


def available() -> bool:
    versions = mujoco.__version__, mujoco.mj_versionString()
    return all(".".join(v.split(".")[:2]) in TESTED for v in versions) and _library() is not None


@cache
def _library() -> Any:
    """MuJoCo's own copy of its C library, or None if it cannot be found or lacks a function."""
    names = ("libmujoco.so*", "libmujoco.*dylib", "mujoco.dll")
    found = [path for name in names for path in Path(mujoco.__file__).parent.glob(name)]
    pointer, integer = ctypes.c_void_p, ctypes.c_int
    try:
        library = ctypes.CDLL(str(found[0]))
        library.mjb_makeBatch.argtypes = [pointer, integer, pointer, ctypes.c_char_p, integer]
        library.mjb_apply.argtypes = [pointer, pointer, integer, pointer, pointer, integer]
        library.mjb_state.argtypes = library.mjb_deleteBatch.argtypes = [pointer]
        library.mjb_error.argtypes, library.mjb_error.restype = [pointer, integer], ctypes.c_char_p
        library.mjb_makeBatch.restype = pointer
        library.mjb_state.restype = ctypes.POINTER(ctypes.c_double)
        for name in _CALLED:
            binding.add_symbol(f"d2c_{name}", ctypes.cast(getattr(library, name), pointer).value)
    except (IndexError, OSError, AttributeError):
        return None
    return library


# Linked by name and not by address, so that numba can cache the caller.
_third: tuple[Any, ...] = types.uintp, types.uintp, types.intc  # an address, or a stage
_linked: list[Any] = [
    types.ExternalFunction(f"d2c_{name}", types.void(types.intp, types.intp, third, types.intc))
    for name, third in zip(_CALLED, _third, strict=True)
]
_set_state, _get_state, _step_skip = _linked


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    """An integer address as a pointer."""
    return types.voidptr(types.intp), lambda c, builder, s, args: builder.inttoptr(
        args[0], c.get_value_type(types.voidptr)
    )


_at: Any = _pointer  # numba supplies the first argument


def _run(model: int, data: int, block: int, job: Any) -> None:
    """Take one turn at a block of episodes. An engine error jumps out, so nothing is allocated.

    MuJoCo's constants come in `job`, as numba's cache would keep them past an upgrade.
    """
    n_x, n_u, n_quat, n_q, substeps = job[0], job[1], job[2], job[3], job[4]
    state, control, largest, n_warnings = job[5], job[6], float(job[7]), job[8]
    no_stage, position_stage, velocity_stage = job[9], job[10], job[11]
    N, T, may_skip, budget, n_dx = job[16], job[17], job[18], job[19], n_x - n_quat
    warnings = carray(_at(data + job[12]), (n_warnings, 2), np.int32)
    # The next episode, the time that it has reached, the block's end, and its first warning.
    todo = carray(_at(job[13] + 128 * block), 5, np.int64)
    dx = carray(_at(job[14] + 8 * (n_dx + 16) * block), n_dx, np.float64)
    quaternions = carray(_at(job[15]), n_quat, np.int64)
    limits = carray(_at(job[20]), (2, n_u), np.float64)
    starts = carray(_at(job[21]), (N, n_x), np.float64)
    us = carray(_at(job[22]), (N, T, n_u), np.float64)
    xs = carray(_at(job[23]), (N, T, n_x), np.float64)
    plan = carray(_at(job[24]), (T, n_x), np.float64)
    gains = carray(_at(job[25]), (T, n_u, n_dx), np.float64)

    healthy = False
    while todo[0] < todo[2]:
        i, first = todo[0], todo[1]
        todo[0], todo[1] = i + 1, 0  # where to go on from, if MuJoCo jumps out
        skip = no_stage
        if may_skip and healthy:
            # The data still holds the stages of the row before. Reuse those whose inputs are equal.
            same = 0
            while same < n_x and starts[i, same] == starts[i - 1, same]:
                same += 1
            skip = velocity_stage if same == n_x else position_stage if same >= n_q else no_stage
        healthy = True
        for w in range(n_warnings):
            warnings[w, 1] = 1  # MuJoCo logs a warning only when its count is zero
        for t in range(first, T):
            if budget == 0:
                todo[0], todo[1] = i, t
                return
            budget -= 1
            x, u, x_next = starts[i] if t == 0 else xs[i, t - 1], us[i, t], xs[i, t]
            if job[25]:
                subtract_row(x, plan[t], quaternions, dx)
                for a in range(n_u):
                    for b in range(n_dx):
                        u[a] += gains[t, a, b] * dx[b]
            for a in range(n_u):
                u[a] = limits[0, a] if u[a] < limits[0, a] else u[a]
                u[a] = limits[1, a] if u[a] > limits[1, a] else u[a]
                healthy &= abs(u[a]) < largest
            for b in range(n_x):
                healthy &= abs(x[b]) < largest
            if not healthy:
                break
            _set_state(model, data, x.ctypes.data, state)
            _set_state(model, data, u.ctypes.data, control)
            for _ in range(substeps):
                _step_skip(model, data, skip, 1)
                for w in range(n_warnings):
                    if healthy and warnings[w, 1] != 1:
                        healthy = False
                        if todo[3] < 0:
                            todo[3], todo[4] = w, warnings[w, 0]
                if not healthy:
                    break
            if healthy:
                _get_state(model, data, x_next.ctypes.data, state)
                for b in range(n_x):
                    healthy &= abs(x_next[b]) < largest
            if not healthy:
                for b in range(n_x):
                    x_next[b] = np.nan
                break


@cache
def _compiled() -> Any:
    signature = types.void(types.intp, types.intp, types.intc, types.CPointer(types.int64))
    return cached(partial(cfunc, signature), _run)


def _address(array: np.ndarray | None) -> int:
    """Of a contiguous, writable array. This is several times as fast as `array.ctypes.data`."""
    return 0 if array is None else ctypes.addressof(_NO_BYTES.from_buffer(array.data))


def _free(delete: Any, batch: int, process: int) -> None:
    if os.getpid() == process:  # a forked child would wait for ever to join its parent's threads
        delete(batch)


class Batch:
    """A pool of threads that runs episodes on a copy of `model`, in the process that made it."""

    def __init__(self, model: mujoco.MjModel, space: StateSpace, substeps: int, threads: int):
        blocks, library = threads * _BLOCKS_PER_THREAD if threads > 1 else 1, _library()
        config, error = (ctypes.c_int * 2)(threads, 0), ctypes.create_string_buffer(1024)
        self._batch = library.mjb_makeBatch(model._address, blocks, config, error, len(error))
        if not self._batch:
            raise ValueError(f"MuJoCo cannot run this model in a batch: {error.value.decode()}")
        self.process, self._model, self._lock = os.getpid(), model, threading.Lock()
        weakref.finalize(
            self, _free, library.mjb_deleteBatch, self._batch, self.process
        ).atexit = False
        states, stages, data = mujoco.mjtState, mujoco.mjtStage, mujoco.MjData(model)
        shape = (blocks, mujoco.mj_stateSize(model, states.mjSTATE_INTEGRATION))
        self._rows = np.ctypeslib.as_array(library.mjb_state(self._batch), shape)
        self._ids, self._quaternions = np.arange(blocks, dtype=np.int32), space.indices
        self._todo = np.zeros((blocks, 16), dtype=np.int64)  # padded, so no cache line is shared
        self._scratch = np.zeros((blocks, space.tangent_size + 16))
        fixed = (
            *(space.size, model.nu, len(space.quaternions), model.nq, substeps),
            int(states.mjSTATE_QPOS) | int(states.mjSTATE_QVEL) | int(states.mjSTATE_ACT),
            *(states.mjSTATE_CTRL, mujoco.mjMAXVAL, mujoco.mjtWarning.mjNWARNING),
            *(stages.mjSTAGE_NONE, stages.mjSTAGE_POS, stages.mjSTAGE_VEL),
            data.warning.lastinfo.ctypes.data - data._address,
            *map(_address, (self._todo, self._scratch, self._quaternions)),
        )
        self._job = np.array([*map(int, fixed), *[0] * 10], dtype=np.int64)
        self._apply = partial(library.mjb_apply, self._batch, _address(self._ids))
        self._arguments = _compiled().address, _address(self._job), 0
        # The seconds for a step, soon measured: of late, and at best. A busy machine parts them.
        self._pace = self._best = 1e-3 * substeps
        self._threads = threads

    def run(
        self, world: mujoco.MjData, arrays: tuple[Any, ...], may_skip: bool
    ) -> tuple[int, int] | str | None:
        """Fill the controls and states among `arrays`: see `Engine.run`.

        Returns MuJoCo's first error, or else its first warning's kind and detail, if any.
        """
        (N, T, _), error = arrays[2].shape, ""
        with self._lock:
            # How the work is cut up follows the clock, but changes no result.
            blocks = max(1, min(len(self._ids), N, int(N * T * self._best / _SHARED)))
            todo, left = self._todo[:blocks], N * T
            mujoco.mj_getState(
                self._model, world, self._rows[0], mujoco.mjtState.mjSTATE_INTEGRATION
            )
            if blocks > 1:
                self._rows[1:blocks] = self._rows[0]
            todo[:, :4] = [(N * b // blocks, 0, N * (b + 1) // blocks, -1) for b in range(blocks)]
            at_once = min(blocks, self._threads)
            while left:
                budget = 1 + int(_TURN * at_once / (blocks * self._pace))
                self._job[16:] = N, T, may_skip, budget, *map(_address, arrays)
                start = time.perf_counter()
                # An engine error ends its block's turn, and leaves that episode NaN.
                if self._apply(blocks, *self._arguments) and not error:
                    said = (_library().mjb_error(self._batch, b) for b in range(blocks))
                    error = next(filter(None, said), b"").decode(errors="replace")
                seconds, progress = time.perf_counter() - start, todo[:, :5].tolist()
                before, left = left, sum((end - i) * T - t for i, t, end, _, _ in progress)
                # Episodes that diverge end early, so one quick turn says little.
                self._pace = max(seconds * at_once / max(before - left, 1), self._pace / 4)
                self._best = min(self._pace, 1.5 * self._best)
        return error or next(((w, detail) for *_, w, detail in progress if w >= 0), None)
