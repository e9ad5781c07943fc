"""Residuals and the sizes of rows, taken apart from the KSP. Every method is collective."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..machine.comms import private
from ..machine.reductions import Reducer
from ..sparse import compensated
from ..sparse.halo import Routes
from ..sparse.residual import DistributedRows
from . import compat, vectors
from .conversion import has_entries
from .rows import in_aij, is_readable, local_rows

EPSILON = float(np.finfo(PETSc.RealType).eps)
# A matrix whose entries can't be read shows its rows in so many products.
_PROBES = 3


def is_stored(A: PETSc.Mat) -> bool:
    """Return whether a product is known to be cheap, as a shell's is not."""
    return is_readable(A) or has_entries(A)


class Terms(NamedTuple):
    """This rank's rows of b - A x, and of the sizes of what that was summed from."""

    residual: NDArray
    sizes: NDArray
    """|A| |x| + |b|"""
    backward_error: float
    """On this rank."""


@contextmanager
def distributed_rows(
    A: PETSc.Mat, transposed: bool, halos: dict[bool, Routes]
) -> Iterator[DistributedRows]:
    """As `local_rows`. The routes stay in `halos`, by direction, while A does not change."""
    with local_rows(A, transposed) as rows:
        if transposed not in halos:
            halos[transposed] = Routes(private(A.comm.tompi4py()), rows.ghosts, rows.ranges)
        yield DistributedRows(rows, halos[transposed])


class Residuals:
    """Arrays hold this rank's rows. It counts its products and its reductions."""

    in_double = np.dtype(PETSc.RealType) == np.float64

    def __init__(self, A: PETSc.Mat, like: PETSc.Vec, transposed: bool = False) -> None:
        """A shell may take only vectors `like` the user's own."""
        self.A, self._like, self.transposed = A, like, transposed
        self.products = 0
        self.reducer, self.n = Reducer(A.getComm().tompi4py()), A.getSize()[0]
        self._errors, self.entries = np.geterr(), A
        """A, or a copy of it in a format that can be read."""
        self.halos: dict[bool, Routes] = {}

    @property
    def readable(self) -> bool:
        return is_readable(self.entries)

    @property
    def is_read_in_place(self) -> bool:
        """Whether `terms` costs little more than a product."""
        is_aij = self.entries.getType() in ("seqaij", "mpiaij") and self.entries == self.A
        return is_aij and self.in_double and native.compiled and not self.transposed

    @property
    def stored(self) -> bool:
        return is_stored(self.A)

    def transpose(self) -> "Residuals":
        other = Residuals(self.A, self._like, not self.transposed)
        other.entries, other.halos = self.entries, self.halos
        return other

    def norm(self, entries: NDArray) -> float:
        """Over the whole exponent range, which PETSc's sum of squares is not."""
        with np.errstate(all="ignore"):
            return self.reducer.norm(entries)

    def of(self, b: NDArray, x: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return b - self.times(x)

    def terms(self, b: NDArray, x: NDArray) -> Terms:
        """Of a `readable` matrix, in one pass over it."""
        sizes = np.empty(len(b))
        with distributed_rows(self.entries, self.transposed, self.halos) as A:
            R, measures = A.residuals(b[None], x[None], sizes)
        return Terms(R[0], sizes, measures.item(-1))

    def backward_error(self, terms: Terms) -> float:
        """Return the componentwise one of Oettli and Prager (1964). It is NaN if any value is."""
        (worst,) = self.reducer.maxima(terms.backward_error)
        return worst if worst < math.inf else math.nan

    def compensated(self, b: NDArray, x: NDArray, terms: Terms) -> NDArray:
        """Return b - A x for a `readable` matrix, as if summed in twice the working precision."""
        self.products += 1
        rows = distributed_rows(self.entries, self.transposed, self.halos)
        with rows as A, np.errstate(all="ignore"):
            x = np.ascontiguousarray(x, A.dtype)
            parts = [(A.own, x), (A.ghost, A.ghosts_of(x[None])[0])]
            r = compensated.residual(b.astype(terms.residual.dtype), parts, terms.sizes)
        return r.astype(b.dtype)

    def matrix_norm(self) -> float:
        """Return ||A|| for a `readable` matrix, in a norm that its format gives cheaply."""
        kind, norms = self.entries.getType(), PETSc.NormType
        self.reducer.count += 1
        # SELL has no norms, and the row sums of SBAIJ take a whole vector on each rank.
        with in_aij(self.entries) if kind[3:] == "sell" else nullcontext(self.entries) as A:
            return A.norm(norms.FROBENIUS if kind[3:] == "sbaij" else norms.INFINITY)

    def outside_range(self, b: PETSc.Vec) -> float:
        """The norm of what PETSc takes out of b, if the transpose has a null space."""
        null_space = self.A.getNullSpace() if self.transposed else self.A.getTransposeNullSpace()
        if not null_space.handle:
            return 0.0
        null_space.remove(inside := b.copy())
        inside.axpy(-1, b)
        norm = self.norm(vectors.local(inside))
        inside.destroy()
        return norm if norm < math.inf else 0.0

    def rows_not_finite(self) -> NDArray:
        """Return a mask of the rows of A itself that hold a NaN or an infinity."""
        plain = self.transpose() if self.transposed and self.stored else self
        # A product with zero is finite, unless an entry of its row is not.
        return ~np.isfinite(plain.times(np.zeros(self.A.getLocalSize()[1])))

    def row_sizes(self) -> NDArray:
        """About each row's largest entry. Infinite for an empty row."""
        plain = self.A.getType() in ("seqaij", "mpiaij") and not self.transposed
        sizes = self._read() if plain else self._probe()
        return np.where(sizes > 0, sizes, np.inf)

    def _read(self) -> NDArray:
        largest = self._like.duplicate()  # a new layout would cost a gather over all ranks
        handles = (ctypes.c_void_p(item.handle) for item in (self.A, largest))
        compat.call("MatGetRowMaxAbs", *handles, None)
        sizes = vectors.local(largest).real
        largest.destroy()
        return sizes

    def _probe(self) -> NDArray:
        rng, width = np.random.default_rng(self.reducer.comm.rank), self.A.getLocalSize()[1]
        return np.abs([self.times(rng.standard_normal(width)) for _ in range(_PROBES)]).max(axis=0)

    def times(self, x: NDArray) -> NDArray:
        v, w = self._like.duplicate(), self._like.duplicate()
        vectors.write(x, v)
        with np.errstate(**self._errors):  # the caller's, for a shell
            self.A.multTranspose(v, w) if self.transposed else self.A.mult(v, w)
        self.products += 1
        product = vectors.local(w)
        v.destroy()
        w.destroy()
        return product
