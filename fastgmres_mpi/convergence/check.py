"""The one place that decides whether x is good enough."""

import math
from collections.abc import Callable
from enum import Flag, auto
from typing import NamedTuple

from numpy.typing import NDArray

from ..notes import Cause, Note
from . import row_scales
from .estimate import DIGIT, Extrapolation, along_preconditioned_residual
from .refinement import Factors, Refined, refine
from .system import Approximation, UserSystem

Apply = Callable[[NDArray], NDArray]

# Without a tolerance: the largest relative error of any field, and the share that may be left of
# the residual of a guess.
ERROR_TOLERANCE, OF_GUESS = 1e-4, 1e-3
# A solve that goes on aims below what it needs by this factor, so that it need not go on twice.
_MARGIN = 2
# Small rows that are within this factor of their tolerance need only a few more steps. Weights
# would need a restart.
_NEARLY = 100
# Rounding in b - A x may hide this factor over the tolerance, and no more.
_HIDDEN = 1.5
# Sound factors with threshold pivoting leave up to this much on application matrices. Under a
# tolerance, that is not worth another solve.
USUAL_BACKWARD_ERROR = 1e-11
# Two computations of one norm agree to this factor.
_SAME_NORM = 1 + 1e-12


class Criterion(Flag):
    """What x must meet, beyond the KSP's own convergence test."""

    RESIDUAL = auto()
    """||b - A x|| <= max(rtol ||b||, atol), whatever system and norm the KSP was given."""
    RANGE = auto()
    """No part of b that is over the tolerance lies outside the range of A."""
    ROUNDING = auto()
    """The residual also passes when it is summed in twice the working precision."""
    ROW_SCALES = auto()
    """The residual also passes with each row scaled to unit size."""
    BACKWARD_ERROR = auto()
    """With the factors of A, x is refined until its componentwise backward error is rounding."""
    GUESS = auto()
    """The residual of the initial guess has been cut a thousandfold."""
    ERROR = auto()
    """The estimate of the relative error is below ERROR_TOLERANCE in each field."""


NO_CRITERIA = Criterion(0)
UNDER_PETSCS_TEST = Criterion.RANGE | Criterion.ROUNDING
UNDER_AUTO = Criterion.ROW_SCALES | Criterion.BACKWARD_ERROR
WITH_TOLERANCE = UNDER_PETSCS_TEST | UNDER_AUTO | Criterion.RESIDUAL
# These two only make a solve go on. One that misses them has still converged, and says so.
AIMS = Criterion.GUESS | Criterion.ERROR


class Demand(NamedTuple):
    """The solve is to go on to this tolerance."""

    tol: float
    weights: NDArray | None = None
    """If there are any, it is to weight the rows of its residual from now on."""


class Verdict(NamedTuple):
    x: Approximation
    failed: Criterion | None = None
    hidden_norm: float | None = None
    """The residual norm that rounding had hidden, if that is why it failed."""


class ConvergenceCheck:
    """It lives for one solve, and judges x by the user's own A and b. Every method is collective.

    The KSP calls `review` whenever its own test has passed, and `conclude` at the end.
    """

    def __init__(self, system: UserSystem, criteria: Criterion) -> None:
        self.system, self.criteria = system, criteria
        self.factors: Factors | None = None
        """Set while the preconditioner is a factorisation of A."""
        self.refined: Refined | None = None
        """An x that is to take the place of the KSP's."""
        self.error: NDArray | None = None
        """The estimate of A^-1 b - x."""
        self.verdict: Verdict | None = None
        self.had_small_rows = False
        self._rows_are_solved = False
        self._mean: complex = 0
        self._first_norm = self._tol = self._guess_tol = math.inf
        self._extrapolation: Extrapolation | None = None

    def begin(self, norm: float, tol: float, guess: Callable[[], NDArray]) -> None:
        """The first norm and the tolerance are the KSP's."""
        self._first_norm, self._tol = norm, tol
        if Criterion.GUESS in self.criteria:
            self._guess_tol = OF_GUESS * norm
        if Criterion.ERROR in self.criteria:
            self._extrapolation = Extrapolation(guess(), norm)

    def project(self) -> complex:
        """Return the mean that is to be taken out of b, given that the rows of A sum to zero.

        Where that mean is too much for the tolerance, the least-squares solution is the most that
        can be had. A smaller one would still stop a solve that goes on below the tolerance.
        """
        system = self.system
        if Criterion.RANGE not in self.criteria or system.outside or not system.A.readable:
            return 0
        self._mean = system.mean_outside_range(0 if self.criteria & AIMS else system.tol)
        system.outside = abs(self._mean) * math.sqrt(system.A.n)
        return self._mean

    @property
    def is_inconsistent(self) -> bool:
        return self.system.outside > 0 and self.system.outside > self.system.tol

    def review(self, x: Approximation) -> Demand | None:
        """Return None if x is good enough, or if no further step could make it so."""
        if self.is_inconsistent:
            return None
        if self._extrapolation:
            self._extrapolation.record(x)
        if demand := self._for_residual(x):
            return demand
        if self._suffices_with_factors(x):
            return None
        return self._for_guess(x) or self._for_row_scales(x) or self._for_error(x)

    def is_at_rounding(self, x: Approximation) -> bool:
        """The solve has stalled at x. Return whether no other preconditioner could do better."""
        if self.factors and Criterion.BACKWARD_ERROR in self.criteria and not self.refined:
            refined = refine(x, self.factors)
            is_rounding = refined and refined.x.norm <= refined.x.rounding_level
            self.refined = refined if is_rounding else None
        return bool(self.refined) or x.is_at_rounding

    def has_converged(self, x: Approximation) -> bool:
        """The KSP's test has passed once, but the solve went on and has ended at x.

        Return whether it has missed no more than an aim.
        """
        if not (self.criteria & AIMS and x.norm <= self._tol):
            return False
        if x.weights is not None or self._rows_are_solved:
            return True
        return self._row_excess(x, self._tol)[0] <= 1

    def conclude(self, x: Approximation, passed: bool, left: Apply | None = None) -> Verdict:
        """`passed` is the word of the KSP, and `left` is its left preconditioner, if any."""
        self.verdict = self._verdict(x, left) if passed else Verdict(x)
        return self.verdict

    def estimate_error(self, x: Approximation, precondition: Apply) -> None:
        """Set `error` for the final x, if that is a criterion."""
        if not (self._extrapolation and math.isfinite(x.norm)):
            return
        if self.refined:
            self.error = self.refined.error
            return
        self._extrapolation.record(x)
        self.error = self._extrapolation.error
        if self.error is None or self._extrapolation.doubt > 1:
            other = along_preconditioned_residual(x, precondition)
            norm = self.system.A.norm
            if self.error is None or norm(self.error) < norm(other) < math.inf:
                self.error = other

    def accuracy_warning(self, converged: bool) -> Note | None:
        """Return a note unless the error estimate is sound and meets its tolerance."""
        assert self.verdict and self._extrapolation and self.error is not None
        if not converged:
            return Note(Cause.ERROR_UNKNOWN, ("the solve did not converge",))
        x = self.verdict.x
        errors = self.system.relative_errors(self.error, x.x)
        if not errors.max() <= ERROR_TOLERANCE:
            where = "" if errors[0] > ERROR_TOLERANCE else " in one field"
            return Note(Cause.ERROR_TOO_LARGE, (where, errors.max()))
        if self.refined and not self.refined.has_converged:
            return Note(Cause.ERROR_UNKNOWN, ("iterative refinement did not converge",))
        if self.refined:
            sensitivity = self.refined.sensitivity
            return Note(Cause.SENSITIVE, (sensitivity,)) if sensitivity > ERROR_TOLERANCE else None
        is_sound = errors.max() * self._extrapolation.doubt <= ERROR_TOLERANCE
        if is_sound and x.norm <= self._guess_tol and not self.system.may_hide_errors:
            return None
        return (
            None
            if x.norm <= x.rounding_level
            else Note(Cause.ERROR_UNKNOWN, ("the solve ended too soon",))
        )

    @property
    def was_plain(self) -> bool:
        """Whether the final x needed no residual in twice the working precision."""
        assert self.verdict
        is_sensitive = self.refined and self.refined.sensitivity
        return not (is_sensitive or self.verdict.x.floor(self.system.tol))

    def notes(self, converged: bool) -> list[Note]:
        notes = []
        if self.is_inconsistent and not self._mean:  # `auto` has a note of its own
            notes.append(Note(Cause.PROJECTED, (self.system.outside / self.system.b_norm,)))
        if self.had_small_rows:
            outcome = "were solved too" if converged else "are not solved"
            notes.append(Note(Cause.ROW_SCALES, (outcome,)))
        return notes

    def _verdict(self, x: Approximation, left: Apply | None) -> Verdict:
        system, tol = self.system, self._tol
        if Criterion.RANGE in self.criteria and self.is_inconsistent:
            return Verdict(x, Criterion.RANGE)
        if Criterion.RESIDUAL in self.criteria:
            if not x.residual_norm <= _SAME_NORM * system.tol:
                return Verdict(x, Criterion.RESIDUAL)
            tol = system.tol
        if Criterion.ROUNDING in self.criteria and system.A.readable:
            plain = x if x.weights is None else Approximation(system, x.x, x.norm)
            if Criterion.RESIDUAL in self.criteria:
                plain.terms = x.terms  # the backward error needs them anyway
            if plain.floor(system.tol):
                residual = plain.compensated_residual
                norm = system.A.norm(left(residual) if left else residual)
                if norm > _HIDDEN * tol:
                    return Verdict(x, Criterion.ROUNDING, norm)
        return Verdict(x)

    def _for_residual(self, x: Approximation) -> Demand | None:
        """The KSP's residual may leave out a part of b, or come from a reordered copy of A."""
        if Criterion.RESIDUAL not in self.criteria or x.residual_norm <= self.system.tol:
            return None
        return _lower(x, x.norm / _MARGIN)

    def _suffices_with_factors(self, x: Approximation) -> bool:
        """Refinement is blind to the scales of the rows, and it measures the error."""
        if not (self.factors and Criterion.BACKWARD_ERROR in self.criteria):
            return False
        if not self.criteria & AIMS:
            if x.backward_error is not None and x.backward_error < USUAL_BACKWARD_ERROR:
                return True
            is_guess = x.norm == self._first_norm  # which the user's tolerance lets stand
            if is_guess or self.system.known.accurate_factors:
                return False
        if x.norm > self._guess_tol and not x.is_at_rounding:
            return False  # the outer loop has yet to apply the factors
        refined = refine(x, self.factors)
        if refined and refined.x.norm <= max(x.norm, self._tol):
            self.refined = refined
        return bool(self.refined)

    def _for_guess(self, x: Approximation) -> Demand | None:
        return _lower(x, self._guess_tol) if x.norm > self._guess_tol else None

    def _for_row_scales(self, x: Approximation) -> Demand | None:
        if x.weights is not None or self._rows_are_solved:
            return None
        # A test of the user's may have passed at a larger norm than the KSP's tolerance.
        tol = max(min(self._tol, self._guess_tol), x.norm)
        excess, weights = self._row_excess(x, tol)
        if excess <= 1 or weights is None:
            self._rows_are_solved = True
            return None
        first_time, self.had_small_rows = not self.had_small_rows, True
        if first_time and excess <= _NEARLY:
            return Demand(x.norm / excess / _MARGIN)
        weighted = Approximation.measured(self.system, x.x, weights)
        if self._extrapolation:
            self._extrapolation.change_norm(x.x, weighted.norm)
        attainable = min(self._tol, weighted.rounding_level) if tol < self._tol else 0
        return Demand(max(tol, attainable), weights)

    def _row_excess(self, x: Approximation, tol: float) -> tuple[float, NDArray | None]:
        if not (Criterion.ROW_SCALES in self.criteria and self.system.is_relative):
            return 0.0, None
        return row_scales.excess(x, tol)

    def _for_error(self, x: Approximation) -> Demand | None:
        """The last step before the goal is one digit long, so that its estimate is sound."""
        extrapolation = self._extrapolation
        if not (extrapolation and x.norm):
            return None
        if extrapolation.error is None:
            return _lower(x, DIGIT * x.norm)
        excess = self.system.relative_errors(extrapolation.error, x.x).max() / ERROR_TOLERANCE
        if self.system.may_hide_errors:
            excess = max(excess, x.norm / x.rounding_level)
        if excess * extrapolation.doubt <= 1:
            return None
        return _lower(x, x.norm * min(DIGIT, 1 / (DIGIT * _MARGIN * max(excess, 1))))


def _lower(x: Approximation, tol: float) -> Demand | None:
    """Ask for this tolerance, or for as much of it as rounding allows."""
    floor = x.floor(_MARGIN * tol)
    return Demand(max(tol, floor / _MARGIN)) if x.norm > floor else None
