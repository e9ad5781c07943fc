"""Compares the sums of a matrix's rows with its diagonal."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..machine.collectives import totals
from ..petsc.algebra import diagonal_of, times

# A sum below this share of its diagonal entry is zero but for rounding.
ZERO_SUM = 1e-13
_SAMPLES = 1009
# The edges of a histogram of the rows' shifts, from 1e-9 to 2. One reduction sums it.
_SHIFTS = np.ldexp([1, 1.25, 1.5, 1.75], np.arange(-30, 1)[:, None]).reshape(-1)


class RowSums:
    """Collective, and so is each method. With `transposed` they are those of the columns."""

    def __init__(self, A: PETSc.Mat, transposed: bool = False) -> None:
        self._comm = A.getComm().tompi4py()
        self.diagonal, self.sums = diagonal, sums = diagonal_of(A), times(A, 1.0, transposed)
        self._stride = len(sums) // _SAMPLES | 1
        with np.errstate(all="ignore"):
            self._shifts = shifts = -(sums[:: self._stride] / diagonal[:: self._stride]).real
        shifts[~np.isfinite(shifts)] = 0
        spoilt, unbalanced, zeros, self._shifted, self._sampled = totals(
            self._comm,
            not np.isfinite(sums).all(),
            not (np.abs(sums) <= ZERO_SUM * np.abs(diagonal)).all(),
            (diagonal == 0).sum(),
            self._stride * (shifts > _SHIFTS[0]).sum(),
            self._stride * len(shifts),
        )
        self.are_finite, self.are_zero = not spoilt, not unbalanced
        self.zeros = int(zeros)
        """On the diagonal."""

    def share_below(self, bound: float) -> float:
        """Return the share of the rows whose sum is below `bound` times their diagonal entry.

        A row with a zero on the diagonal counts as one of those.
        """
        below = np.count_nonzero(np.abs(self._shifts) < bound)
        return totals(self._comm, self._stride * below)[0] / max(self._sampled, 1)

    @cached_property
    def shift(self) -> float:
        """By what share of the diagonal the sums of three rows in four have the wrong sign."""
        if 4 * self._shifted <= 3 * self._sampled:
            return 0.0
        bins = np.bincount(np.searchsorted(_SHIFTS, self._shifts), minlength=len(_SHIFTS) + 1)
        counts = totals(self._comm, *(self._stride * bins).tolist())
        quartile = int(np.searchsorted(np.cumsum(counts), sum(counts) / 4))
        return float(_SHIFTS[quartile - 1]) if quartile else 0.0

    def first_coupled(self, start: int) -> int:
        """Return the first of this rank's rows from `start` on that is no Dirichlet row."""
        near = slice(start, start + _SAMPLES)
        return start + int(np.argmax(self.sums[near] != self.diagonal[near]))
