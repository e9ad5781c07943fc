"""Says in one sentence why a solve failed, and what to do. Every function is collective."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..auto.structure import ANNULLED
from ..krylov.records import Ending
from ..machine.collectives import first_found
from ..notes import Cause, Note
from ..petsc.residuals import EPSILON, Residuals

# A residual is rounding error if it is at most this many units of the terms that it is summed from.
# For a matrix-free operator, that is taken to be so below this share of b.
_UNITS, _NEAR_ROUNDING = 2, 1e-11
# A singular system drives x so far that any residual is rounding error. This tells the two apart.
_SOLVED = 1e-3
_HINTS = Cause.WANTS_COORDINATES, Cause.WANTS_GRADIENT, Cause.WANTS_VERTICES, Cause.WANTS_FIELDS
_BOUNDARY = "a boundary condition may be missing"
OUTSIDE_RANGE = f"A is singular, and b is not in its range; {_BOUNDARY}, or b may be wrong"
ROUNDING = "rounding in b - A x is larger than the tolerance"


class Failure(NamedTuple):
    ending: Ending
    pc_failed: bool
    singular: bool
    small_rows: bool
    """Whether the solve went on for rows that ||b - A x|| hid."""
    chose: bool
    """Whether `auto` has chosen the preconditioner."""
    notes: list[Note]
    prefix: str


def diagnose(A: Residuals, b: NDArray, x: NDArray, failure: Failure) -> str:
    ending, causes = failure.ending, {note.cause: note for note in failure.notes}
    another = "try " + (
        "a preconditioner of PETSc's that suits the problem"
        if failure.chose
        else "another preconditioner (--pc auto, or fastgmres_mpi.Auto)"
    )
    may_be_rounding = ending is Ending.STAGNATED or (ending is Ending.MAX_IT and A.readable)
    if ending is Ending.STOPPED:
        return "the solve was stopped before it converged; give it more time"
    if ending is Ending.NOT_FINITE or failure.pc_failed:
        if found := not_finite(A, b, x):
            return found
    elif may_be_rounding and not failure.singular and is_rounding(A, b, x):
        return rounding(A, b, x)
    if (failure.singular or ending is Ending.STAGNATED) and (found := _singularity(A, b)):
        return found
    if failure.singular:
        return OUTSIDE_RANGE
    if note := causes.get(Cause.NO_MEMORY) or causes.get(Cause.OUT_OF_MEMORY):
        return f"a stronger preconditioner did not fit ({note}); use more nodes, or more memory"
    if failure.pc_failed:
        return f"the set-up of the preconditioner failed, for instance at a zero pivot; {another}"
    if ending is Ending.NOT_FINITE:
        return f"the preconditioner failed or a number overflowed; rescale A, or {another}"
    if hint := next((causes[cause] for cause in _HINTS if cause in causes), None):
        return str(hint)
    if ending is Ending.MAX_IT:
        return f"the outer steps ran out; allow more with -{failure.prefix}ksp_max_it, or {another}"
    if ending is Ending.JUDGED:
        return "the convergence test found that the solve diverges; check the initial guess"
    if failure.small_rows:
        return f"the small rows are not solved; scale the rows to a like size, or {another}"
    return f"the residual stopped falling, so A may be singular or nearly so; {another}"


def not_finite(A: Residuals, b: NDArray, x: NDArray) -> str | None:
    """A product with zero is finite, unless an entry of its row is not."""
    for name, values in (("A", A.times(np.zeros_like(x))), ("b", b), ("the initial guess", x)):
        if (row := _first_row(A, ~np.isfinite(values))) is not None:
            where = f"row {row} (counted from 0)"
            return f"{name} has a NaN or an infinite entry in {where}; check how it is computed"
    return None


def is_rounding(A: Residuals, b: NDArray, x: NDArray, weights: NDArray | None = None) -> bool:
    """Return whether b - A x is as small as any x could make it."""
    W = 1 if weights is None else weights
    if not A.readable:
        return A.norm(W * A.of(b, x)) <= _NEAR_ROUNDING * A.norm(W * b)
    norm, terms, b_norm = (A.norm(W * v) for v in (*A.terms(b, x), b))
    return norm <= min(_UNITS * EPSILON * terms, _SOLVED * b_norm) < math.inf


def rounding(A: Residuals, b: NDArray, x: NDArray) -> str:
    reached = A.norm(A.of(b, x)) / (A.norm(b) or 1)
    good = f" and a backward error of {A.backward_error(A.terms(b, x)):.0e}" if A.readable else ""
    return f"{ROUNDING}: x has a relative residual of {reached:.0e}{good}; ask for a larger rtol"


def _singularity(A: Residuals, b: NDArray) -> str | None:
    if not A.readable:
        return None
    sums, sizes = A.terms(0 * b, np.ones_like(b))
    if (row := _first_row(A, (sizes == 0) & (b != 0))) is not None:
        return f"A is singular: row {row} (counted from 0) is empty; check the assembly"
    if A.reducer.everywhere(bool((np.abs(sums) <= ANNULLED * sizes).all())):
        cause = "constants are in its null space, and b is not in its range"
        return f"A is singular: {cause}; {_BOUNDARY}"
    return None


def _first_row(A: Residuals, mask: NDArray) -> int | None:
    row = A.A.getOwnershipRange()[0] + int(mask.argmax()) if mask.any() else None
    return first_found(A.reducer.comm, row)
