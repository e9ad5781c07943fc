"""Products of a rank's sparse matrices. Unlike SciPy's, they keep entries that are zero."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...native import address, structs
from ...sparse.numbering import Numbering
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
        n, room = len(self.of), len(self.of) * self.width
        P = CSR(np.empty(n + 1, np.int32), np.empty(room, np.int32), np.empty(room, dtype))
        arrays = map(address, (self.weights, P.starts, P.columns, P.values))
        native.routine("group_matrix", P.single)(n, address(self.of), self.width, *arrays)
        return P.trimmed()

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


class Piece(NamedTuple):
    """A term of a sum of matrices."""

    A: CSR
    indices: NDArray
    """The global index of each column."""
    targets: NDArray | None = None
    """The row that each of its rows is added to, unless that is its own."""


def merged(pieces: list[Piece], first: int, n: int) -> tuple[CSR, CSR, NDArray]:
    """Return the sum, as the n rows from `first` on: the own part, the rest, and its ghosts."""
    numbering, numbers = Numbering(first, n).extended(np.concatenate([p.indices for p in pieces]))
    terms, at = (structs.Piece * len(pieces))(), 0
    for k, (A, indices, targets) in enumerate(pieces):
        terms[k] = structs.Piece(A.struct, address(targets), address(numbers[at:]))
        at += len(indices)
    room, like = n + sum(len(piece.A.values) for piece in pieces), pieces[0].A
    near, far = (
        CSR(np.empty(n + 1, np.int32), np.empty(room, np.int32), np.empty(room, like.values.dtype))
        for _ in range(2)
    )
    ghosts = np.empty(len(numbering.others), np.int32)
    outputs = near.reference(), far.reference(), address(ghosts)
    count = native.routine("merge_rows", like.single)(len(pieces), terms, n, len(ghosts), *outputs)
    return near.trimmed(), far.trimmed(), numbering.others[ghosts[: native.counted(count)]]
