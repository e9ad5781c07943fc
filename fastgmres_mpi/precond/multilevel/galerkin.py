"""Products of a rank's sparse matrices. Unlike SciPy's, they keep entries that are zero."""

import numpy as np
from numpy.typing import NDArray

from ...native import address
from ...sparse.rows import CSR, filled, members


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

    def matrix(self, dtype: np.dtype) -> CSR:
        """It has a row for each of these rows, and `width` columns for each group."""
        kept = self.of >= 0
        columns = self.width * self.of[kept, None] + np.arange(self.width, dtype=np.int32)
        values = np.ones(len(columns), dtype) if self.weights is None else self.weights[kept]
        return CSR.of(self.width * kept, columns.reshape(-1), values.reshape(-1))

    def members(self) -> tuple[NDArray, NDArray]:
        """Where each group starts, in a list of the rows."""
        return members(self.of, self.count)


def product(L: Groups, A: CSR, R: Groups, square: bool, trace: bool = False) -> CSR:
    """Return L^T A R, where L and R gather rows and columns into groups. See c/coarsen.h."""
    lists = L.members()
    sides = L.count, *map(address, lists), R.count, address(R.of), square
    weights = L.width, address(L.weights), address(R.weights), trace
    rows = L.count * (1 if trace else L.width)
    return filled("galerkin", A, rows, len(A.values) + rows, *sides, *weights)


def multiply(A: CSR, B: CSR, columns: int, ghost: CSR | None = None, far: CSR | None = None) -> CSR:
    """Return A B, or A B + ghost far, with unsorted rows."""
    second = (None if M is None else M.reference() for M in (ghost, far))
    room = 3 * max(len(A.values), len(B.values))
    return filled("multiply_csr", A, len(A), room, B.reference(), *second, columns)


def stacked(*parts: tuple[CSR, NDArray]) -> tuple[CSR, NDArray]:
    """Return the block diagonal matrix. Like each part, it has the indices of its columns."""
    starts, columns, entries, width = [np.zeros(1, np.int32)], [], 0, 0
    for A, indices in parts:
        starts.append(A.starts[1:] + np.int32(entries))
        columns.append(A.columns + np.int32(width))
        entries, width = entries + len(A.values), width + len(indices)
    arrays = starts, columns, [A.values for A, _ in parts]
    return CSR(*map(np.concatenate, arrays)), np.concatenate([indices for _, indices in parts])
