"""Residuals and products in double precision, for any number of vectors."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address
from .halo import Routes
from .rows import CSR, Rows


class Measures(NamedTuple):
    """Of one x, with r = b - A x and sizes = |A| |x| + |b|. The first four are sums of squares."""

    r: float
    b: float
    x: float
    sizes: float
    backward_error: float
    """The largest |r| / size of any row. It is infinite if any value is not finite."""


class DistributedRows:
    """A rank's rows of a matrix, with the routes to their ghosts. Every method is collective."""

    def __init__(self, rows: Rows, halo: Routes) -> None:
        self.own, self.ghost, self._halo = rows.own, rows.ghost, halo
        self.dtype, self._single = rows.own.values.dtype, rows.own.single

    def ghosts_of(self, X: NDArray) -> NDArray:
        """X has a vector in each of its rows, and so has the result."""
        return np.ascontiguousarray(self._halo.ghost_values(X.T).T)

    def residuals(
        self, B: NDArray, X: NDArray, sizes: NDArray | None = None
    ) -> tuple[NDArray, NDArray]:
        """Return B - A X, and this rank's `Measures` of each vector. It also fills any `sizes`."""
        B, X = np.ascontiguousarray(B, self.dtype), np.ascontiguousarray(X, self.dtype)
        far = self.ghosts_of(X)
        if not native.compiled:
            return self._with_numpy(B, X, far, sizes)
        R, measures = np.empty_like(B), np.empty((len(B), len(Measures._fields)))
        parts = self.own.reference(), self.ghost.reference()
        arrays = map(address, (B, X, far, R, sizes, measures))
        native.routine("residual_terms", self._single)(*parts, *far.shape, *arrays)
        return R, measures

    def times_panel(self, x: NDArray, out: NDArray) -> None:
        far = self._halo.ghost_values(x)
        parts = self.own.reference(), self.ghost.reference()
        native.kernel("multiply_panel", self.dtype)(*parts, *map(address, (x, far, out)))

    def _with_numpy(
        self, B: NDArray, X: NDArray, far: NDArray, out: NDArray | None
    ) -> tuple[NDArray, NDArray]:
        """The twin of c/residual.h."""
        with np.errstate(all="ignore"):
            R, sizes = B.copy(), np.abs(B)
            for A, entries in ((self.own, X.T), (self.ghost, far.T)):
                R -= A.times(entries).T
                sizes += CSR(A.starts, A.columns, np.abs(A.values)).times(np.abs(entries)).T
            squares = [np.square(np.abs(each)).sum(axis=1) for each in (R, B, X, sizes)]
            largest = (np.abs(R) / np.where(R != 0, sizes, 1)).max(axis=1, initial=0)
        if out is not None:
            out[:] = sizes
        return R, np.stack([*squares, np.where(np.isnan(largest), np.inf, largest)], axis=1)
