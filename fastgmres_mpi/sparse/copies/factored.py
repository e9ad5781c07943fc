"""Triangular factors of each rank's block: ILU, ICC and SOR, with or without overlap."""

import numpy as np
from numpy.typing import NDArray

from ...costs import COSTS
from ...native.storage import block
from ..factors import Factors
from ..halo import Halo
from ..layout import factor_layout
from ..matrix import PackedMatrix
from ..packed import PackedOperator
from ..rows import Rows, unit_scale
from ..sliced import Part, Sliced
from ..triangles import Overlap, Scaled, Solve, Triangles
from .base import Copy, NotCopied, Original

# Factors that have to be solved row by row gain less on PETSc's, and take longer to repay.
_SERIAL_PAYS_AFTER = 100


class Factored(Copy):
    cost = COSTS.pack_factors

    def __init__(self, rows: Rows, original: Original) -> None:
        self.original, self._single = original, rows.own.single
        reducer, factors = original.reducer, self._read()
        indices, ways = original.block()
        n, pattern = len(rows.own), factors.triangles
        self.layout = whole = factor_layout(pattern, rows.first)
        ghosts = ghost_at = np.empty(0, np.int32)
        if indices is not None:
            order = np.argsort(indices, kind="stable")
            own = (indices[order] >= rows.first) & (indices[order] < rows.first + n)
            self.layout = whole.of_rows(order[own], rows.first)
            ghosts, ghost_at = indices[order[~own]], whole.place[order[~own]]
        flags = len(self.layout.place) != n, whole.serial, len(ghosts) > 0
        foreign, serial, overlaps = reducer.totals(*flags)
        if foreign:
            raise NotCopied("a block lacks some of its rank's rows")
        if serial and original.horizon < _SERIAL_PAYS_AFTER:
            raise NotCopied("its triangles must be solved row by row", _SERIAL_PAYS_AFTER)
        self._pattern = pattern.starts.copy(), pattern.columns.copy()
        self._triangles = Triangles(pattern, whole)
        self._unscaled: Solve = self._triangles
        if overlaps:
            halo = Halo(original.comm, ghosts, rows.ranges, self._single)
            self._unscaled = Overlap(self._triangles, halo, self.layout, ghost_at, ways)
        self._fill(rows, factors)

    def refresh(self, rows: Rows) -> None:
        factors = self._read()
        pattern = factors.triangles.starts, factors.triangles.columns
        if not self.original.reducer.everywhere(all(map(np.array_equal, pattern, self._pattern))):
            raise NotCopied("its factors have another pattern")
        self._fill(rows, factors)

    def apply(self, v: NDArray, z: NDArray) -> None:
        y, out = block(2, self.layout.length, self._single)
        self.layout.narrow(v, y)
        self._solve.solve(y, out)
        self.layout.widen(out, self._scale, z)

    def packed(self, matrix: PackedMatrix, A: Rows, halo: Halo, on_left: bool) -> PackedOperator:
        matrix.fill(A, self._scale)
        if on_left:
            return PackedOperator(matrix, left=self._solve)
        return PackedOperator(matrix, right=self._solve, weights=self._scale)

    def _read(self) -> Factors:
        factors = self.original.factors()
        if not self.original.reducer.everywhere(factors is not None) or factors is None:
            raise NotCopied("its factors can't be read")
        return factors

    def _fill(self, rows: Rows, factors: Factors) -> None:
        self._scale = unit_scale(rows.own.values, self.original.reducer)
        self._solve, inverses = self._unscaled, self.original.inverses()
        if inverses is None:
            self._triangles.fill(factors, self._scale)
            return
        self._triangles.fill(factors)
        packed = Sliced(inverses, Part.WHOLE, self.layout).fill(inverses, 1 / self._scale)
        work = block(1, self.layout.length, self._single)[0]
        self._solve = Scaled(self._unscaled, packed, self.original.transposed, work)
