"""ILU(0) of each rank's block."""

import math

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address
from ..native.storage import block
from ..sparse.halo import Halo
from ..sparse.layout import factor_layout
from ..sparse.matrix import PackedMatrix
from ..sparse.packed import PackedOperator
from ..sparse.rows import CSR, Rows, unit_scale
from ..sparse.triangles import Triangles
from .base import Original, Packable, Unfit

# Factors that have to be solved row by row gain less on PETSc's, and take longer to repay.
_SERIAL_PAYS_AFTER = 150


def factorize(P: CSR) -> tuple[CSR, NDArray] | None:
    """Unit triangles in P's pattern, and reciprocal pivots; None at a zero pivot."""
    factors, pivots = np.empty_like(P.values), np.empty(len(P), P.values.dtype)
    diagonal, scratch = np.zeros((2, len(P)), np.int32)
    outputs = map(address, (factors, pivots, diagonal, scratch))
    if native.routine("ilu", P.single)(P.reference(), *outputs):
        return None
    return CSR(P.starts, P.columns, factors), pivots


class ILU(Packable):
    petsc_types = "ilu", "bjacobi"
    pays_after = 30
    from_pmat = True

    def __init__(self, rows: Rows, original: Original) -> None:
        self._original, self._single = original, rows.own.single
        self._layout = factor_layout(rows.own, rows.first)
        brief = original.horizon < _SERIAL_PAYS_AFTER
        if brief and not original.reducer.everywhere(not self._layout.serial):
            raise Unfit("its triangles must be solved row by row", _SERIAL_PAYS_AFTER)
        self.refresh(rows)

    def refresh(self, rows: Rows) -> None:
        reducer, found = self._original.reducer, factorize(rows.own)
        if not reducer.everywhere(found is not None) or found is None:
            raise Unfit("a pivot is zero")
        self._scale = unit_scale(rows.own.values, reducer)
        self._triangles = Triangles(found[0], found[1] / self._scale, self._layout)
        self.work, self.nbytes = len(rows.own.values), self._triangles.nbytes
        del found
        if not reducer.everywhere(self._matches_original()):
            raise Unfit("PETSc's is not plain ILU(0) of these rows")

    def apply(self, v: NDArray, z: NDArray) -> None:
        y, out = block(2, self._layout.length, self._single)
        self._layout.narrow(v, y)
        self._triangles.solve(y, out)
        self._layout.widen(out, self._scale, z)

    def packed(self, A: Rows, halo: Halo, on_left: bool) -> PackedOperator:
        matrix = PackedMatrix(A, self._layout, halo.exchange).fill(A, self._scale)
        if on_left:
            return PackedOperator(matrix, left=self._triangles)
        return PackedOperator(matrix, right=self._triangles, weights=self._scale)

    def _matches_original(self) -> bool:
        """One comparison covers fill, ordering, shifts, sub-solvers and a lagged PC."""
        n = len(self._layout.place)
        v = np.resize(np.random.default_rng(0).standard_normal(min(n, 4099)), n)
        exact = self._original.apply(v)
        ours = v.astype(np.result_type(self._single, np.float64))
        self.apply(ours, ours)
        size = np.abs(exact).max(initial=0)
        ours -= exact
        return bool(np.abs(ours).max(initial=0) <= 1e-3 * size < math.inf)
