"""Diagonal preconditioners. They fold into the packed matrix, so a step costs nothing more."""

import numpy as np
from numpy.typing import NDArray

from ..halo import Halo
from ..layout import product_layout
from ..matrix import PackedMatrix
from ..packed import PackedOperator
from ..rows import Rows, unit_scale
from .base import Copy, Original

# A diagonal entry is outsize from this many times the upper quartile.
_OUTSIZE = 1.4


class Jacobi(Copy):
    def __init__(self, rows: Rows, original: Original) -> None:
        self.original, self.layout = original, product_layout(rows.own, rows.first)
        self.refresh(rows)

    def refresh(self, rows: Rows) -> None:
        """Every variant of PETSc's Jacobi is a diagonal, which applying it to ones reveals."""
        self._d = self.original.apply(np.ones(len(rows.own))).astype(rows.own.values.dtype)

    def apply(self, v: NDArray, z: NDArray) -> None:
        np.multiply(self._d, v, out=z)

    def packed(self, matrix: PackedMatrix, A: Rows, halo: Halo, on_left: bool) -> PackedOperator:
        d = self._d
        if on_left:
            return PackedOperator(matrix.fill(A, left=d))
        matrix.fill(A, right=d, ghost_right=halo.ghost_values(d))
        return PackedOperator(matrix, weights=d)


class Unpreconditioned(Copy):
    def __init__(self, rows: Rows, original: Original) -> None:
        self.original, self.layout = original, product_layout(rows.own, rows.first)

    def refresh(self, rows: Rows) -> None:
        """It holds nothing."""

    def apply(self, v: NDArray, z: NDArray) -> None:
        z[:] = v

    def matches_original(self) -> bool:
        return True

    def packed(self, matrix: PackedMatrix, A: Rows, halo: Halo, on_left: bool) -> PackedOperator:
        d, scale = self._damping(A), unit_scale(A.own.values, self.original.reducer)
        if d is None:
            return PackedOperator(matrix.fill(A, scale), gain=scale)
        matrix.fill(A, scale, right=d, ghost_right=halo.ghost_values(d))
        return PackedOperator(matrix, gain=scale, weights=d, equilibrated=True)

    def _damping(self, A: Rows) -> NDArray | None:
        """Column weights that bring outsize diagonal entries down to the upper quartile.

        Each such entry makes an outlying eigenvalue, whose rounding errors swamp any polynomial
        basis in single precision within twenty steps. None if there are no such entries.
        """
        sizes = np.abs(A.own.diagonal())
        sample = np.sort(sizes[:: len(sizes) // 1000 | 1])
        own = (sample[len(sample) * 3 // 4], sizes.max()) if len(sizes) else (0.0, 0.0)
        usual, largest = self.original.reducer.maxima(*own)
        if not 0 < _OUTSIZE * usual < largest:
            return None
        return (usual / np.maximum(sizes, usual)).astype(A.own.values.dtype)
