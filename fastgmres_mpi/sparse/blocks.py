"""Multiplies a rank's rows by the inverses of the diagonal blocks of its nodes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address
from .rows import CSR, Rows, filled


class BlockInverse(NamedTuple):
    matrix: CSR
    """D^-1. A singular block is replaced by the largest entries of its rows."""
    starts: NDArray
    """The row at which each node begins, and then the number of rows."""
    column_sums: NDArray
    """The 1-norms of the columns of D."""
    coupled: NDArray
    """A mask of the nodes whose block is not diagonal."""

    @classmethod
    def of(cls, A: CSR, starts: NDArray) -> "BlockInverse":
        sizes = np.diff(starts)
        lengths = np.repeat(sizes, sizes)
        skips = np.repeat(starts[:-1], sizes) - np.cumsum(lengths, dtype=np.int32) + lengths
        columns = np.repeat(skips, lengths) + np.arange(lengths.sum(), dtype=np.int32)
        matrix = CSR.of(lengths, columns, np.empty(len(columns), A.values.dtype))
        column_sums, coupled = np.zeros(len(A)), np.zeros(len(sizes), bool)
        arrays = map(address, (starts, matrix.values, column_sums, coupled))
        native.routine("invert_blocks", A.single)(A.reference(), len(sizes), *arrays)
        return cls(matrix, starts, column_sums, coupled)

    def times(self, rows: Rows) -> Rows:
        """Return D^-1 A. Its blocks on this rank are dense, and those of zeros are left out."""
        own = self._times(rows.own, self.starts, square=True)
        singles = np.arange(len(rows.ghosts) + 1, dtype=np.int32)
        ghost = self._times(rows.ghost, singles, square=False)
        return Rows(own, ghost, rows.ghosts, rows.ranges, rows.first)

    def _times(self, A: CSR, edges: NDArray, square: bool) -> CSR:
        """`edges` are the columns at which the blocks begin."""
        blocks = len(edges) - 1
        block_of = np.repeat(np.arange(blocks, dtype=np.int32), np.diff(edges))
        nodes = len(self.starts) - 1, address(self.starts), address(self.matrix.values)
        columns = blocks, address(block_of), address(edges), square
        room = 2 * len(A.values) + len(self.matrix.values)
        return filled("scale_blocks", A, len(A), room, *nodes, *columns)
