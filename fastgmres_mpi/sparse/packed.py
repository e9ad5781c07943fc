"""The operator of a packed inner solve: a matrix, and a preconditioner on one side of it."""

import ctypes

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address, structs
from ..native.sketch import Sketch
from ..native.storage import block, stride_of
from .matrix import PackedMatrix
from .triangles import Solve


class PackedOperator:
    """Applies left A right, which is `gain` times the preconditioned operator.

    A combination y of its basis vectors stands for the correction `weights` * right y.
    """

    def __init__(
        self,
        matrix: PackedMatrix,
        *,
        left: Solve | None = None,
        right: Solve | None = None,
        gain: float = 1.0,
        weights: float | NDArray = 1.0,
        equilibrated: bool = False,
    ) -> None:
        self.equilibrated = equilibrated
        self.layout, self.gain, self.dtype = matrix.layout, gain, matrix.dtype
        self._matrix, self._left, self._right, self._weights = matrix, left, right, weights
        self._work = block(1, self.layout.length, self.dtype)[0]
        self._drawn = np.zeros(self.layout.length // native.RUN, np.uint64)
        maps = (side.map(self.dtype) if side else structs.Map() for side in (left, right))
        self._struct = structs.Operator(matrix.pointer, *maps, address(self._work))
        self._pointer = ctypes.addressof(self._struct)

    def narrow(self, v: NDArray, out: NDArray) -> None:
        self.layout.narrow(v, out)
        self._work[:] = 0  # a triangular solve multiplies stale entries by zero

    def correction(self, y: NDArray, factor: float, z: NDArray) -> None:
        """z = factor M^-1 y, where M is the right preconditioner, if any."""
        if self._right:
            self._right.solve(y, self._work)
            y = self._work
        if isinstance(self._weights, float):
            self.layout.widen(y, factor * self._weights, z)
        else:
            self.layout.widen(y, factor, z)
            z *= self._weights

    def steps(self, B: NDArray, k: int, c: NDArray, sketch: Sketch, sums: NDArray) -> None:
        """B[j+1] = c0 A B[j] + c1 B[j] + c2 B[j-1] from j = k, for each row of c.

        sums[i] += S B[k+i], for i up to len(c). A new sketch must begin at k = 0.
        """
        sketch.keep_draws_in(self._drawn)
        c = (c * np.array([1 / self.gain, 1, 1])).astype(self.dtype)
        vectors = address(B), stride_of(B), k, len(c), address(c)
        steps = native.kernel("steps", self.dtype)
        native.check(steps(self._pointer, *vectors, sketch.pointer, address(sums)))
