"""One solve of a KSP: the iteration, with the selector and the convergence check around it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..auto.runner import Runner
from ..convergence import check as criteria
from ..convergence.check import ConvergenceCheck, Criterion, Demand
from ..convergence.refinement import Factors
from ..convergence.system import Approximation, Known, Tolerances, UserSystem
from ..krylov import recovery
from ..krylov.iteration import Iteration
from ..krylov.observer import Test
from ..krylov.records import Diagnosis, Ending, Step
from ..krylov.system import Change
from ..krylov.workspace import Workspace
from ..petsc import compat
from ..petsc.algebra import Owner
from ..petsc.residuals import Residuals
from ..petsc.vectors import local, read, write
from .controls import CONTROLS, Controls
from .diagnosis import Failure, diagnose, lacks_transpose
from .observer import KspObserver, kind_of_test
from .pc import PythonPC, entries_of, notes_on_hints
from .sides import Sides
from .singular_pc import weights_for_singular_pc
from .system import PetscSystem

# A KSP that may take fewer steps than this could not make up for a preconditioner that is kept.
_FREE_STEPS = 100


class KspSolve:
    """It holds the user's objects for one solve, and offers `recovery.Alternatives`."""

    def __init__(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        transposed: bool,
        system: PetscSystem,
        workspace: Workspace,
        known: Known,
        on_step: Callable[[Step], None],
    ) -> None:
        self._ksp, self._b, self._transposed = ksp, b, transposed
        self._system, self._workspace, self._iterates = system, workspace, workspace.iterates
        self._errors = dict(np.geterr())
        self.controls = controls = ksp.getAttr(CONTROLS) or Controls()
        self._ours = ours = PythonPC.preconditioner_of(ksp.getPC())
        self._selector = ours if isinstance(ours, Runner) and not controls.auxiliary else None
        self._check = controls.check or _check_of(ksp, b, transposed, bool(self._selector))
        self._user = self._check.system
        self._user.known, self._user.preconditioner = known, ours
        self._weights: NDArray | None = None
        self._demanded_weights: NDArray | None = None
        self._latest: Approximation | None = None
        self._switched_at = self._counted = 0

        def report(step: Step) -> None:
            on_step(step)
            controls.on_step(step)

        self._observer = KspObserver(
            ksp, workspace.reducer, self._errors, self._selector, report, controls.save, self
        )

    def run(self, x: PETSc.Vec, may_recycle: bool) -> Ending:
        """Leave the solution in x, and the reason and the norm in the KSP."""
        with Owner() as own:
            try:
                ending = self._iterate(x, own)
                self._tell_selector(may_recycle)
                ending = self._conclude(ending)
            finally:
                self._system.release()
                self._check.factors = None  # a cycle would keep the user's objects alive
        if math.isfinite(self._iterates.best_norm):
            write(self._iterates.best, x)
        if not self.controls.check:
            self._system.products += self._user.A.products
            self._workspace.reducer.count += self._user.A.reducer.count
        return ending

    def was_idle(self) -> bool:
        """Return whether the guess passed the test as it was, though steps could have moved it."""
        ksp = self._ksp
        passed_at_once = ksp.getConvergedReason() > 0 and not ksp.getIterationNumber()
        if not (passed_at_once and ksp.getInitialGuessNonzero()):
            return False
        may_move = self._observer.test in (Test.TOLERANCE, Test.UNKNOWN)
        if not may_move or self._check.refined or Criterion.GUESS in self._check.criteria:
            return False
        A, x = self._user.A, self._best()
        if not A.readable:  # its products are too costly for a warning
            return x.norm > 0
        return A.norm(x.terms.residual) > x.rounding_level

    def diagnosis(self, ending: Ending) -> str | None:
        ksp, selector, check = self._ksp, self._selector, self._check
        # An inner solver is often told to stop early, and its caller makes nothing of that.
        routine = self.controls.auxiliary or (ending is Ending.MAX_IT and ksp.getTabLevel())
        if ksp.getConvergedReason() > 0 or routine:
            return None
        is_petscs_transpose, b = self._transposed and not self._ours, self._user.b_vector
        failure = Failure(
            ending,
            pc_failed=ksp.getConvergedReason() == compat.DIVERGED_PC_FAILED,
            singular=bool(selector and selector.singular),
            chose=bool(selector and not selector.settings.recipe),
            notes=[*(selector.notes if selector else []), *notes_on_hints(self._ours)],
            prefix=ksp.getOptionsPrefix() or "",
            lacks_transpose=lambda: is_petscs_transpose and lacks_transpose(ksp.getPC(), b),
        )
        return diagnose(check, failure)

    # The observer calls these two.

    def begin(self, tol: float) -> None:
        self._check.begin(self._iterates.best_norm, tol, lambda: self._best().x)

    def review(self) -> Demand | None:
        demand = self._check.review(self._best())
        self._demanded_weights = demand.weights if demand else None
        self._take_refined()
        return demand

    # `recovery` calls these two.

    def switch_preconditioner(self, diagnosis: Diagnosis, spent: int, to_go: float) -> bool:
        assert self._selector
        if self._check.is_at_rounding(self._best()):
            return False
        self._look_for_null_vector(self._selector)
        self._system.release()
        self.controls.save()  # the next set-up may be long
        self._count_products(self._selector)
        switched = self._selector.wants_operator(diagnosis, spent, to_go)
        if switched:
            self._make_room()
            pc = self._ksp.getPC()
            pc.getPythonContext()._turn_to_operator(pc)
        else:
            switched = self._selector.switch(diagnosis, spent, to_go, self._make_room)
        if switched:
            self._switched_at = self._system.products
        self._bind()
        return switched

    def change_norm(self, judged: bool) -> bool:
        """Weight the rows of b - A x, where the KSP's norm hides some rows or is mere noise."""
        if self._weights is not None:
            return False
        if judged and self._demanded_weights is not None:
            self._weights = self._user.to_ksp(self._demanded_weights)
        elif not judged and self._observer.test is Test.TOLERANCE:
            reducer, x = self._workspace.reducer, self._iterates.best
            self._weights = weights_for_singular_pc(self._system, reducer, local(self._b), x)
        if self._weights is None:
            return False
        self._latest = None
        self._system.release()
        self._bind()
        return True

    def _iterate(self, x: PETSc.Vec, own: Owner) -> Ending:
        selector, known = self._selector, self._user.known
        if selector:
            selector.plan(self._transposed, self._make_room)
            self._project(selector, own)
        change = self._bind()
        if change is Change.ALL:
            known.forget_pattern()
        if change:
            known.forget_values()
        self._user.remember(known)
        has_guess = self._ksp.getInitialGuessNonzero()
        if has_guess:
            read(x, self._iterates.best)
        self._workspace.recycles = bool(selector and selector.recycles and not change)
        start = has_guess, change, self.controls.directions
        return recovery.solve(Iteration(self._workspace, self._observer, selector, *start), self)

    def _tell_selector(self, may_recycle: bool) -> None:
        if not self._selector:
            return
        self._count_products(self._selector)
        settled = self._observer.converged and self._observer.max_it >= _FREE_STEPS
        # The first and the last residual take a product, but no step.
        residuals = 1 + self._ksp.getInitialGuessNonzero()
        steps = max(self._system.products - self._switched_at - residuals, 1)
        self._selector.end_solve(steps, settled, may_recycle and self._weights is None)

    def _count_products(self, selector: Runner) -> None:
        selector.count(self._system.products - self._counted)
        self._counted = self._system.products

    def _look_for_null_vector(self, selector: Runner) -> None:
        if not (self._check.factors and selector.factors):
            return
        y = selector.factors.null_vector(self._entries, not self._transposed)
        if y is not None:
            self._user.known.left_null_vector = self._user.to_user(y)

    @property
    def _entries(self) -> PETSc.Mat:
        """The matrix that our preconditioner was set up on."""
        assert self._ours and self._ours.facts
        return self._ours.facts.P

    def _conclude(self, ending: Ending) -> Ending:
        """The check has the last word, and may say yes or no where the iteration did not."""
        check, observer, iterates = self._check, self._observer, self._iterates
        if self._take_refined() and observer.passes(iterates.best_norm):
            ending = Ending.JUDGED
        x = self._best()
        if not observer.has_succeeded(ending) and observer.has_passed and check.has_converged(x):
            ending = observer.revert_to_pass()
        on_left = self._system.on_left or self._ksp.getPCSide() == PETSc.PC.Side.SYMMETRIC
        left = self._system.apply_left if on_left and self._weights is None else None
        verdict = check.conclude(x, observer.has_succeeded(ending), left)
        check.estimate_error(x, self._precondition)
        if verdict.failed:
            ending = observer.refute()
        observer.conclude(ending, verdict.hidden_norm or iterates.best_norm)
        return ending

    def _take_refined(self) -> bool:
        """Return whether the check had a new x, which is now the best iterate."""
        refined = self._check.refined
        if not refined or refined.x is self._best():
            return False
        self._iterates.replace_best(self._user.to_ksp(refined.x.x))
        refined.x.norm = self._iterates.best_norm
        self._latest = refined.x
        return True

    def _best(self) -> Approximation:
        """Return the best iterate, in the user's order."""
        iterates, user = self._iterates, self._user
        if not (self._latest and self._latest.norm == iterates.best_norm):
            weights = None if self._weights is None else user.to_user(self._weights)
            x = user.to_user(iterates.best)
            self._latest = Approximation(user, x, iterates.best_norm, weights)
        return self._latest

    def _precondition(self, r: NDArray) -> NDArray:
        """Return M^-1 r, in the user's order."""
        return self._user.to_user(self._system.apply_pc(self._user.to_ksp(r)))

    def _project(self, selector: Runner, own: Owner) -> None:
        mean = self._check.project() if selector.has_constant_null_space else 0
        if mean:
            self._b = own(self._b.copy())
            self._b.shift(-mean)
            self._observer.outside = self._user.outside
        if mean and self._check.is_inconsistent:
            selector.note_singular()

    def _make_room(self) -> None:
        self._system.drop_packing()
        self._workspace.release()

    def _bind(self) -> Change:
        system, selector = self._system, self._selector
        change = system.bind(
            Sides(self._ksp, self._b, self._transposed, self._weights), self._errors
        )
        self._check.factors = None
        factors = selector.factors if selector and system.pc_inverts else None
        if factors and self._user.A.readable and not self._user.outside:
            is_singular = partial(factors.shows_singular, self._entries)
            self._check.factors = Factors(self._precondition, is_singular)
        return change


def _check_of(ksp: PETSc.KSP, b: PETSc.Vec, transposed: bool, under_auto: bool) -> ConvergenceCheck:
    """Return the check of a KSP that no driver steers."""
    test, chosen = kind_of_test(ksp), criteria.NO_CRITERIA
    if test is Test.TOLERANCE:
        chosen |= criteria.UNDER_PETSCS_TEST
    # `Auto` stands in for the preconditioned norm, in which no row is hidden.
    in_default_norm = ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
    if under_auto and in_default_norm and test is not Test.COUNT:
        chosen |= criteria.UNDER_AUTO
    A = Residuals(ksp.getOperators()[0], b, transposed)
    A.entries = entries_of(ksp)
    return ConvergenceCheck(UserSystem(A, b, Tolerances(*ksp.getTolerances()[:3])), chosen)
