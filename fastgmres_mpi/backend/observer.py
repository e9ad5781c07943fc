"""Does for a KSP what PETSc leaves to a Python solver: test, history, monitors, reason."""

import math
from collections.abc import Callable

from petsc4py import PETSc

from ..krylov.records import Step
from ..krylov.solver import Ending

Reason = PETSc.KSP.ConvergedReason

_REASONS = {
    Ending.EXACT: Reason.CONVERGED_ATOL,
    Ending.MAX_IT: Reason.DIVERGED_MAX_IT,
    Ending.STOPPED: Reason.DIVERGED_MAX_IT,
    Ending.STALLED: Reason.DIVERGED_BREAKDOWN,
}


class KspObserver:
    def __init__(
        self,
        ksp: PETSc.KSP,
        reference: Callable[[float], float],
        on_step: Callable[[Step], None],
        save: Callable[[], None],
    ) -> None:
        self._ksp, self._reference, self._on_step, self.save = ksp, reference, on_step, save
        self._rtol, self._atol, _, self.max_it = ksp.getTolerances()
        self._verdict = 0

    def tolerance(self, initial_norm: float) -> float:
        return max(self._rtol * self._reference(initial_norm), self._atol)

    def judge(self, iteration: int, norm: float) -> bool:
        self._ksp.setIterationNumber(iteration)
        self._ksp.setResidualNorm(norm)
        self._verdict = self._ksp.callConvergenceTest(iteration, norm)
        return self._verdict != 0

    def report(self, iteration: int, norm: float, step: Step | None) -> None:
        self._ksp.logConvergenceHistory(norm)
        self._ksp.monitor(iteration, norm)
        if step:
            self._on_step(step)

    def conclude(self, ending: Ending, norm: float) -> None:
        if ending is Ending.NOT_FINITE:
            # Only PETSc's own test can tell a failed preconditioner from any other NaN.
            if self._verdict >= 0:
                self.judge(self._ksp.getIterationNumber(), math.inf)
            reason = self._verdict if self._verdict < 0 else Reason.DIVERGED_NANORINF
        else:
            reason = _REASONS.get(ending, self._verdict)
        self._ksp.setResidualNorm(norm)
        self._ksp.setConvergedReason(reason)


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
