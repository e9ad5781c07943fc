"""Turns CSR rows into the single-precision slices of c/common.h."""

import ctypes
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import RUN, address, structs
from ..native.storage import block, empty, round_up
from .layout import Layout
from .rows import CSR


class Part(IntEnum):
    WHOLE = 0
    GHOSTS = 1
    BELOW = 2
    ABOVE = 3


class Sliced:
    """Room for `part` of any matrix with A's pattern."""

    def __init__(self, A: CSR, part: Part, layout: Layout) -> None:
        self._part, self._place = part, layout.place
        self.rows = self._row_at = layout.row_at
        if part == Part.GHOSTS:  # only the rows that have any, by length
            lengths = A.starts[1:] - A.starts[:-1]
            border = lengths.nonzero()[0]
            self.rows = border[lengths[border].argsort(kind="stable")]
            self._row_at = np.empty(round_up(len(border), RUN), np.int32)
            self._row_at[: len(border)], self._row_at[len(border) :] = self.rows, -1
        room = 3 * len(A.values) + len(self._row_at)  # the worst case; the rest is never touched
        self._arrays = [
            empty(room, np.int32),
            empty(room, A.single),
            empty(len(A.values), A.single),
        ]
        if layout.chained and part in (Part.BELOW, Part.ABOVE):
            self._arrays.append(block(1, layout.length, A.single)[0])
        self.struct = structs.Sliced(0, *map(address, self._arrays))

    def fill(
        self, A: CSR, factor: float = 1.0, left: NDArray | None = None, right: NDArray | None = None
    ) -> "Sliced":
        """With factor * diag(left) A diag(right). Earlier copies of `struct` go out of date."""
        where = len(self._row_at), address(self._row_at), address(self._place)
        scales = factor, address(left), address(right)
        pack = native.routine("pack", A.single)
        if pack(A.reference(), self._part, *where, *scales, ctypes.byref(self.struct)):
            raise MemoryError("no room to pack the matrix")
        self.nbytes = 4 * self.struct.words + self.struct.entries * A.single.itemsize
        return self

    def marks(self) -> structs.Marks:
        """For a transposed pass. They are valid until the next call, or the next `fill`."""
        self._offsets = np.empty((len(self._row_at) // RUN, 2), np.int32)
        count = native.routine("mark_slices")(ctypes.byref(self.struct), address(self._offsets))
        return structs.Marks(count, address(self._offsets))
