"""Products of a rank's sparse matrices. Unlike SciPy's, they keep entries that are zero."""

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
    """Return L^T A R, where L and R gather rows and columns into groups. See c/coarsen.h."""
    members = L.members()
    sides = L.count, *map(address, members), R.count, address(R.of), square
    weights = L.width, address(L.weights), address(R.weights), trace
    rows = L.count * (1 if trace else L.width)
    return _filled("galerkin", A, rows, len(A.values) + rows, *sides, *weights)


def multiply(A: CSR, B: CSR, columns: int) -> CSR:
    return _filled("multiply_csr", A, len(A), 2 * len(A.values), B.reference(), columns)


def adjoint(A: CSR, columns: int) -> CSR:
    starts, order = Groups(A.columns, columns).members()
    return CSR(starts, A.row_indices()[order], A.values[order].conj())


def summed(i: NDArray, j: NDArray, values: NDArray, rows: int, columns: int, square: bool) -> CSR:
    """Return the matrix of these entries, adding any that coincide."""
    entries = CSR(np.arange(len(i) + 1, dtype=np.int32), j.astype(np.int32), values)
    return product(Groups(i, rows), entries, Groups(np.arange(columns), columns), square)


def _filled(routine: str, A: CSR, rows: int, room: int, *arguments: object) -> CSR:
    """Call a routine with more and more room for its result."""
    starts, fill = np.zeros(rows + 1, np.int32), native.routine(routine, A.single)
    while (room := room + 1) < 2**31:
        columns, values = zeros(room, np.int32), zeros(room, A.values.dtype)
        status = fill(A.reference(), *arguments, room, *map(address, (starts, columns, values)))
        if not status:
            return CSR(starts, columns[: starts[-1]], values[: starts[-1]])
        room = 2 * room if status > 0 else 2**31
    raise MemoryError("no room for a coarse matrix")
