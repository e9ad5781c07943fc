"""Does for a KSP what PETSc leaves to a Python solver: test, history, monitors, reason."""

import dataclasses
import math
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..auto.runner import Runner
from ..convergence.check import Demand
from ..krylov.observer import Test
from ..krylov.records import Ending, Step
from ..machine.alike import power
from ..machine.collectives import first_found
from ..machine.reductions import Reducer
from ..petsc import compat, internals
from .sides import under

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


class Reviewer(Protocol):
    """Hands the best iterate to the convergence check."""

    def begin(self, tol: float) -> None: ...

    def review(self) -> Demand | None: ...


def kind_of_test(ksp: PETSc.KSP) -> Test:
    if ksp.getNormType() == PETSc.KSP.NormType.NONE:
        return Test.COUNT_WITHOUT_NORMS
    return _TESTS.get(compat.convergence_test(ksp), Test.UNKNOWN)


class KspObserver:
    """Lives for one solve. `errors` is the caller's NumPy error state, for the caller's code."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        reducer: Reducer,
        errors: dict,
        selector: Runner | None,
        on_step: Callable[[Step], None],
        save: Callable[[], None],
        reviewer: Reviewer,
    ) -> None:
        self._ksp, self._reducer, self._selector = ksp, reducer, selector
        self._on_step, self.save = on_step, save
        self._reviewer = weakref.proxy(reviewer)  # a cycle would keep the user's objects alive
        self._verdict = 0
        self._passed = 0
        """The reason with which the KSP's test first passed a true residual."""
        self._demanded = math.inf
        self.outside = 0.0
        """The norm of a part of b outside the range of A, which the method does not see."""
        self._rtol, self._atol, _, _ = ksp.getTolerances()
        self.test = kind_of_test(ksp)
        self._counts = self.test in (Test.COUNT, Test.COUNT_WITHOUT_NORMS)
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
    def has_passed(self) -> bool:
        return self._passed > 0

    def begin(self, norm: float, reference: Callable[[], float] | None) -> bool:
        judged, self.tol = self._begin(norm, reference)
        self._reviewer.begin(self.tol)
        return judged

    def _begin(self, norm: float, reference: Callable[[], float] | None) -> tuple[bool, float]:
        if self._counts:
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
        # At iteration 0 a test may apply the PC to b. Under `auto`, the norm is that of b.
        with self._selector.bypassed() if self._selector and not iteration else nullcontext():
            self._verdict = self._test(iteration, norm)
        if self._passed and self._verdict >= 0:  # the check has had the solve go on
            self._verdict = self._passed if norm <= self._demanded else 0
        return self._verdict != 0

    def review(self) -> bool:
        if not self.converged or self._counts:
            return True
        self._passed = self._verdict
        demand = self._reviewer.review()
        if not demand:
            return True
        self._demanded = self.tol = demand.tol
        self._verdict = 0
        return demand.weights is not None  # a change of norm is a remedy of its own

    def passes(self, norm: float) -> bool:
        """Judge another x in place of the last one."""
        return self.judge(max(self._ksp.getIterationNumber(), 1), norm) and self.converged

    def has_succeeded(self, ending: Ending) -> bool:
        if ending is Ending.JUDGED:
            return self.converged
        return ending is Ending.EXACT or (self._counts and ending in _ALL_DONE)

    def revert_to_pass(self) -> Ending:
        """End with the reason that the KSP's test gave before the solve went on."""
        self._verdict = self._passed
        return Ending.JUDGED

    def refute(self) -> Ending:
        """End with a failure, although the KSP's test is content."""
        ending = Ending.MAX_IT if self._counts else Ending.STAGNATED
        self._counts = False
        return ending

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
        if self._counts and ending in _ALL_DONE:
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
