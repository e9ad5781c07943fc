"""Symmetric Gauss-Seidel, as c/smoother.h runs it."""

import ctypes

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...native import address, pointer_to, structs
from ...native.storage import block, zeros
from ...sparse.halo import Halo
from ...sparse.layout import factor_layout
from ...sparse.matrix import PackedMatrix
from ...sparse.sliced import Part, Sliced
from .equations import Equations


class GaussSeidel:
    def __init__(self, equations: Equations, halo: Halo) -> None:
        rows, self._halo = equations.rows, halo
        # For so few solves, the natural order saves more in set-up than wavefronts would after it.
        self.layout = layout = factor_layout(rows.own, rows.first, wide=0)
        self._lower = Sliced(rows.own, Part.BELOW, layout)
        self._upper = PackedMatrix(rows, layout, halo.exchange, Part.ABOVE)
        self._pivots = np.ones(layout.length, rows.own.values.dtype)
        self._excess = zeros(layout.length, rows.own.single, whole=True)
        self._struct = structs.GaussSeidel(self._upper.pointer, excess=address(self._excess))

    def install(self, level: structs.Level, transposed: bool) -> None:
        names, context = ["smooth", "finish_product"], ctypes.addressof(self._struct)
        if transposed:
            marks = (part.marks() for part in (self._lower, self._upper.own, self._upper.ghost))
            halo = self._halo.count, self._halo.reverse
            self._transposed = structs.Transposed(context, *marks, *halo)
            names = ["smooth_transposed", "finish_transposed", "begin_transposed"]
            context = ctypes.addressof(self._transposed)
        kernels = (pointer_to(native.kernel(name, self._pivots.dtype)) for name in names)
        scales = address(self._pivots)
        level.smoothers[transposed] = structs.Smoother(*kernels, context=context, scales=scales)

    def install_for_panels(self, level: structs.Level) -> None:
        upper = self._upper.for_panels(self._halo.of_panels)
        self._of_panels = structs.GaussSeidel(upper, self._struct.lower, self._struct.excess)
        names, context = ("smooth_panel", "finish_panel"), ctypes.addressof(self._of_panels)
        kernels = (pointer_to(native.kernel(name, self._pivots.dtype)) for name in names)
        level.smoothers[0] = structs.Smoother(*kernels, None, context, address(self._pivots))

    def fill(self, equations: Equations) -> None:
        """Each row is divided by its pivot, which also brings it into single precision's range."""
        rows, pivots = equations.rows, _pivots(equations)
        self.layout.put(pivots, self._pivots)
        left = np.reciprocal(pivots, out=pivots)
        self._struct.lower = self._lower.fill(rows.own, left=left).struct
        self._upper.fill(rows, left=left)
        self._halo.exchange.inbox[:] = 1
        scratch = block(2, self.layout.length, left.dtype)
        arrays = map(address, (self.layout.row_at, equations.sums, self._pivots, *scratch))
        native.check(native.kernel("match_sums", left.dtype)(ctypes.byref(self._struct), *arrays))

    def free(self) -> None:
        """It holds only arrays."""

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self._lower, self._upper, self._pivots, self._excess))


def _pivots(equations: Equations) -> NDArray:
    """Return the diagonal, enlarged where a sweep would be unstable."""
    pivots = np.empty_like(equations.diagonal)
    find = native.routine("smoother_pivots", equations.rows.own.single)
    native.counted(find(equations.reference, equations.mixed_signs, address(pivots)))
    return pivots
