"""Triangular factors of a rank's own block in single precision, with their solve."""

import ctypes

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address, structs
from ..native.storage import block
from .layout import Layout
from .rows import CSR
from .sliced import Part, Sliced


class Triangles:
    """L D U, from unit triangles in one pattern and 1 / D. The layout is a `factor_layout`."""

    def __init__(self, factors: CSR, pivots: NDArray, layout: Layout) -> None:
        parts = Part.BELOW, Part.ABOVE
        self._parts = lower, upper = [Sliced(factors, p, layout).fill(factors) for p in parts]
        self._pivots = block(1, layout.length, factors.single)[0]
        layout.narrow(pivots, self._pivots)
        self.nbytes = lower.nbytes + upper.nbytes + self._pivots.nbytes
        self._struct = structs.Triangles(lower.struct, upper.struct, address(self._pivots))

    def map(self, dtype: np.dtype) -> structs.Map:
        """For vectors of this type. It is valid as long as these triangles live."""
        solve = native.kernel("solve_triangles", dtype)
        return structs.Map(native.pointer_to(solve), ctypes.addressof(self._struct))

    def solve(self, y: NDArray, out: NDArray) -> None:
        """Both are rows of a `storage.block`, in the layout's order."""
        out[:] = 0  # the solve multiplies stale entries by zero
        solve = native.kernel("solve_triangles", y.dtype)
        solve(ctypes.addressof(self._struct), address(y), address(out))
