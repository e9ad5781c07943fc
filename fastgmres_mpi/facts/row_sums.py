"""Compares the sums of a matrix's rows with its diagonal."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.collectives import anywhere, totals
from ..petsc.algebra import Owner, times
from ..petsc.vectors import local

# A sum below this share of its diagonal entry is zero but for rounding.
ZERO_SUM = 1e-13
_SAMPLES = 1009
# The edges of a histogram of the rows' shifts, from 1e-9 to 2. One reduction sums it.
_SHIFTS = np.ldexp([1, 1.25, 1.5, 1.75], np.arange(-30, 1)[:, None]).reshape(-1)


class RowSums:
    """Collective, and so is each method. With `transposed` they are those of the columns."""

    def __init__(self, A: PETSc.Mat, transposed: bool = False) -> None:
        self._comm = A.getComm().tompi4py()
        with Owner() as own:
            diagonal = own(A.getDiagonal())
            self.diagonal = local(diagonal)
            self.sums = times(A, 1.0, transposed, like=diagonal)
        self._stride = len(self.sums) // _SAMPLES | 1

    @cached_property
    def are_finite(self) -> bool:
        return not anywhere(self._comm, not np.isfinite(self.sums).all())

    @cached_property
    def are_zero(self) -> bool:
        small = np.abs(self.sums) <= ZERO_SUM * np.abs(self.diagonal)
        return not anywhere(self._comm, not small.all())

    def share_below(self, bound: float) -> float:
        """Return the share of the rows whose sum is below `bound` times their diagonal entry.

        A row with a zero on the diagonal counts as one of those.
        """
        below = np.count_nonzero(np.abs(self._shifts) < bound)
        count, sampled = totals(self._comm, self._stride * below, self._stride * len(self._shifts))
        return count / max(sampled, 1)

    @cached_property
    def shift(self) -> float:
        """By what share of the diagonal the sums of three rows in four have the wrong sign."""
        bins = np.bincount(np.searchsorted(_SHIFTS, self._shifts), minlength=len(_SHIFTS) + 1)
        counts = totals(self._comm, *(self._stride * bins).tolist())
        quartile = int(np.searchsorted(np.cumsum(counts), sum(counts) / 4))
        return float(_SHIFTS[quartile - 1]) if quartile else 0.0

    def first_coupled(self, start: int) -> int:
        """Return the first of this rank's rows from `start` on that is no Dirichlet row."""
        near = slice(start, start + _SAMPLES)
        return start + int(np.argmax(self.sums[near] != self.diagonal[near]))

    @cached_property
    def _shifts(self) -> NDArray:
        with np.errstate(all="ignore"):
            shifts = -(self.sums[:: self._stride] / self.diagonal[:: self._stride]).real
        return np.where(np.isfinite(shifts), shifts, 0)
