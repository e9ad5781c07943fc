"""What one level is made from: its rows, and what is known of their unknowns."""

import ctypes

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...native import address, structs
from ...sparse.rows import Rows

# What is this small beside the diagonal entries that it was summed from is rounding error.
NOISE = 1e-13
# Notay's: the smoother alone serves a row whose diagonal is this many times the rest.
_DOMINANCE = 1.25
# The bits that `survey` returns.
_MIXED_SIGNS, _ZERO, _NOT_FINITE = 1, 2, 4


class Equations:
    def __init__(
        self,
        rows: Rows,
        summed_diagonal: NDArray | None = None,
        block: int = 1,
        modes: NDArray | None = None,
    ) -> None:
        self.rows = rows
        self.summed_diagonal = summed_diagonal
        """The sizes of the finest level's diagonal entries, summed as these rows were.

        It stands in for a diagonal entry that has vanished, as where a singular component has
        shrunk to one row.
        """
        self.block = block
        """Unknowns at each node."""
        self.modes = modes
        """The near-null space, a column for each vector. None means a constant for each unknown."""
        self.nodes: NDArray | None = None
        """Each row's node, if it is not told by the block size."""
        n = len(rows.own)
        self.diagonal, self.sums, self.signs = scalars = np.empty((3, n), rows.own.values.dtype)
        """The signs are factors of size one that make the diagonal positive."""
        self.sizes, self.row_norms = reals = np.empty((2, n))
        self.kept = np.empty(n, bool)
        """A mask of the rows that need a coarse level, as their diagonal does not dominate."""
        arrays = map(address, (*scalars, *reals, self.kept))
        parts = rows.own.struct, rows.ghost.struct
        self.reference = ctypes.byref(structs.Equations(*parts, rows.first, block, *arrays))
        survey = native.routine("survey", rows.own.single)
        found = survey(self.reference, address(summed_diagonal), NOISE, _DOMINANCE)
        self.mixed_signs = bool(found & _MIXED_SIGNS)
        self.has_zeros, self.is_finite = bool(found & _ZERO), not found & _NOT_FINITE

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def width(self) -> int:
        """Coarse unknowns for each aggregate."""
        return self.block if self.modes is None else self.modes.shape[1]

    @property
    def unknowns(self) -> tuple[NDArray, NDArray]:
        """Each row's node, counted from this rank's first, and its unknown there."""
        rows = np.arange(len(self), dtype=np.int32) + self.rows.first % self.block
        nodes, unknowns = np.divmod(rows, self.block)
        return nodes if self.nodes is None else self.nodes, unknowns
