"""The backward pass for a large problem, in panels of columns that several threads share.

With L Lᵀ = Q_uu and W = L⁻¹ Q_ux, the gain is K = −L⁻ᵀ W and the update is V = Q_xx − WᵀW. Only
lower triangles are formed, and a sparse Jacobian's zeros are skipped. The panels depend on the
sizes alone, so the number of threads never changes a bit. Factoring Q_uu is a quarter of the work,
and one thread must do it, which limits what more threads gain.
"""

from functools import partial
from typing import Any

import numpy as np

from d2c_lib.checks import Array
from d2c_lib.compiling import plain
from d2c_lib.derivatives.sparsity import SPARSE, Jacobians
from d2c_lib.ilqr.algebra import STRIP, aligned, fortran, invert, sandwich, symmetric_sum
from d2c_lib.ilqr.dense import box_qp
from d2c_lib.problems.costs import Expansion
from d2c_lib.threads import run_all

_PANEL = 192  # columns in a panel, at least: BLAS is slow on fewer
_MOST_PANELS = 6
_ROUNDS = 12  # of the quick search for the controls that limits hold; it seldom needs half


class _Recursion:
    """The matrices of one backward pass. Each method does one job of the time in hand."""

    def __init__(self, cost: Expansion, curvature: Array | None, damping: Array, doubt: Array):
        self.cost, self.curvature, self.damping, self.doubt = cost, curvature, damping, doubt
        self.n, self.m = n, m = cost.l_x.shape[1], cost.l_u.shape[1]
        self.V, self.Q = aligned(n, n), aligned(n + m, n + m)
        self.V[:, :n] = cost.final_xx + np.diag(damping[:n])
        self.Q_ux, self.Q_uu = self.Q[n:, :n], self.Q[n:, n : n + m]
        self.inverse = aligned(m, m)[:, :m]  # L⁻¹, with zeros for the controls that a limit holds
        self.k, self.free = np.zeros(m), np.ones(m, bool)
        self.definite, self.bend, self.noise = True, 0.0, np.zeros(m)
        count = min(max(n // _PANEL, 1), _MOST_PANELS)
        edges = [n * i // count // STRIP * STRIP for i in range(count)] + [n]
        self.panels = list(zip(edges[:-1], edges[1:], strict=True))
        self._room = {lo: (aligned(STRIP, STRIP), aligned(n + STRIP, STRIP)) for lo in edges}
        self._coupled, self._lower = bool(cost.l_ux.any()), np.tri(m, dtype=bool)

    def expand(self, t: int, F: Any, lo: int, hi: int) -> None:
        """Columns lo to hi of Q, which are all states or all controls. `update` adds l_xx."""
        n, Q, cost = self.n, self.Q, self.cost
        if isinstance(F, np.ndarray):
            np.matmul(F[lo:], (F[lo:hi] @ self.V[:, :n]).T, out=Q[lo:, lo:hi])
        else:
            starts, at = (np.asarray(index, np.int32) for index in (F.indptr, F.indices))
            sandwich(starts, at, F.data, self.V, Q, lo, hi, *self._room[lo])
        diagonal = Q.reshape(-1)[:: Q.shape[1] + 1][lo:hi]
        if lo == n:
            self.noise += diagonal / 2
            diagonal *= 1 + self.doubt
            self.Q_uu += cost.l_uu[t % len(cost.l_uu)]
        elif self._coupled:
            Q[n:, lo:hi] += cost.l_ux[t % len(cost.l_ux), :, lo:hi]
        diagonal += self.damping[lo:hi]
        if self.curvature is not None:
            Q[lo:, lo:hi] += self.curvature[t, lo:, lo:hi]

    def minimise(self, t: int, F: Any, g: Array, box: Array | None) -> None:
        """Form and factor Q_uu, and find the best k for the slope g."""
        self.expand(t, F, self.n, self.n + self.m)
        if box is None:
            self.definite = self._factor()
            self.k = -(self.inverse @ g) @ self.inverse
            self.bend = float(-self.k @ g)
        else:
            H = np.where(self._lower, self.Q_uu, self.Q_uu.T)
            self.definite = self._within(H, g, box)
            self.bend = float(self.k @ H @ self.k)

    def _factor(self) -> bool:
        m, U, held, info = self.m, self.inverse, np.flatnonzero(~self.free), np.zeros(1, np.intc)
        np.copyto(U, self.Q_uu, where=self._lower)
        U[held], U[:, held], U[held, held] = 0, 0, 1
        fortran("dpotrf", "U", m, U, info)
        if info[0] or not np.isfinite(U.diagonal()).all():
            return False
        invert(U)  # a product with it is twice as fast as a solve
        U[held, held] = 0
        return True

    def _within(self, H: Array, g: Array, box: Array) -> bool:
        """The primal-dual active-set method, which holds and frees many controls in each round."""
        (low, high), U = box, self.inverse
        down, up = (low >= 0) & (g > 0), (high <= 0) & (g < 0)
        for _ in range(_ROUNDS):
            self.free = ~(down | up)
            if not self._factor():
                return False
            k = np.where(down, low, np.where(up, high, 0.0))
            self.k = k = k - (U @ (g + H @ k)) @ U
            slope = g + H @ k
            new = np.where(down, slope >= 0, k < low), np.where(up, slope <= 0, k > high)
            if np.array_equal(new, (down, up)):
                return True
            down, up = new
        # It can cycle. One control at a time is slow, but cannot.
        room = np.empty_like(H), np.empty((self.m, 1))
        return box_qp(H, g, box, self.k, self.free, *room) and self._factor()

    def whiten(self, lo: int, hi: int) -> None:
        """Columns lo to hi of W, in place of Q_ux."""
        W = self.Q_ux[:, lo:hi]
        fortran("dtrmm", "R", "U", "N", "N", hi - lo, self.m, 1.0, self.inverse, W)

    def gain(self, K: Array, lo: int, hi: int) -> None:
        K[:, lo:hi] = self.Q_ux[:, lo:hi]
        fortran("dtrmm", "R", "U", "T", "N", hi - lo, self.m, -1.0, self.inverse, K[:, lo:hi])

    def update(self, t: int, lo: int, hi: int) -> None:
        """Columns lo to hi of V."""
        n, m, Q, W, l_xx = self.n, self.m, self.Q, self.Q_ux, self.cost.l_xx
        fortran("dsyrk", "U", "N", hi - lo, m, -1.0, W[:, lo:], 1.0, Q[lo:, lo:])
        if hi < n:
            fortran(
                "dgemm", "N", "T", hi - lo, n - hi, m, -1.0, W[:, lo:], W[:, hi:], 1.0, Q[hi:, lo:]
            )
        symmetric_sum(self.V, Q, l_xx[t % len(l_xx)], lo, hi)


def riccati(
    F: Array | Jacobians,
    cost: Expansion,
    curvature: Array | None,
    damping: Array,
    doubt: Array,
    box: Array | None,
    out: tuple[Array, Array, Array, Array],
    threads: int,
) -> int:
    """Fill `out`: k, K, the costates and the sums. Return the time that failed, or −1."""
    (k, K, costates, sums), (T, d, n) = out, F.shape
    cost = Expansion(*map(plain, cost))
    work, v = _Recursion(cost, curvature, damping, doubt), cost.l_x[T]

    def each(job: Any, *first: Any) -> list[Any]:
        return [partial(job, *first, *panel) for panel in work.panels]

    with np.errstate(all="ignore"):
        for t in range(T - 1, -1, -1):
            F_t: Any = F.matrices[t] if isinstance(F, Jacobians) else F[t]
            if isinstance(F, Jacobians) and F_t.nnz > SPARSE * d * n:
                F_t = F_t.toarray()
            q = np.concatenate([cost.l_x[t], cost.l_u[t]]) + F_t @ v
            # Factoring Q_uu is the longest job, and cannot be shared, so it starts first.
            controls = partial(work.minimise, t, F_t, q[n:], None if box is None else box[t])
            run_all([controls, *each(work.expand, t, F_t)], threads)
            if not work.definite:
                return t
            k[t], costates[t], v = work.k, v, q[:n] + work.k @ work.Q_ux
            sums[:2] += work.k @ q[n:], work.bend
            run_all(each(work.whiten), threads)
            run_all(each(work.update, t) + each(work.gain, K[t]), threads)
    sums[2:] = work.noise
    return -1
