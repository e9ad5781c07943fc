"""Does for a KSP what PETSc leaves to a Python solver: test, history, monitors, reason."""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..krylov.records import Step
from ..krylov.solver import Ending
from ..machine.reductions import Reducer
from . import compat
from .binding import Side, under
from .steering import Chooser

Reason = PETSc.KSP.ConvergedReason

_SQUARABLE = float(np.finfo(PETSc.RealType).tiny) ** 0.45
_REASONS = {
    Ending.NOT_FINITE: Reason.DIVERGED_NANORINF,
    Ending.EXACT: Reason.CONVERGED_ATOL,
    Ending.MAX_IT: Reason.DIVERGED_MAX_IT,
    Ending.STOPPED: Reason.DIVERGED_MAX_IT,
    Ending.STALLED: Reason.DIVERGED_BREAKDOWN,
    Ending.GAVE_WAY: Reason.DIVERGED_BREAKDOWN,
    Ending.NO_PRECONDITIONER: compat.DIVERGED_PC_FAILED,
}


class KspObserver:
    """Lives for one solve. `errors` is the caller's NumPy error state, for the caller's code."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        reducer: Reducer,
        errors: dict,
        on_step: Callable[[Step], None],
        save: Callable[[], None],
        chooser: Chooser | None,
    ) -> None:
        self._chooser = chooser
        self._ksp, self._reducer, self._on_step, self.save = ksp, reducer, on_step, save
        shows_x = PETSc.Options(ksp.getOptionsPrefix()).hasName("ksp_monitor_solution")
        self._test = under(errors, ksp.callConvergenceTest)
        self._monitor = under(errors, partial(_monitor_as_left, ksp) if shows_x else ksp.monitor)
        self._verdict = 0

    @property
    def max_it(self) -> int:
        return self._ksp.getTolerances()[3]

    def begin(self, norm: float, reference: float) -> bool:
        if reference == norm or _SQUARABLE < reference < 1 / _SQUARABLE:
            return self.judge(0, norm)
        # PETSc would square b's entries, and an infinite reference lets any guess pass.
        self._ksp.setInitialGuessNonzero(False)
        self.judge(0, reference)
        self._ksp.setInitialGuessNonzero(True)
        self._ksp.setResidualNorm(norm)
        return False

    def tolerance(self, reference: float) -> float:
        rtol, atol, _, _ = self._ksp.getTolerances()
        return max(rtol * reference, atol)

    def judge(self, iteration: int, norm: float) -> bool:
        self._ksp.setIterationNumber(iteration)
        self._ksp.setResidualNorm(norm)
        self._verdict = self._test(iteration, norm)
        return self._verdict != 0

    def restless(self, products: int, norm: float, tol: float) -> bool:
        chooser = self._chooser
        return bool(chooser and (chooser.failure or chooser.restless(products, norm, tol)))

    def owes_step(self) -> bool:
        return bool(self._chooser and self._chooser.owes_step)

    def report(self, iteration: int, norm: float, step: Step | None) -> None:
        self._ksp.logConvergenceHistory(norm)
        self._monitor(iteration, norm)
        if step:
            self._on_step(step)

    def conclude(self, ending: Ending, norm: float) -> None:
        reason = _REASONS.get(ending, self._verdict)
        if ending is Ending.NOT_FINITE:
            pc = self._ksp.getPC()
            if failure := max(self._reducer.gathered(compat.pc_failure(pc)), key=abs):
                compat.set_pc_failure(pc, failure)
                reason = compat.DIVERGED_PC_FAILED
        self._ksp.setResidualNorm(norm)
        self._ksp.setConvergedReason(reason)


def _monitor_as_left(ksp: PETSc.KSP, iteration: int, norm: float) -> None:
    """`-ksp_monitor_solution` brings no vector, which PETSc serves on the left side only."""
    side = ksp.getPCSide()
    ksp.setPCSide(Side.LEFT)
    try:
        ksp.monitor(iteration, norm)
    finally:
        ksp.setPCSide(side)


def describe(step: Step) -> str:
    """The line of `-ksp_fastgmres_monitor`. A tilde marks a sketched estimate."""

    def number(value: float | None) -> str:
        return "-" if value is None else f"{value:.3e}"

    about = "~" if step.sketched else ""
    basis = step.basis + (" packed" if step.packed else "")
    return (
        f"{step.iteration:3d} fastGMRES {step.seconds:.4f} s, residual {step.residual:.6e}, "
        f"k {step.k} ({step.stopped_by}, {basis}), cond {about}{number(step.condition)}, "
        f"inner residual {about}{number(step.inner_residual)} "
        f"(true {number(step.true_inner_residual)}), FFOM {number(step.ffom_residual)}, "
        f"bound {number(step.bound)}, recursive bound {number(step.recursive_bound)}"
    )
