"""What one level is made from: its rows, and what is known of their unknowns."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...native import address
from ...sparse.rows import Rows

# What is this small beside the diagonal entries that it was summed from is rounding error.
NOISE = 1e-13
# Notay's: the smoother alone serves a row whose diagonal is this many times the rest.
_DOMINANCE = 1.25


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
        """The sizes of the finest level's diagonal entries, summed as these rows were."""
        self.block = block
        """Unknowns at each node."""
        self.modes = modes
        """The near-null space, a column for each vector. None means a constant for each unknown."""
        self.nodes: NDArray | None = None
        """Each row's node, if it is not told by the block size."""
        self.diagonal, self.sums = np.zeros((2, len(self)), rows.own.values.dtype)
        self.row_norms = np.empty(len(self))
        parts = rows.own.reference(), rows.ghost.reference()
        outputs = map(address, (self.diagonal, self.sums, self.row_norms))
        self.mixed_signs = native.routine("survey", rows.own.single)(*parts, *outputs)
        self.sizes = np.abs(self.diagonal)
        if summed_diagonal is not None:  # as where a singular component has shrunk to one row
            vanished = np.flatnonzero(self.sizes <= NOISE * summed_diagonal)
            self.diagonal[vanished] = self.sizes[vanished] = summed_diagonal[vanished]
            self.sums[vanished] += summed_diagonal[vanished]

    def __len__(self) -> int:
        return len(self.rows.own)

    @property
    def width(self) -> int:
        """Coarse unknowns for each aggregate."""
        return self.block if self.modes is None else self.modes.shape[1]

    @cached_property
    def signs(self) -> NDArray:
        """Factors of size one that make the diagonal positive."""
        diagonal = self.diagonal
        return diagonal.conj() / self.sizes if np.iscomplexobj(diagonal) else np.sign(diagonal)

    @property
    def dominant(self) -> NDArray:
        return (1 + 1 / _DOMINANCE) * self.sizes >= self.row_norms

    @property
    def unknowns(self) -> tuple[NDArray, NDArray]:
        """Each row's node, counted from this rank's first, and its unknown there."""
        rows = np.arange(len(self), dtype=np.int32) + self.rows.first % self.block
        nodes, unknowns = np.divmod(rows, self.block)
        return nodes if self.nodes is None else self.nodes, unknowns
