"""Whether a small ||b - A x|| speaks for all rows, and how to go on if it does not.

It does not beside a penalty, or between fields whose units differ. Every method is collective.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..auto.selector import Selector
from ..auto.structure import Structure
from ..fields.roles import Role
from ..krylov.iterates import Iterates
from ..petsc.algebra import diagonal_of
from ..petsc.residuals import Residuals
from ..petsc.vectors import local
from ..precond.base import Preconditioner

# With each row scaled to unit size, the relative residual may be this many times the tolerance.
_SLACK = 10
# Nor is it asked to be below this, which rounding may forbid.
_LEAST_RTOL = 1e-11
_HEAVIEST = 1e280
# A shell is probed only if a share of b's entries is this far below the usual, as those of unseen
# rows are.
_SHARE, _TINY = 0.01, 1e-3
# A backward error that leaves no row anything to gain.
_STABLE = 1e-13
# Rows are nearly solved within this factor. The solve then aims lower by that, and by a margin.
_NEARLY, _MARGIN = 100, 2


@dataclass
class RowScales:
    """What later solves with the same operator can use again."""

    searched: bool = False
    roles: NDArray | None = None
    largest: NDArray | None = None
    """Each row's largest entry, until the values change."""


class SmallRows:
    """Lives for one solve, and looks at its best iterate whenever that has passed the test."""

    def __init__(
        self, A: Residuals, b: PETSc.Vec, iterates: Iterates, ours: Preconditioner | None
    ) -> None:
        self._A, self._b, self._iterates, self._ours = A, b, iterates, ours
        self.scales, self.were_hidden = RowScales(), False
        self._seen, self._excess = math.nan, 0.0
        self._weights: NDArray | None = None

    def stricter_tolerance(self, tol: float) -> float | None:
        """Rows that are nearly solved need only a few more steps, and weights need a restart."""
        if self.were_hidden or self.weights(tol) is None or self._excess > _NEARLY:
            return None
        return self._iterates.best_norm / self._excess / _MARGIN

    def weights(self, tol: float) -> NDArray | None:
        """Return None if the small rows are solved. Else W >= 1: ||W r|| <= tol solves all rows."""
        if self._seen != self._iterates.best_norm:
            A, b, x = self._A, local(self._b), self._iterates.best
            self._seen, self._weights = self._iterates.best_norm, self._balance(b, x, tol)
            if self._weights is not None:
                self._excess = A.norm(self._weights * A.of(b, x)) / (_SLACK * tol)
        hidden = self._weights is not None and self._excess > 1
        self.were_hidden |= hidden
        return self._weights if hidden else None

    def _balance(self, b: NDArray, x: NDArray, tol: float) -> NDArray | None:
        """Return the weights that scale all rows alike, unless they could make no difference."""
        A, exact = self._A, self._ours and self._ours.exact
        if exact and A.readable and A.backward_error(A.terms(b, x)) < _STABLE:
            return None
        entries, b_norm = np.abs(b), A.norm(b)
        if not 0 < b_norm < math.inf:
            return None
        if not A.stored:
            tiny = int(np.count_nonzero(entries < _TINY * b_norm / math.sqrt(A.n)))
            if A.reducer.totals(tiny)[0] <= _SHARE * A.n:
                return None
        sizes = self._sizes(b, x)
        scaled = A.norm(entries / b_norm / sizes)
        if not 0 < scaled < math.inf:
            return None
        W = min(tol / b_norm / _LEAST_RTOL, 1) / scaled / sizes
        if A.reducer.everywhere(W.max(initial=0) <= _SLACK):
            return None
        return np.clip(W, 1, _HEAVIEST, out=W)

    def _sizes(self, b: NDArray, x: NDArray) -> NDArray:
        A, scales = self._A, self.scales
        if A.readable and not scales.searched:
            scales.searched, scales.roles = True, self._structure().roles
        if scales.roles is not None:
            return _sizes_by_field(A, scales.roles, b, x)
        if scales.largest is None:
            scales.largest = A.row_sizes()
        return scales.largest

    def _structure(self) -> Structure:
        A, ours = self._A.entries, self._ours
        if isinstance(ours, Selector) and ours.structure:
            return ours.structure
        known = ours.unknowns if ours else None
        return Structure(A, known if known and A == known.P and known.is_current else None)


def _sizes_by_field(A: Residuals, roles: NDArray, b: NDArray, x: NDArray) -> NDArray:
    """Return |A| y, where y is the mean size of x in each field. That holds for any units.

    The primal field may be zero, as in a fluid at rest. So its y is at least a Jacobi step.
    """
    diagonal = diagonal_of(A.entries)
    steps = np.abs(b / np.where((roles != Role.DUAL) & (diagonal != 0), diagonal, np.inf))
    local = (np.bincount(roles, values, len(Role)) for values in (np.abs(x) + steps, None))
    sums, counts = np.reshape(A.reducer.totals(*np.concatenate([*local])), (2, -1))
    sizes = A.terms(0 * b, (sums / np.maximum(counts, 1))[roles]).sizes
    return np.where(sizes > 0, sizes, np.inf)
