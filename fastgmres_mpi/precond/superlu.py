"""A pivoting LU of the whole matrix on one rank, by SciPy's SuperLU."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..machine.threads import one_blas_thread
from ..sparse.rows import Rows
from .base import Unfit

T = TypeVar("T")

# Nested dissection of a mesh of width w fills up to this times w^2, in this times w^3 operations.
_FILL, _OPERATIONS = 200, 40
# A row with this many times the root of n entries is dense, and orderings put it last.
_DENSE = 5
# If each diagonal entry is this share of its row, pivots will stay on the diagonal. An ordering for
# a symmetric pattern is then the better one; where they don't, it is far worse.
_STRONG = 0.2
# A singular matrix is factored with this added to its diagonal, after scaling.
_SHIFT = 1e-8


class Gathered:
    """Every method is collective. The constructor brings the rows to rank 0."""

    def __init__(self, rows: Rows, comm: Any) -> None:
        self._comm, self._counts = comm, np.diff(rows.ranges)
        self.singular = False
        shape = len(rows.own), int(rows.ranges[-1])
        own, ghost = (
            sp.csr_matrix((A.values, names[A.columns], A.starts), shape)
            for A, names in (
                (rows.own, rows.first + np.arange(shape[0])),
                (rows.ghost, rows.ghosts),
            )
        )
        parts = comm.gather(own + ghost)  # the sum drops stored zeros, which would only fill
        self._A = sp.vstack(parts, "csr") if parts else None

    def estimate(self) -> tuple[float, float]:
        """Entries in the factors, and operations: generous, from the width of a band ordering."""
        return self._on_rank_zero(lambda: _estimate(self._A))

    def factor(self) -> None:
        self.singular = self._on_rank_zero(self._factor)

    def solve(self, v: NDArray, z: NDArray, transposed: bool) -> None:
        comm = self._comm
        whole = np.empty(self._counts.sum() if comm.rank == 0 else 0, v.dtype)
        comm.Gatherv(v, (whole, self._counts))
        if comm.rank == 0:
            with one_blas_thread():
                if transposed:
                    whole[:] = self._scale * self._lu.solve(whole, "T")
                else:
                    whole[:] = self._lu.solve(self._scale * whole)
        comm.Scatterv((whole, self._counts), z)

    def _factor(self) -> bool:
        A, self._A = self._A, None
        assert A is not None
        sums = abs(A) @ np.ones(A.shape[0])
        self._scale = 1 / np.where(sums > 0, sums, 1)
        A.data *= np.repeat(self._scale, np.diff(A.indptr))
        A, how = A.tocsc(), {}
        if np.abs(A.diagonal()).min() >= _STRONG:
            how = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01}
            how["options"] = {"SymmetricMode": True}
        try:
            self._lu = splu(A, **how)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            self._lu = splu(A + _SHIFT * sp.identity(A.shape[0], format="csc"), **how)
            return True
        return False

    def _on_rank_zero(self, work: Callable[[], T]) -> T:
        result: Any = None
        if self._comm.rank == 0:
            try:
                with one_blas_thread():
                    result = work()
            except MemoryError:
                result = Unfit("it ran out of memory")
            except RuntimeError as error:
                result = Unfit(f"SuperLU failed: {error}")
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
    width = np.quantile(widths, 0.9)
    entries = min(2 * widths.sum(), _FILL * width**2) + 2 * A.nnz
    return entries, min(2 * np.square(widths).sum(), _OPERATIONS * width**3)
