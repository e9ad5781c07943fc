"""The couplings c_ij = a_ij a_ji / (a_ii a_jj), which no scaling of the rows or columns changes.

In a definite matrix they lie in [0, 1). Between the two blocks of a saddle point they are negative,
or else huge. So a negative weight suggests two fields, and a positive one the same field.
"""

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..machine.collectives import totals
from ..native import address
from ..sparse.halo import Routes
from ..sparse.rows import CSR, Rows


class Couplings:
    """Of the rows in the sorted list `sample`, or else of all. Every method is collective.

    `inverse` is that of the diagonal. A row for which it is zero has no couplings.
    """

    def __init__(
        self, rows: Rows, halo: Routes, inverse: NDArray, sample: NDArray | None = None
    ) -> None:
        n, ghost, self.comm, self._halo = len(rows.own), rows.ghost, halo.comm, halo
        self.rows = (np.arange(n) if sample is None else sample).astype(np.int32)
        far = rows.ghosts[ghost.columns], ghost.values
        lengths, j, values = halo.rows_to_users(ghost.starts, *far)
        mirror = CSR.of(lengths, np.clip(j - rows.first, -1, n).astype(np.int32), values)
        parts = (rows.own, rows.own, inverse), (ghost, mirror, halo.ghost_values(inverse))
        sums, self._weights = np.zeros((len(self.rows), 5)), []
        for whole, mirror, right in parts:
            A = whole if sample is None else whole.of_rows(sample)
            weights, cursor = np.empty(len(A.values), np.float32), mirror.starts.copy()
            matrices = A.reference(), address(self.rows), mirror.reference(), whole is mirror
            arrays = map(address, (inverse, right, cursor, weights, sums))
            native.routine("couplings", A.single)(*matrices, *arrays)
            self._weights.append(CSR(A.starts, A.columns, weights))
        self.negative, self.positive = sums.T[:2]
        """The sizes of each row's weights of either sign, summed."""
        self.mostly_negative = sums[:, 2] > 0
        """Whether over two thirds of a row's weights are negative."""
        self.lead = sums[:, 3]
        """The sum of c_ij^2 over the negative couplings, each with the sign of a_ij / a_ii."""
        self.larger = sums[:, 4]
        """The negative weight where |a_ij / a_ii| exceeds |a_ji / a_jj|, less the rest of it."""

    def times(self, v: NDArray) -> NDArray:
        """Return the product of the weights with a vector that has an entry for every row."""
        return self._halo.product(self._weights, v.astype(np.float32))

    def negative_times(self, v: NDArray) -> NDArray:
        """The same for the sizes of the negative weights."""
        parts = (CSR(W.starts, W.columns, np.minimum(W.values, 0)) for W in self._weights)
        return -self._halo.product(parts, v.astype(np.float32))

    def cut(self, mask: NDArray) -> tuple[float, float]:
        """Return the negative and the positive weight that joins a row of the mask to another.

        Both are over the whole negative weight.
        """
        sides, other = (
            np.stack([mask, ~mask], axis=1),
            (np.arange(len(self.rows)), 1 * mask[self.rows]),
        )
        across = self.negative_times(sides)[other].sum(), self.times(sides)[other].sum()
        negative, net, whole = totals(self.comm, *across, self.negative.sum())
        return (negative / whole, (negative + net) / whole) if whole else (0.0, 0.0)
