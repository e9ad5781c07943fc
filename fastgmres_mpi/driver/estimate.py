"""Puts the error of x into a result. Every function is collective."""

import math

from numpy.typing import NDArray
from petsc4py import PETSc

from ..adapters.controls import Controls
from ..adapters.pc import PythonPC
from ..convergence.check import UNDER_AUTO, ConvergenceCheck, Criterion
from ..convergence.system import Approximation, Tolerances, UserSystem
from ..fields.unknowns import Unknowns
from ..notes import Cause, Note
from ..petsc import vectors
from ..petsc.algebra import Owner
from .operator import Operator
from .result import Result, changed

# The correction is sought to this tolerance at least.
_RTOL = 1e-3
# Where A shows no sign of near-null vectors, x + d may have this many times the least residual.
_NEAR_ROUNDING = 100
# It may take so many times the products of the solve, and so many more.
_OF_PRODUCTS, _MORE_PRODUCTS = 3, 30


def from_iteration(result: Result, ksp: PETSc.KSP, check: ConvergenceCheck) -> tuple[Result, bool]:
    """Add the estimate of a solve that has aimed at the error. Returns also if that was reached."""
    assert check.verdict
    x = check.verdict.x
    if Criterion.ERROR not in check.criteria:
        return result, result.error_estimate is not None
    if (unknown := _without_estimate(result, x)) or check.error is None:
        return unknown or result, False
    fields = _fields(ksp, by_blocks=True) if len(result.fields) > 1 else []
    result = _with_error(result, x, check.error, fields)
    if warning := check.accuracy_warning(result.converged):
        result = changed(result, pc_notes=[str(warning), *result.pc_notes])
    return result, not warning


def from_correction(result: Result, ksp: PETSc.KSP, x: Approximation, operator: Operator) -> Result:
    """Estimate the error by the correction d from A d = b - A x, with the KSP that found x."""
    if unknown := _without_estimate(result, x):
        return unknown
    A, context = x.system.A, ksp.getPythonContext()
    counted = A.products
    d, solved = _correction(ksp, x, operator, _OF_PRODUCTS * result.matvecs + _MORE_PRODUCTS)
    result = _with_error(result, x, d, _fields(ksp, bool(result.fields)))
    assert result.error_estimate is not None
    reliable = result.converged and solved and result.error_estimate < 1
    return changed(
        result,
        matvecs=result.matvecs + context.matvecs + A.products - counted,
        reductions=result.reductions + context.reductions,
        pc_notes=result.pc_notes + [str(Note(Cause.UNRELIABLE))] * (not reliable),
    )


def _without_estimate(result: Result, x: Approximation) -> Result | None:
    """Return the result if the solve has failed so early that there is nothing to estimate."""
    if not math.isfinite(result.relative_residual):
        return changed(result, error_estimate=math.nan)
    return None if result.converged or x.system.A.norm(x.x) else result


def _with_error(
    result: Result, x: Approximation, error: NDArray, fields: list[tuple[dict, NDArray]]
) -> Result:
    system, solution = x.system, x.x + error
    each = [
        field | {"error_estimate": system.relative(error, solution, system.to_user(mask))}
        for field, mask in fields
    ]
    estimate = system.relative(error, solution)
    return changed(result, error_estimate=estimate, fields=each or result.fields)


def _correction(
    ksp: PETSc.KSP, x: Approximation, operator: Operator, most_products: int
) -> tuple[NDArray, bool]:
    """Return d, and whether x + d is a solution nearly to rounding.

    Nothing less will do. A weak preconditioner leaves the largest parts of the error until last,
    and they may lie behind any larger residual.
    """
    system, context = x.system, ksp.getPythonContext()
    r = x.compensated_residual if x.is_backward_stable else x.residual
    size = x.weighted_norm(r)
    target = x.rounding_level * (1 if system.may_hide_errors else _NEAR_ROUNDING)
    rtol = min(_RTOL, target / size) if size else _RTOL
    tolerances = ksp.getTolerances()[:2]
    with Owner() as own:
        rhs, d = own(system.b_vector.duplicate()), own(system.b_vector.duplicate())
        vectors.write(r, rhs)
        second = UserSystem(system.A, rhs, Tolerances(rtol, 0), operator.order)
        controls = Controls(
            requests=lambda: (context.matvecs >= most_products, False),
            check=ConvergenceCheck(second, UNDER_AUTO),
            auxiliary=True,
        )
        ksp.setInitialGuessNonzero(False)
        ksp.setTolerances(rtol, 0)
        try:
            with controls.steering(ksp):
                operator.solve(ksp, rhs, d, system.A.transposed)
        finally:
            ksp.setTolerances(*tolerances)
        found = vectors.local(d)
        return found, ksp.getConvergedReason() > 0


def _fields(ksp: PETSc.KSP, by_blocks: bool) -> list[tuple[dict, NDArray]]:
    """Return each field and a mask of its rows, if there are several."""
    ours = PythonPC.preconditioner_of(ksp.getPC())
    known = ours.facts.unknowns if ours and ours.facts else Unknowns(ksp.getOperators()[0])
    if not known.searchable:
        return []
    searched = known.is_split or known.may_be_coupled
    if not (by_blocks or known.declared.number > 1 or (searched and known.splitting.clear)):
        return []
    return list(known.fields_and_rows())
