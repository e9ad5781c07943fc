"""Says in one sentence why a solve failed, and what to do. Every function is collective.

A cause is stated as a fact only if it has been checked.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..convergence.check import ConvergenceCheck, Criterion
from ..convergence.system import Approximation, UserSystem
from ..facts.row_sums import ZERO_SUM
from ..krylov.records import Ending
from ..machine.collectives import first_found
from ..native.storage import noise_of
from ..notes import Cause, Note
from ..petsc import vectors
from ..petsc.algebra import Owner
from ..petsc.residuals import Residuals

SINGULAR = "A is singular"
_BOUNDARY = "a boundary condition may be missing"
_OUTSIDE_RANGE = f"{SINGULAR}, and b is not in its range; {_BOUNDARY}, or b may be wrong"
OTHER_TEST = "an option gave the KSP another test than ||b - A x|| <= rtol ||b||; drop it"
_HINTS = Cause.WANTS_COORDINATES, Cause.WANTS_GRADIENT, Cause.WANTS_VERTICES, Cause.WANTS_FIELDS
# || |A| |x| || / ||b|| is a lower bound on the condition number. From here on, that is mentioned.
_ILL_CONDITIONED = 1e8
# The two sides of (M u, v) = (u, M^T v) may differ by this share, as with an inner Krylov solve.
_TRANSPOSE_MISMATCH = 0.1


class Failure(NamedTuple):
    ending: Ending
    pc_failed: bool
    singular: bool
    """Whether `auto` has shown that A is singular."""
    chose: bool
    """Whether `auto` has chosen the preconditioner."""
    notes: list[Note]
    prefix: str
    lacks_transpose: Callable[[], bool]


def diagnose(check: ConvergenceCheck, failure: Failure) -> str:
    assert check.verdict
    if failure.ending is Ending.STOPPED:
        return "the solve was stopped before it converged; give it more time"
    x = Approximation.measured(check.system, check.verdict.x.x)
    if failure.ending is Ending.NOT_FINITE or failure.pc_failed:
        return _not_finite(x) or _of_preconditioner(check, failure)
    if check.is_inconsistent:
        return _singularity(check.system) or _OUTSIDE_RANGE
    if _is_rounding(check, x, failure):
        return _rounding(check, x)
    if check.verdict.failed is Criterion.RESIDUAL:
        return OTHER_TEST
    if found := _singularity(check.system):
        return found
    if failure.singular:
        return f"{SINGULAR}, and the residual stopped falling; check that b is in its range"
    return _of_preconditioner(check, failure)


def lacks_transpose(pc: PETSc.PC, like: PETSc.Vec) -> bool:
    """Return whether PCApplyTranspose is not the transpose of PCApply, as with hypre's."""
    with Owner() as own:
        u, forward, back = (own(like.duplicate()) for _ in range(3))
        vectors.write(noise_of(like.getLocalSize()), u)
        pc.apply(u, forward)
        expected = forward.norm() ** 2
        forward.conjugate()
        pc.applyTranspose(forward, back)
        return abs(back.tDot(u) - expected) > _TRANSPOSE_MISMATCH * expected


def _of_preconditioner(check: ConvergenceCheck, failure: Failure) -> str:
    """Nothing is wrong with the system, as far as has been checked."""
    ending, causes = failure.ending, {note.cause: note for note in failure.notes}
    another = "try another preconditioner (--pc auto, or fastgmres_mpi.Auto)"
    if failure.chose:
        another = "try a preconditioner of PETSc's that suits the problem"
    if note := causes.get(Cause.NO_MEMORY) or causes.get(Cause.OUT_OF_MEMORY):
        return f"a stronger preconditioner did not fit ({note}); use more nodes, or more memory"
    if failure.pc_failed:
        return f"the set-up of the preconditioner failed, for instance at a zero pivot; {another}"
    if ending is Ending.NOT_FINITE:
        return f"the preconditioner failed or a number overflowed; rescale A, or {another}"
    if failure.lacks_transpose():
        return f"the preconditioner has no transpose that matches it; {another}"
    if hint := next((causes[cause] for cause in _HINTS if cause in causes), None):
        return str(hint)
    if ending is Ending.MAX_IT:
        return f"the outer steps ran out; allow more with -{failure.prefix}ksp_max_it, or {another}"
    if ending is Ending.JUDGED:
        return "the convergence test found that the solve diverges; check the initial guess"
    if check.had_small_rows:
        return f"the small rows are not solved; scale the rows to a like size, or {another}"
    return f"the residual stopped falling, so the preconditioner may be too weak; {another}"


def _not_finite(x: Approximation) -> str | None:
    system = x.system
    masks = {
        "A": system.A.rows_not_finite(),
        "b": ~np.isfinite(system.b),
        "the initial guess": ~np.isfinite(x.x),
    }
    for name, mask in masks.items():
        if (row := _first_row(system.A, mask)) is not None:
            where = f"row {row} (counted from 0)"
            return f"{name} has a NaN or an infinite entry in {where}; check how it is computed"
    return None


def _is_rounding(check: ConvergenceCheck, x: Approximation, failure: Failure) -> bool:
    assert check.verdict
    if check.refined or check.verdict.failed is Criterion.ROUNDING:
        return True
    may_be = failure.ending is Ending.STAGNATED or (
        failure.ending is Ending.MAX_IT and x.system.A.readable
    )
    hides_rows = check.had_small_rows and not check.verdict.x.is_at_rounding
    return may_be and not hides_rows and x.is_at_rounding


def _rounding(check: ConvergenceCheck, x: Approximation) -> str:
    system = x.system
    b_norm = system.b_norm or 1
    cause = "rounding in b - A x is larger than the tolerance"
    if system.A.norm(x.sizes) > _ILL_CONDITIONED * b_norm:
        cause = f"A is ill-conditioned, so {cause}"
    reached = f"x has a relative residual of {x.norm / b_norm:.0e}"
    if x.backward_error is not None:
        reached += f" and a backward error of {x.backward_error:.0e}"
    if check.refined:
        error = system.relative(check.refined.error, x.x)
        return f"{cause}: {reached}, but iterative refinement puts its error at {error:.0e}"
    return f"{cause}: {reached}; ask for a larger rtol"


def _singularity(system: UserSystem) -> str | None:
    """Look for a vector that the transpose of A annuls, and that is not orthogonal to b."""
    A, b = system.A, system.b
    if not A.readable:
        return None
    row_sums = A.terms(0 * b, np.ones_like(b)).sizes
    if (row := _first_row(A, (row_sums == 0) & (b != 0))) is not None:
        return f"{SINGULAR}: row {row} (counted from 0) is empty; check the assembly"
    places = [("", np.arange(len(b))), *((" in one field", rows) for rows in system.fields)]
    for where, rows in places:
        constant = np.zeros_like(b)
        constant[rows] = 1
        if not _annuls(A, constant):
            continue
        cause = f"{SINGULAR}: constants{where} are in its null space"
        if not _annuls(A.transpose(), constant):
            return f"{cause}; {_BOUNDARY}"
        if _part_along(system, constant) > system.tol:
            return f"{cause}, and b is not in its range; {_BOUNDARY}"
    left_null = system.known.left_null_vector
    if left_null is not None and _part_along(system, left_null) > system.tol:
        return _OUTSIDE_RANGE
    return None


def _annuls(A: Residuals, v: NDArray) -> bool:
    """A row may hold only rounding errors in these columns, so it is measured by all its entries.

    Those may be in other units, so the whole product must be small too.
    """
    product, sizes, _ = A.terms(0 * v, v)
    row_sums = A.terms(0 * v, np.ones_like(v)).sizes
    in_each_row = A.reducer.everywhere(bool((np.abs(product) <= ZERO_SUM * row_sums).all()))
    return in_each_row and A.norm(product) <= ZERO_SUM * A.norm(sizes)


def _part_along(system: UserSystem, left_null: NDArray) -> float:
    """Return the least ||b - A x|| that a vector y with A^T y = 0 allows."""
    A = system.A
    product = A.reducer.sum(np.array([(left_null * system.b).sum()])).item()
    return abs(product) / A.norm(left_null)


def _first_row(A: Residuals, mask: NDArray) -> int | None:
    row = A.A.getOwnershipRange()[0] + int(mask.argmax()) if mask.any() else None
    return first_found(A.reducer.comm, row)
