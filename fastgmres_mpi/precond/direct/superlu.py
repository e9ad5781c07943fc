"""A pivoting LU of the whole matrix on one rank, by SciPy's SuperLU."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from ... import native
from ...machine.threads import one_blas_thread
from ...sparse.matching import matched
from ...sparse.rows import Rows
from ..base import Unfit

T = TypeVar("T")

# A mesh whose width w is at most this times the root of n is a plane. Its factors are far smaller
# than its band: up to this many entries a row, in this times w operations a row.
_PLANE, _FILL, _OPERATIONS = 2, 200, 40
# A row with this many times the root of n entries is dense, and orderings put it last.
_DENSE = 5
# Beyond this many, the ordering for a symmetric pattern takes longer than the factorisation.
_FEW_DENSE = 20
# A diagonal needs no matching if each entry is this share of its row. With a strong or matched
# one, pivots leave it only below the threshold, so an ordering for a symmetric pattern holds.
_STRONG, _THRESHOLD = 0.2, 1e-3
# A singular matrix is factored with this added to its diagonal, after scaling.
_SHIFT = 1e-8


class Gathered:
    """Every method is collective. The constructor brings the rows to rank 0."""

    # On rank 0: A is diag(left) A diag(right), with its rows in this order.
    _order: NDArray
    _left: NDArray
    _right: NDArray

    def __init__(self, rows: Rows, comm: Any) -> None:
        self._comm, self._counts = comm, np.diff(rows.ranges)
        shape = len(rows.own), int(rows.ranges[-1])
        own, ghost = (
            sp.csr_matrix((A.values, names[A.columns], A.starts), shape)
            for A, names in (
                (rows.own, rows.first + np.arange(shape[0])),
                (rows.ghost, rows.ghosts),
            )
        )
        parts = comm.gather(own + ghost)  # the sum drops stored zeros, which would only fill
        self.singular = self._on_rank_zero(lambda: self._prepare(sp.vstack(parts, "csr")))
        """At first by its pattern, and after `factor` also by its values."""

    def estimate(self) -> tuple[float, float]:
        """Entries in the factors, and operations: generous, from the width of a band ordering."""
        return self._on_rank_zero(lambda: _estimate(self._A))

    def factor(self, most_entries: float) -> None:
        """Factors that would need more entries than that are left incomplete."""
        self.singular = self._on_rank_zero(lambda: self._factor(most_entries))

    def solve(self, v: NDArray, z: NDArray, transposed: bool) -> None:
        comm = self._comm
        whole = np.empty(self._counts.sum() if comm.rank == 0 else 0, v.dtype)
        comm.Gatherv(v, (whole, self._counts))
        if comm.rank == 0:
            with one_blas_thread(), np.errstate(all="ignore"):  # the outer loop checks for overflow
                order, left, right = self._order, self._left, self._right
                if transposed:
                    whole[order] = left[order] * self._lu.solve(right * whole, "T")
                else:
                    whole[:] = right * self._lu.solve((left * whole)[order])
        comm.Scatterv((whole, self._counts), z)

    def _prepare(self, A: Any) -> bool:
        """Orders and scales A to keep pivots on the diagonal. True if no order will do."""
        n, sums = A.shape[0], abs(A) @ np.ones(A.shape[0])
        plain = np.arange(n), 1 / np.where(sums > 0, sums, 1), np.ones(n)
        self._strong = np.abs(A.diagonal() * plain[1]).min() >= _STRONG
        found: Any = plain if self._strong or not native.compiled else matched(A)
        self._strong |= bool(found and found is not plain)
        self._order, self._left, self._right = found or plain
        A.data *= np.repeat(self._left, np.diff(A.indptr)) * self._right[A.indices]
        self._A = A if found is plain else A[self._order]
        return not (found and sums.all())

    def _factor(self, most_entries: float) -> bool:
        A, self._A, lu = self._A.tocsc(), None, splu
        if most_entries < math.inf:
            lu = partial(spilu, drop_tol=0, fill_factor=most_entries / A.nnz, diag_pivot_thresh=1)
        lengths = np.diff(A.indptr) + np.bincount(A.indices, minlength=A.shape[0])
        if self._strong and np.count_nonzero(lengths > _DENSE * len(lengths) ** 0.5) <= _FEW_DENSE:
            symmetric = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
            lu = partial(lu, diag_pivot_thresh=_THRESHOLD, **symmetric)
        if not self.singular:  # SuperLU can't be trusted with a pattern that is
            try:
                self._lu = lu(A)
                return False
            except RuntimeError as error:
                if "singular" not in str(error):
                    raise
        self._lu = lu(A + _SHIFT * sp.identity(A.shape[0], format="csc"))
        return True

    def _on_rank_zero(self, work: Callable[[], T]) -> T:
        result: Any = None
        if self._comm.rank == 0:
            try:
                with one_blas_thread():
                    result = work()
            except MemoryError:
                result = Unfit("it ran out of memory")
            except RuntimeError as error:
                result = Unfit(f"SuperLU failed: {str(error).strip()}")
        if isinstance(result := self._comm.bcast(result), Unfit):
            raise result
        return result


def _estimate(A: Any) -> tuple[float, float]:
    n = A.shape[0]
    G = sp.csr_matrix((np.ones(A.nnz, bool), A.indices, A.indptr), A.shape)
    G = G + G.T + sp.identity(n, bool, "csr")
    thin = np.diff(G.indptr) <= _DENSE * n**0.5
    if not (thin.all() or (G := G[thin][:, thin]).shape[0]):
        return float(n) ** 2, float(n) ** 3
    place = np.empty(G.shape[0], np.int64)
    place[reverse_cuthill_mckee(G, symmetric_mode=True)] = np.arange(len(place))
    widths = place - np.minimum.reduceat(place[G.indices], G.indptr[:-1]) + 1.0 + n - len(place)
    entries, operations = 2 * widths.sum(), 2 * np.square(widths).sum()
    if (width := np.quantile(widths, 0.9)) <= _PLANE * n**0.5:
        entries, operations = min(entries, _FILL * n), min(operations, _OPERATIONS * width * n)
    return entries + 2 * A.nnz, operations
