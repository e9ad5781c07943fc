"""Measures how far the values of a matrix have moved."""

import numpy as np
from petsc4py import PETSc

from ..machine.collectives import totals
from ..native.storage import noise_of
from ..petsc.algebra import diagonal_of, times


class Values:
    """Collective. The diagonal and a product with a random vector stand for a matrix's values."""

    def __init__(self, A: PETSc.Mat) -> None:
        self._comm = A.getComm().tompi4py()
        self._diagonal = diagonal_of(A)
        self._product = times(A, noise_of(A.getLocalSize()[1]))

    def change_from(self, old: "Values") -> float:
        """Return the root mean square of the rows' relative changes. It is NaN if any value is."""
        rows = (old._diagonal != 0) | (self._diagonal != 0)
        before, after = (np.stack([v._diagonal[rows], v._product[rows]]) for v in (old, self))
        sizes = np.maximum(np.abs(before), np.abs(after)).max(axis=0)
        changes = np.abs(after - before).max(axis=0) / sizes
        spoilt = 0 * np.abs(self._product).sum()
        squares, count = totals(self._comm, np.square(changes).sum() + spoilt, len(changes))
        return (squares / count) ** 0.5 if count else np.inf
