"""Estimates the error of x from the correction that a step of iterative refinement would make."""

import dataclasses
import math

import numpy as np
from petsc4py import PETSc

from ..adapters.controls import Controls
from ..adapters.pc import PythonPC
from ..fields.unknowns import Unknowns
from ..notes import Cause, Note
from ..petsc import vectors
from ..petsc.algebra import Owner
from ..petsc.residuals import Residuals
from .result import Result

# The correction is sought to this tolerance. A weak preconditioner leaves the parts of the error
# that matter most until last, so a looser one would miss them.
_RTOL = 1e-3
# It may take as many products as the solve, or this many.
_LEAST_PRODUCTS = 10
# Below this backward error, b - A x in working precision is mostly rounding.
_NOISY = 1e-13


def with_estimate(
    result: Result, ksp: PETSc.KSP, A: Residuals, b: PETSc.Vec, transposed: bool
) -> Result:
    """Collective. The KSP has just given the result, and solves once more."""
    x, context = vectors.local(result.x), ksp.getPythonContext()
    noisy = result.backward_error is not None and result.backward_error < _NOISY
    r = A.compensated(v := vectors.local(b), x, A.terms(v, x)) if noisy else A.of(vectors.local(b), x)
    most, (rtol, atol, _, _) = max(result.matvecs, _LEAST_PRODUCTS), ksp.getTolerances()
    controls = Controls(
        lambda: (context.matvecs >= most, False),
        solves_small_rows=True,
        checks_rounding=False,
        auxiliary=True,
    )
    with Owner() as own, controls.steering(ksp):
        vectors.write(r, rhs := own(b.duplicate()))
        ksp.setInitialGuessNonzero(False)
        ksp.setTolerances(_RTOL, 0)
        try:
            (ksp.solveTranspose if transposed else ksp.solve)(rhs, d := own(b.duplicate()))
        finally:
            ksp.setTolerances(rtol, atol)
        correction = vectors.local(d)

    def relative(mask: np.ndarray | slice) -> float:
        error, size = A.norm(correction[mask]), A.norm((x + correction)[mask])
        return error / size if size else math.inf if error else 0.0

    estimate, fields = relative(slice(None)), _fields(ksp, bool(result.fields))
    reliable = result.converged and ksp.getConvergedReason() > 0 and estimate < 1
    return dataclasses.replace(
        result,
        error_estimate=estimate,
        fields=[field | {"error_estimate": relative(mask)} for field, mask in fields],
        matvecs=result.matvecs + context.matvecs + 1,
        reductions=result.reductions + context.reductions,
        pc_notes=result.pc_notes + [str(Note(Cause.UNRELIABLE))] * (not reliable),
    )


def _fields(ksp: PETSc.KSP, by_blocks: bool) -> list[tuple[dict, np.ndarray]]:
    """Return each field and a mask of its rows, if there are several."""
    ours = PythonPC.preconditioner_of(ksp.getPC())
    known = (ours and ours.unknowns) or Unknowns(ksp.getOperators()[0])
    if not known.searchable:
        return []
    searched = known.is_split or known.may_be_coupled
    if not (by_blocks or known.declared.number > 1 or (searched and known.splitting.clear)):
        return []
    return list(known.fields_and_rows())
