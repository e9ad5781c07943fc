"""What `solve` and the command promise of one b, which is more than a KSP's test does."""

import math

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..notes import Cause, Note
from ..petsc import vectors
from ..petsc.residuals import Residuals
from . import rows

_ROUNDING = 1 + 1e-12
# Rounding in b - A x may hide this factor over the tolerance, and no more.
_LUCKY = 1.5


class Goal:
    """Every method is collective."""

    def __init__(self, A: Residuals, b: PETSc.Vec, rtol: float, atol: float) -> None:
        A.begin(b)
        self._A, self._b = A, vectors.local(b)
        self.b_norm = A.norm(self._b)
        self._tol = max(rtol * self.b_norm, atol)
        self._relative, self._weighed = self._tol > atol, False
        self.notes: list[Note] = []
        self.share = 1.0
        """Of the tolerance, that is left for the part of b that the KSP sees."""
        self._outside = A.outside_range(b) if 0 < self.b_norm < math.inf else 0.0
        if self._outside > self._tol:
            part = self._outside / self.b_norm
            self.notes.append(Note(Cause.PROJECTED, (part,)))
        elif self._outside:
            part = self._outside / self._tol
            self.share = max(math.sqrt(1 - part * part), 0.01)

    def vet_guess(self, x: PETSc.Vec, divtol: float) -> float:
        """Zeroes a guess that the KSP would give up on. Returns the norm of x's residual."""
        A, guess = self._A, vectors.local(x)
        size = A.norm(guess)
        finite = size < math.inf or A.reducer.everywhere(bool(np.isfinite(guess).all()))
        self.has_guess = bool(self.b_norm and size)
        start = A.norm(A.of(self._b, guess)) if self.has_guess else self.b_norm
        if self.has_guess and finite and start / divtol >= self.b_norm:
            self.notes.append(Note(Cause.BAD_GUESS))
            self.has_guess, start = False, self.b_norm
        if not self.has_guess:
            x.zeroEntries()
        return start

    def weigh(self, x: NDArray) -> NDArray | None:
        """For `Controls`. An absolute tolerance is the user's word that less doesn't matter."""
        if not self._relative or self._outside > self._tol:
            return None
        weights = rows.weights(self._A, self._b, self.b_norm, x, self._tol)
        self._weighed = weights is not None
        return weights

    def verdict(self, x: PETSc.Vec, reason: str, norm: float) -> tuple[str, float]:
        """The KSP's reason and norm, put right where options or weights gave it another test."""
        A, entries, converged = self._A, vectors.local(x), reason.startswith("CONVERGED")
        if self._weighed:
            outcome = "were solved too" if converged else "are not solved"
            self.notes.append(Note(Cause.ROW_SCALES, (outcome,)))
        scaled = PETSc.Options().hasName("ksp_diagonal_scale")
        if math.isfinite(norm) and (self._weighed or self._outside or scaled):
            norm = A.norm(A.of(self._b, entries))
        if converged and rows.rounding(A, entries) > self._tol:  # so it may have passed by luck
            finer = A.norm(A.finely(self._b, x))
            norm = finer if finer > _LUCKY * self._tol else norm
        if converged and not norm <= _ROUNDING * self._tol:
            reason = "DIVERGED_MAX_IT" if reason == "CONVERGED_ITS" else "DIVERGED_BREAKDOWN"
        return reason, norm
