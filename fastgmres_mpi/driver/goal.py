"""What `solve` and the command promise of one b, which is more than a KSP's test does."""

import math

import numpy as np
from petsc4py import PETSc

from ..adapters import diagnosis, rounding
from ..adapters.engine import Engine
from ..notes import Cause, Note
from ..petsc import vectors
from ..petsc.residuals import Residuals

_ROUNDING = 1 + 1e-12


class Goal:
    """Every method is collective."""

    def __init__(self, A: Residuals, b: PETSc.Vec, rtol: float, atol: float) -> None:
        self._A, self._b = A, vectors.local(b)
        self.b_norm = A.norm(self._b)
        self._tol = max(rtol * self.b_norm, atol)
        self.backward_error: float | None = None
        self.diagnosis: str | None = None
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

    def verdict(self, x: PETSc.Vec, reason: str, norm: float, engine: Engine) -> tuple[str, float]:
        """The KSP's reason and norm, put right where options or weights gave it another test."""
        A, entries, converged = self._A, vectors.local(x), reason.startswith("CONVERGED")
        self.diagnosis = engine.diagnosis
        if engine.small_rows:
            outcome = "were solved too" if converged else "are not solved"
            self.notes.append(Note(Cause.ROW_SCALES, (outcome,)))
        scaled = PETSc.Options().hasName("ksp_diagonal_scale")
        if math.isfinite(norm) and (engine.small_rows or self._outside or scaled):
            norm = A.norm(A.of(self._b, entries))
        if A.readable:
            terms = A.terms(self._b, entries)
            self.backward_error = A.backward_error(terms)
            if converged and rounding.may_reach(A.norm(terms.sizes), self._tol):
                norm = rounding.hidden_norm(A, self._b, entries, self._tol) or norm
        if converged and not norm <= _ROUNDING * self._tol:
            reason = "DIVERGED_MAX_IT" if reason == "CONVERGED_ITS" else "DIVERGED_BREAKDOWN"
            self.diagnosis = self._why_not(reason, entries, scaled)
        return reason, norm

    def _why_not(self, reason: str, x: np.ndarray, scaled: bool) -> str:
        if self._outside > self._tol:
            return diagnosis.OUTSIDE_RANGE
        if reason == "DIVERGED_MAX_IT" or scaled:
            return "an option gave the KSP another test than ||b - A x|| <= rtol ||b||; drop it"
        return diagnosis.rounding(self._A, self._b, x)
