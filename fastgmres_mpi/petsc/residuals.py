"""Residuals and the sizes of rows, taken apart from the KSP. Every method is collective."""

import ctypes

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.reductions import Reducer
from . import compat, vectors
from .rows import ASSEMBLED

# A matrix whose entries can't be read shows its rows in so many products.
_PROBES = 3


class Residuals:
    """Arrays hold this rank's rows. Products and reductions are counted from each `begin`."""

    def __init__(self, A: PETSc.Mat) -> None:
        self._A, self.reducer = A, Reducer(A.getComm().tompi4py())
        self.n, kind = A.getSize()[0], A.getType()
        self.stored = kind in ASSEMBLED or kind.endswith("dense")
        """Whether a product is known to be cheap, as a shell's is not."""
        self.readable = kind in ("seqaij", "mpiaij")
        self._row_sizes: NDArray | None = None

    def begin(self, like: PETSc.Vec) -> None:
        """A shell may take only vectors of the user's own type."""
        self._like, self.products = like, 0
        self.reducer.begin(None)

    def norm(self, entries: NDArray) -> float:
        """Over the whole exponent range, which PETSc's sum of squares is not."""
        with np.errstate(all="ignore"):
            return self.reducer.norm(entries)

    def of(self, b: NDArray, x: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return b - self._times(x)

    def finely(self, b: NDArray, x: PETSc.Vec) -> NDArray:
        """The same for a `readable` matrix, summed in extended precision."""
        starts, columns, values = self._A.getValuesCSR()
        needed, columns = np.unique(columns, return_inverse=True)
        places = PETSc.IS().createGeneral(needed, PETSc.COMM_SELF)
        near = PETSc.Vec().createSeq(len(needed), comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(x, places, near, None)
        scatter(x, near)
        wide = np.result_type(values, np.longdouble)
        rows = sp.csr_matrix((values.astype(wide), columns, starts), (len(b), len(needed)))
        r = b - rows @ vectors.local(near).astype(wide)
        for item in (scatter, near, places):
            item.destroy()
        self.products += 1
        return r.astype(values.dtype)

    def outside_range(self, b: PETSc.Vec) -> float:
        """The norm of what PETSc takes out of b, if the transpose has a null space."""
        null_space = self._A.getTransposeNullSpace()
        if not null_space.handle:
            return 0.0
        null_space.remove(inside := b.copy())
        inside.axpy(-1, b)
        norm = self.norm(vectors.local(inside))
        inside.destroy()
        return norm

    def row_sizes(self) -> NDArray:
        """About each row's largest entry. Infinite for an empty row."""
        if self._row_sizes is None:
            sizes = self._read() if self.readable else self._probe()
            self._row_sizes = np.where(sizes > 0, sizes, np.inf)
        return self._row_sizes

    def _read(self) -> NDArray:
        largest = self._A.createVecLeft()
        handles = (ctypes.c_void_p(item.handle) for item in (self._A, largest))
        compat.call("MatGetRowMaxAbs", *handles, None)
        sizes = vectors.local(largest).real
        largest.destroy()
        return sizes

    def _probe(self) -> NDArray:
        rng, width = np.random.default_rng(self.reducer.comm.rank), self._A.getLocalSize()[1]
        return np.abs([self._times(rng.standard_normal(width)) for _ in range(_PROBES)]).max(axis=0)

    def _times(self, x: NDArray) -> NDArray:
        v, w = self._like.duplicate(), self._like.duplicate()
        vectors.write(x, v)
        self._A.mult(v, w)
        self.products += 1
        product = vectors.local(w)
        v.destroy()
        w.destroy()
        return product
