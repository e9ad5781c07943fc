"""Whether a small ||b - A x|| speaks for all rows. With a penalty on some, it speaks for those."""

import ctypes
import math

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.reductions import Reducer
from ..petsc import compat, vectors
from ..petsc.rows import ASSEMBLED

# With each row scaled to unit size, the relative residual may be this many times the tolerance.
_SLACK = 10
# Nor is it asked to be below this, which rounding may forbid.
_LEAST_RTOL = 1e-11
_HEAVIEST = 1e280
# Other types than AIJ show their rows in so many products. For a shell they are spent only if a
# share of b's entries is this far below the usual, as those of unseen rows are.
_PROBES, _SHARE, _TINY = 3, 0.01, 1e-3


class RowScales:
    """Every method is collective."""

    def __init__(self, A: PETSc.Mat) -> None:
        self._A, self._reducer = A, Reducer(A.getComm().tompi4py())
        self._kind = A.getType()
        self._sizes: NDArray | None = None

    def weights(self, b: PETSc.Vec, b_norm: float, x: NDArray, tol: float) -> NDArray | None:
        """None if x solves the small rows too. Else W >= 1, so that ||W r|| <= tol ensures both."""
        reducer, entries = self._reducer, np.abs(vectors.local(b))
        if not (
            self._kind in ASSEMBLED
            or self._kind.endswith("dense")
            or self._may_hide_rows(entries, b_norm)
        ):
            return None
        sizes = self._row_sizes()
        scaled = reducer.norm(entries / b_norm / sizes)
        if not 0 < scaled < math.inf:
            return None
        weights = min(tol / b_norm / _LEAST_RTOL, 1) / scaled / sizes
        if reducer.everywhere(weights.max(initial=0) <= _SLACK):
            return None
        np.clip(weights, 1, _HEAVIEST, out=weights)
        vectors.write(x, iterate := b.duplicate())
        r = residual(self._A, b, iterate)
        iterate.destroy()
        return weights if reducer.norm(weights * r) > _SLACK * tol else None

    def rounding(self, x: PETSc.Vec) -> float:
        """About the most error in a computed b - A x. Zero if A's entries are not at hand."""
        if not self._kind.endswith(("seqaij", "mpiaij")):
            return 0.0
        largest = np.abs(vectors.local(x)).max(initial=0)
        sizes = self._row_sizes()
        local = float(largest), float(sizes.max(initial=0, where=sizes < math.inf))
        x_size, row_size = map(max, zip(*self._reducer.gathered(local), strict=True))
        return float(np.finfo(PETSc.RealType).eps) * math.sqrt(x.getSize()) * x_size * row_size

    def _row_sizes(self) -> NDArray:
        """Infinite for an empty row."""
        if self._sizes is None:
            sizes = self._read() if self._kind.endswith("aij") else self._probe()
            self._sizes = np.where(sizes > 0, sizes, math.inf)
        return self._sizes

    def _may_hide_rows(self, entries: NDArray, b_norm: float) -> bool:
        n = self._A.getSize()[0]
        tiny = int(np.count_nonzero(entries < _TINY * b_norm / math.sqrt(n)))
        return self._reducer.totals(tiny)[0] > _SHARE * n

    def _read(self) -> NDArray:
        largest = self._A.createVecLeft()
        handles = (ctypes.c_void_p(item.handle) for item in (self._A, largest))
        compat.call("MatGetRowMaxAbs", *handles, None)
        sizes = vectors.local(largest).real
        largest.destroy()
        return sizes

    def _probe(self) -> NDArray:
        v, w = self._A.createVecs()
        sizes, rng = np.zeros(w.getLocalSize()), np.random.default_rng(self._reducer.comm.rank)
        for _ in range(_PROBES):
            vectors.write(rng.standard_normal(v.getLocalSize()), v)
            self._A.mult(v, w)
            np.maximum(sizes, np.abs(vectors.local(w)), out=sizes)
        v.destroy()
        w.destroy()
        return sizes


def residual(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> NDArray:
    """This rank's rows of b - A x."""
    r = b.duplicate()
    A.mult(x, r)
    r.aypx(-1, b)
    entries = vectors.local(r)
    r.destroy()
    return entries


def finer_residual(A: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> NDArray:
    """The same for an AIJ matrix, summed in extended precision."""
    starts, columns, values = A.getValuesCSR()
    needed, columns = np.unique(columns, return_inverse=True)
    places = PETSc.IS().createGeneral(needed, PETSc.COMM_SELF)
    near = PETSc.Vec().createSeq(len(needed), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(x, places, near, None)
    scatter(x, near)
    wide = np.result_type(values, np.longdouble)
    rows = sp.csr_matrix((values.astype(wide), columns, starts), (len(starts) - 1, len(needed)))
    r = vectors.local(b) - rows @ vectors.local(near).astype(wide)
    for item in (scatter, near, places):
        item.destroy()
    return r.astype(values.dtype)
