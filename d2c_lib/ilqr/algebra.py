"""Products and factors of large matrices, in place and without the GIL."""

import ctypes
from functools import cache, lru_cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from d2c_lib.checks import Array
from d2c_lib.compiling import kernel

STRIP = 32  # columns that are summed at once: as many as a processor's vector registers can hold


def aligned(rows: int, columns: int) -> Array:
    """Zeros whose rows start on cache lines, with at least `columns` columns in whole strips."""
    # One line more, or rows whose length is a power of two would compete for the same cache set.
    columns = -(-columns // STRIP) * STRIP + 8 * (columns > STRIP)
    room = np.zeros(rows * columns + 8)
    first = -room.ctypes.data % 64 // 8
    return room[first : first + rows * columns].reshape(rows, columns)


@cache
def _routine(name: str) -> Any:
    library = "lapack" if name in ("dpotrf", "dtrtri") else "blas"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None)(address)


@lru_cache(256, typed=True)
def _reference(value: str | int | float) -> Any:
    if isinstance(value, str):
        return value.encode()
    return ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value))


def fortran(name: str, *arguments: str | int | float | np.ndarray) -> None:
    """Call BLAS or LAPACK. SciPy's own wrappers would copy a part of a matrix, and hold the GIL.

    A matrix stands for itself and its leading dimension, and Fortran sees it transposed.
    """
    pointers: list[Any] = []
    for a in arguments:
        if isinstance(a, np.ndarray):
            pointers.append(ctypes.c_void_p(a.ctypes.data))
            if a.ndim == 2:
                pointers.append(_reference(a.strides[0] // 8))
        else:
            pointers.append(_reference(a))
    _routine(name)(*pointers)


def invert(L: Array) -> None:
    """L ← L⁻¹, for a lower triangle. By halves, since LAPACK's own takes twice as long."""
    m, half = len(L), len(L) // 16 * 8
    if m <= 64:
        return fortran("dtrtri", "U", "N", m, L, np.zeros(1, np.intc))
    first, corner, last = L[:half, :half], L[half:, :half], L[half:, half:]
    for side, block, sign in ("L", first, 1.0), ("R", last, -1.0):
        invert(block)
        fortran("dtrmm", side, "U", "N", "N", half, m - half, sign, block, corner)


@intrinsic
def _strip_sum(context: Any, out: Any, rows: Any, stride: Any, at: Any, by: Any, count: Any) -> Any:
    """out[:STRIP] = Σ by[c] rows[at[c], :STRIP] over c < count. The arrays are given by address.

    numba's own loops would keep the sum in memory, and take three times as long.
    """

    def emit(context: Any, b: Any, signature: Any, arguments: Any) -> None:
        out, rows, stride, at, by, count = arguments
        integer, number = ir.IntType(32), ir.DoubleType()
        strip = ir.VectorType(number, STRIP)

        def element(address: Any, kind: Any, c: Any) -> Any:
            return b.load(b.gep(b.inttoptr(address, kind.as_pointer()), [c]))

        total = cgutils.alloca_once_value(b, strip(None))
        with cgutils.for_range(b, count) as loop:
            row = b.add(rows, b.mul(b.sext(element(at, integer, loop.index), rows.type), stride))
            one = b.insert_element(strip(None), element(by, number, loop.index), integer(0))
            factor = b.shuffle_vector(one, one, ir.VectorType(integer, STRIP)([0] * STRIP))
            values = b.load(b.inttoptr(row, strip.as_pointer()), align=8)
            term = b.fmul(factor, values, flags=["contract"])
            b.store(b.fadd(b.load(total), term, flags=["contract"]), total)
        b.store(b.load(total), b.inttoptr(out, strip.as_pointer()), align=8)

    return types.void(*[types.intp] * 6), emit


_sum: Any = _strip_sum  # numba supplies the first argument


@kernel()
def sandwich(
    starts: Any, at: Any, by: Array, V: Array, Q: Array, lo: int, hi: int, tile: Array, VF: Array
) -> None:
    """Columns lo to hi of Q = F V Fᵀ, from the diagonal down, for a symmetric V.

    Row i of F holds by[c] in column at[c] (int32), for starts[i] ≤ c < starts[i + 1]. V is
    `aligned`, and so is the room to work in: `tile` (STRIP, STRIP) and VF (n + STRIP, STRIP).
    """
    v, vf, spare = np.intp(V.ctypes.data), np.intp(VF.ctypes.data), np.intp(tile.ctypes.data)
    q, columns, values = np.intp(Q.ctypes.data), np.intp(at.ctypes.data), np.intp(by.ctypes.data)
    for left in range(lo, hi, STRIP):
        width = min(STRIP, hi - left)
        for top in range(0, len(V), STRIP):
            for r in range(width):
                c, end = starts[left + r], starts[left + r + 1]
                out = spare + 8 * STRIP * r
                _sum(out, v + 8 * top, V.strides[0], columns + 4 * c, values + 8 * c, end - c)
            for j in range(STRIP):
                for r in range(STRIP):
                    VF[np.uintp(top + j), r] = tile[r, j]
        for i in range(left, len(Q)):
            c, end = starts[i], starts[i + 1]
            out = q + Q.strides[0] * i + 8 * left if width == STRIP else spare
            _sum(out, vf, 8 * STRIP, columns + 4 * c, values + 8 * c, end - c)
            for r in range(width % STRIP):
                Q[i, left + r] = tile[0, r]


@kernel()
def symmetric_sum(V: Array, A: Array, B: Array, lo: int, hi: int) -> None:
    """V = A + B in columns lo to hi from the diagonal down, and in their mirror image."""
    n = len(V)
    for top in range(lo, n, 8):  # eight rows, turned over, fill whole cache lines
        end = min(top + 8, n)
        for i in range(top, end):
            for j in range(np.uintp(lo), np.uintp(min(i + 1, hi))):
                V[i, j] = A[i, j] + B[i, j]
        for j in range(lo, min(hi, end)):
            for i in range(np.uintp(max(top, j + 1)), np.uintp(end)):
                V[np.uintp(j), i] = V[i, np.uintp(j)]
