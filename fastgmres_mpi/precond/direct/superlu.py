"""A pivoting LU of the whole matrix on one rank, by SciPy's SuperLU."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from ... import native
from ...fields.roles import is_dense
from ...machine.threads import one_blas_thread
from ...native.storage import noise_of
from ...notes import Cause
from ...petsc.rows import local_rows
from ...sparse.matching import matched
from ..base import Recipe, Unfit, recipe_of
from .base import STABLE, Factorisation, require_entries
from .bordered import Bordered

T = TypeVar("T")

# A mesh whose width w is at most this times the root of n is a plane. Its factors are far smaller
# than its band: up to this many entries a row, in this times w operations a row.
_PLANE, _FILL, _OPERATIONS = 2, 200, 40
# A band leaves out the rows that have this many times the root of n entries.
_WIDER_THAN_A_BAND = 5
# Up to so many dense rows and columns are kept from SuperLU, whose orderings and fill they would
# make quadratic in n.
_MOST_BORDER = 100
# A diagonal needs no matching if each entry is this share of its row. With a strong or matched
# one, pivots leave it only below the threshold, so an ordering for a symmetric pattern holds.
_STRONG, _THRESHOLD = 0.2, 1e-3
# That ordering is slow, and fills badly, unless this share of the entries have a mirror image.
_MIRRORED = 0.5
# A singular matrix is factored with this added to its diagonal, after scaling.
_SHIFT = 1e-8


class _Scaling(NamedTuple):
    """What is factored is diag(left) A diag(right), with its rows in this order."""

    order: NDArray
    left: NDArray
    right: NDArray

    @classmethod
    def of_rows(cls, A: Any) -> "_Scaling":
        n = A.shape[0]
        sums = abs(A) @ np.ones(n)
        return cls(np.arange(n), 1 / np.where(sums > 0, sums, 1), np.ones(n))

    def applied_to(self, A: Any) -> Any:
        values = A.data * np.repeat(self.left, np.diff(A.indptr)) * self.right[A.indices]
        return sp.csr_matrix((values, A.indices, A.indptr), A.shape)[self.order].tocsc()


class SuperLU(Factorisation):
    title = "direct (SuperLU on one rank)"

    def __init__(self, max_entries: int | None = None) -> None:
        self.max_entries = max_entries
        """Factors that would need more entries than this are left incomplete."""

    def recipe(self) -> Recipe:
        return recipe_of("direct", library="superlu", max_entries=self.max_entries)

    def analyse(self, P: PETSc.Mat) -> None:
        """The estimates come from the width of a band ordering, and are generous."""
        self._gather(P)
        self.entries, self.operations = self._on_rank_zero(
            lambda: _estimate(self._A[self._scaling.order])
        )
        self.analysed = True

    def set_up(self, P: PETSc.Mat) -> None:
        if not self.analysed:
            require_entries(P)
            self._gather(P)
        self.singular = self._on_rank_zero(self._factor)
        self.entries = self.entries or self._on_rank_zero(lambda: self._lu.nnz)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self.solve_columns(x.getArray(readonly=True)[None], False))

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self.solve_columns(x.getArray(readonly=True)[None], True))

    def solve_columns(self, V: NDArray, transposed: bool) -> NDArray:
        comm = self._comm
        if comm.size == 1:
            return self._guarded(V, transposed)
        own, counts = np.ascontiguousarray(V.T), self._counts * len(V)
        whole = np.empty((0 if comm.rank else self._counts.sum(), len(V)), V.dtype)
        comm.Gatherv(own, (whole, counts))
        if comm.rank == 0:
            whole[:] = self._guarded(whole.T, transposed).T
        comm.Scatterv((whole, counts), own := np.empty_like(own))
        return np.ascontiguousarray(own.T)

    def free(self) -> None:
        self._A: Any = None
        self._lu: Any = None
        self.analysed = False

    def _gather(self, P: PETSc.Mat) -> None:
        self._comm, self._counts = P.getComm().tompi4py(), np.diff(P.getOwnershipRanges())
        self._ranks = self._comm.size
        with local_rows(P) as rows:
            blocks = self._comm.gather(rows.whole(rows.first))  # stored zeros would fill
        self.singular = self._on_rank_zero(lambda: self._prepare(sp.vstack(blocks, "csr")))

    def _guarded(self, V: NDArray, transposed: bool) -> NDArray:
        """The other ranks are waiting. The caller checks for values that are not finite."""
        try:
            with one_blas_thread(), np.errstate(all="ignore"):
                return self._inverse_times(V, transposed)
        except Exception:
            return np.full(V.shape, np.nan, V.dtype)

    def _inverse_times(self, V: NDArray, transposed: bool) -> NDArray:
        order, left, right = self._scaling
        if not transposed:
            Z = self._lu.solve((left * V).take(order, axis=1).T).T
            return np.multiply(Z, right, order="C")
        Z = np.empty(V.shape, V.dtype)
        Z[:, order] = left[order] * self._lu.solve((right * V).T, "T").T
        return Z

    def _prepare(self, A: Any) -> bool:
        """Order and scale A to keep pivots on the diagonal. Returns True if no order will do."""
        self._A = A
        self._scaling = self._by_rows = _Scaling.of_rows(A)
        self._strong = np.abs(A.diagonal() * self._scaling.left).min() >= _STRONG
        if self._strong or not native.compiled:
            return not np.diff(A.indptr).all()
        matching = matched(A)
        if matching:
            self._scaling = _Scaling(*matching)
            self._strong = True
        return not matching

    def _factor(self) -> bool:
        """Where pivots on the diagonal prove unstable, it pivots as SciPy does by default."""
        singular = self._factor_scaled(on_diagonal=self._strong)
        complete = not self.max_entries
        if self._strong and complete and not (singular or self._is_stable()):
            self._lu = None
            self._scaling = self._by_rows
            singular = self._factor_scaled(on_diagonal=False)
        self._A = None
        return singular

    def _factor_scaled(self, on_diagonal: bool) -> bool:
        A = self._scaling.applied_to(self._A)
        dense = _dense(A)
        count = np.count_nonzero(dense)
        if 0 < count <= min(_MOST_BORDER, len(dense) // 2):
            self._lu = Bordered(A, dense, self._factors(A[~dense][:, ~dense], on_diagonal)[0])
            return self.singular or self._lu.singular
        self._lu, singular = self._factors(A, on_diagonal and not count)
        return singular

    def _is_stable(self) -> bool:
        A = self._A
        b = A @ noise_of(A.shape[0])
        with np.errstate(all="ignore"):
            residual = b - A @ self._inverse_times(b[None], transposed=False)[0]
            return np.abs(self._by_rows.left * residual).max() <= STABLE

    def _factors(self, A: Any, on_diagonal: bool) -> tuple[Any, bool]:
        """Return those of A, or of a shifted A if it is singular, and which."""
        lu = splu
        if self.max_entries:
            fill = max(self.max_entries / A.nnz, 1)
            lu = partial(spilu, drop_tol=0, fill_factor=fill, diag_pivot_thresh=1)
        if on_diagonal and _is_mirrored(A):
            symmetric = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
            lu = partial(lu, diag_pivot_thresh=_THRESHOLD, **symmetric)
        if not self.singular:  # SuperLU can't be trusted with a pattern that is
            try:
                return lu(A), False
            except RuntimeError as error:
                if "singular" not in str(error):
                    raise
        return lu(A + _SHIFT * sp.identity(A.shape[0], format="csc")), True

    def _on_rank_zero(self, work: Callable[[], T]) -> T:
        result: Any = None
        if self._comm.rank == 0:
            try:
                with one_blas_thread():
                    result = work()
            except MemoryError:
                result = Unfit(Cause.OUT_OF_MEMORY)
            except Exception as error:  # the other ranks are waiting
                result = Unfit(Cause.LIBRARY_FAILED, "SuperLU", str(error).strip() or repr(error))
        result = self._comm.bcast(result)
        if isinstance(result, Unfit):
            raise result
        return result


def _dense(A: Any) -> NDArray:
    n = A.shape[0]
    lengths = np.maximum(np.diff(A.indptr), np.bincount(A.indices, minlength=n))
    return is_dense(lengths, n, A.nnz / n)


def _is_mirrored(A: Any) -> bool:
    pattern = A.astype(bool)
    return pattern.multiply(pattern.T).nnz >= _MIRRORED * A.nnz


def _estimate(A: Any) -> tuple[float, float]:
    n = A.shape[0]
    G = sp.csr_matrix((np.ones(A.nnz, bool), A.indices, A.indptr), A.shape)
    G = G + G.T + sp.identity(n, bool, "csr")
    thin = np.diff(G.indptr) <= _WIDER_THAN_A_BAND * n**0.5
    if not thin.any():
        return float(n) ** 2, float(n) ** 3
    if not thin.all():
        G = G[thin][:, thin]
    place = np.empty(G.shape[0], np.int64)
    place[reverse_cuthill_mckee(G, symmetric_mode=True)] = np.arange(len(place))
    widths = place - np.minimum.reduceat(place[G.indices], G.indptr[:-1]) + 1.0 + n - len(place)
    entries, operations = 2 * widths.sum(), 2 * np.square(widths).sum()
    width = np.quantile(widths, 0.9)
    if width <= _PLANE * n**0.5:
        entries, operations = min(entries, _FILL * n), min(operations, _OPERATIONS * width * n)
    return entries + 2 * A.nnz, operations
