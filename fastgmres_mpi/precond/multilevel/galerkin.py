"""Products L^T A R, where L and R gather rows and columns into groups."""

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...native import address
from ...native.storage import zeros
from ...sparse.rows import CSR


class Groups:
    """Row i belongs to group `of[i]`, or to none if that is -1. It may have a row of weights."""

    def __init__(self, of: NDArray, count: int, weights: NDArray | None = None) -> None:
        self.of, self.count, self.weights = of.astype(np.int32, copy=False), count, weights
        self.width = 1 if weights is None else weights.shape[1]

    def split(self, kinds: NDArray, count: int) -> "Groups":
        """Each group into one for each of `count` kinds of row."""
        return Groups(np.where(self.of < 0, -1, self.of * count + kinds), self.count * count)

    def sums(self, values: NDArray) -> NDArray:
        if np.iscomplexobj(values):
            return self.sums(values.real) + 1j * self.sums(values.imag)
        return np.bincount(self.of + 1, values, self.count + 1)[1:].astype(float, copy=False)

    def members(self) -> tuple[NDArray, NDArray]:
        """Where each group starts, in a list of the rows."""
        starts, rows = np.zeros(self.count + 2, np.int32), np.empty(len(self.of), np.int32)
        outputs = address(starts), address(rows)
        native.routine("members")(len(rows), address(self.of), self.count, *outputs)
        return starts[:-1], rows


def product(L: Groups, A: CSR, R: Groups, square: bool, trace: bool = False) -> CSR:
    """See c/coarsen.h."""
    members = L.members()
    starts = np.zeros(L.count * (1 if trace else L.width) + 1, np.int32)
    sides = L.count, *map(address, members), R.count, address(R.of), square
    weights = L.width, address(L.weights), address(R.weights), trace
    room, galerkin = len(A.values) + len(starts), native.routine("galerkin", A.single)
    while room < 2**31:
        columns, values = zeros(room, np.int32), zeros(room, A.values.dtype)
        status = galerkin(
            A.reference(), *sides, *weights, room, *map(address, (starts, columns, values))
        )
        if not status:
            return CSR(starts, columns[: starts[-1]], values[: starts[-1]])
        room = 2 * room if status > 0 else 2**31
    raise MemoryError("no room for a coarse matrix")
