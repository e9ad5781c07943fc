"""Does for a KSP what PETSc leaves to a Python solver: test, history, monitors, reason."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..auto.selector import Selector
from ..krylov.observer import Test
from ..krylov.records import Ending, Step
from ..machine.alike import power
from ..machine.collectives import first_found
from ..machine.reductions import Reducer
from ..petsc import compat, internals
from .small_rows import SmallRows
from .system import under

Reason = PETSc.KSP.ConvergedReason

_SQUARABLE = power(float(np.finfo(PETSc.RealType).tiny), 0.45)
_TESTS = {
    compat.function("KSPConvergedDefault"): Test.TOLERANCE,
    compat.function("KSPConvergedSkip"): Test.COUNT,
}
_REASONS = {
    Ending.NOT_FINITE: Reason.DIVERGED_NANORINF,
    Ending.EXACT: Reason.CONVERGED_ATOL,
    Ending.MAX_IT: Reason.DIVERGED_MAX_IT,
    Ending.STOPPED: Reason.DIVERGED_MAX_IT,
    Ending.STAGNATED: Reason.DIVERGED_BREAKDOWN,
    Ending.NO_PRECONDITIONER: compat.DIVERGED_PC_FAILED,
}
# For a caller who asked only for some work, no more of it can be done.
_ALL_DONE = Ending.MAX_IT, Ending.STAGNATED


class KspObserver:
    """Lives for one solve. `errors` is the caller's NumPy error state, for the caller's code."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        reducer: Reducer,
        errors: dict,
        on_step: Callable[[Step], None],
        save: Callable[[], None],
        selector: Selector | None,
        small_rows: SmallRows | None,
    ) -> None:
        self._selector, self._small_rows, self._at_most = selector, small_rows, math.inf
        self._ksp, self._reducer, self._on_step, self.save = ksp, reducer, on_step, save
        self._verdict = 0
        self.outside = 0.0
        """The norm of a part of b outside the range of A, which the method does not see."""
        self._rtol, self._atol, _, _ = ksp.getTolerances()
        self.test = _TESTS.get(compat.convergence_test(ksp), Test.UNKNOWN)
        if ksp.getNormType() == PETSc.KSP.NormType.NONE:
            self.test = Test.COUNT_WITHOUT_NORMS
        self._test = ksp.callConvergenceTest
        if self.test is Test.UNKNOWN:
            self._test = under(errors, self._test)
        self._monitor = under(errors, ksp.monitor) if ksp.getMonitor() else ksp.monitor

    @property
    def max_it(self) -> int:
        """A monitor may change it."""
        return self._ksp.getTolerances()[3]

    @property
    def converged(self) -> bool:
        """Whether the last verdict was that the solve has converged."""
        return self._verdict > 0

    @property
    def _watched(self) -> SmallRows | None:
        """Only under PETSc's own test, and by rtol. An atol says that less does not matter."""
        relative = self.test is Test.TOLERANCE and self.tol > self._atol
        return self._small_rows if relative and self.converged and not self.outside else None

    def begin(self, norm: float, reference: Callable[[], float] | None) -> tuple[bool, float]:
        judged, self.tol = self._begin(norm, reference)
        return judged, self.tol

    def _begin(self, norm: float, reference: Callable[[], float] | None) -> tuple[bool, float]:
        if self.test in (Test.COUNT, Test.COUNT_WITHOUT_NORMS):
            return self.judge(0, norm), 0.0
        if reference and self.test is Test.TOLERANCE:
            judged = self.judge(0, norm)
            tol = internals.default_tolerance(self._test, _SQUARABLE)
            if tol and tol < self._rtol / _SQUARABLE:
                return judged, tol
        size = reference() if reference else norm
        tol = max(self._rtol * size, self._atol)
        if not reference or _SQUARABLE < size < 1 / _SQUARABLE:
            return self.judge(0, norm), tol
        # PETSc would square b's entries, and an infinite reference lets any guess pass.
        self._ksp.setInitialGuessNonzero(False)
        self.judge(0, size)
        self._ksp.setInitialGuessNonzero(True)
        self._ksp.setResidualNorm(norm)
        return False, tol

    def judge(self, iteration: int, norm: float) -> bool:
        self._ksp.setIterationNumber(iteration)
        self._ksp.setResidualNorm(norm)
        # At iteration 0 a test may apply the PC to b. Under a selector, the norm is that of b.
        with self._selector.bypassed() if self._selector and not iteration else nullcontext():
            self._verdict = self._test(iteration, norm)
        if self.converged and norm > self._at_most:
            self._verdict = 0
        return self._verdict != 0

    def tighten(self) -> float | None:
        if tol := self._watched.stricter_tolerance(self.tol) if self._watched else None:
            self._at_most, self._verdict = tol, 0
        return tol

    def weights_for_small_rows(self) -> NDArray | None:
        return self._watched.weights(self.tol) if self._watched else None

    def change_norm(self) -> None:
        self._small_rows, self._at_most = None, math.inf

    def report(self, iteration: int, norm: float, step: Step | None) -> None:
        if self.outside:
            norm = math.hypot(norm, self.outside)
            step = step and dataclasses.replace(step, residual=norm)
        self._ksp.logConvergenceHistory(norm)
        self._monitor(iteration, norm)
        if step:
            self._on_step(step)

    def conclude(self, ending: Ending, norm: float) -> None:
        reason = _REASONS.get(ending, self._verdict)
        if self.test in (Test.COUNT, Test.COUNT_WITHOUT_NORMS) and ending in _ALL_DONE:
            reason = Reason.CONVERGED_ITS
        elif ending is Ending.STAGNATED and self._ksp.getTabLevel():
            # Inside another solver. Of all failures, PETSc lets only this one keep its x.
            reason = Reason.DIVERGED_MAX_IT
        if ending is Ending.NOT_FINITE:
            pc = self._ksp.getPC()
            if failure := first_found(self._reducer.comm, compat.pc_failure(pc) or None):
                compat.set_pc_failure(pc, failure)
                reason = compat.DIVERGED_PC_FAILED
        self._ksp.setResidualNorm(math.hypot(norm, self.outside))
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
