"""The paper's Algorithm 1, from one true residual check to the next."""

import math
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .iterates import GAP
from .method.arnoldi import Outcome
from .method.outer import Advance
from .observer import Observer, Selector, Test
from .policy import budget
from .policy.sketching import Action
from .progress import Progress
from .records import Diagnosis, Ending, Step
from .system import Change
from .workspace import Workspace

# A check costs a product and a pass over Z. This many steps apart, it adds little to a solve.
_CHECK_EVERY = 32
# One is also due once rounding may have caught up with the residual: when that has fallen by
# sqrt(eps) in a cycle, and then by each further factor of this.
_FURTHER_FALL = 1e-3
# After a breakdown or a stagnation, the recurrence is trusted for one digit at a time.
_DISTRUSTED_FALL = 0.1
# C3 needs a target. If the user's test wants more than the tolerances say, aim this much lower.
_FURTHER = 1e-3


class Iteration:
    """One solve. The best iterate holds the guess, if there is one."""

    def __init__(
        self,
        workspace: Workspace,
        observer: Observer,
        selector: Selector | None,
        has_guess: bool,
        change: Change,
        directions: Iterable[NDArray] | None,
    ) -> None:
        self.workspace, self.iterates, self._observer = workspace, workspace.iterates, observer
        self._system, self._reducer, self.selector = workspace.system, workspace.reducer, selector
        self._began, self._count = time.perf_counter(), 0
        self.iterates.begin(has_guess)
        workspace.carry_over(change, directions)
        reference = self.iterates.reference if has_guess else None
        judged = observer.begin(self.iterates.best_norm, reference)
        self.tol = observer.tol
        observer.report(0, self.iterates.best_norm, None)
        self.begin(change, judged and self._review())

    def begin(self, change: Change, judged: bool = False) -> None:
        """Begin with new operators, and with no history of progress."""
        self.workspace.begin(change, self._observer)
        self._judged, self._norm, self._in_cycle = judged, self.iterates.best_norm, False
        self.progress = Progress(self._norm, self._system.products, self._system.size)
        self._trusted_fall = math.sqrt(np.finfo(self._system.dtype).eps)

    def begin_in_another_norm(self) -> None:
        iterates = self.iterates
        iterates.begin(True)
        if iterates.best_norm > iterates.reference():  # so zero is the better start
            iterates.begin(False)
        self.workspace.space.deflate(0)
        judged = self._observer.judge(max(self._count, 1), iterates.best_norm)
        self.begin(Change.ALL, judged and self._review())

    def restart(self, deflated: bool) -> None:
        workspace, iterates = self.workspace, self.iterates
        went_on = iterates.restart()
        self._norm, self._in_cycle = iterates.x0_norm if went_on else iterates.best_norm, False
        early = workspace.phase and workspace.phase.full
        keep = budget.kept(workspace.space.m) if early else workspace.budget.keep
        with self._system.phase("Deflate"):
            workspace.space.deflate(keep if deflated and went_on else 0)

    def run(self) -> Diagnosis:
        """Take outer steps up to the next true residual check."""
        iterates, reducer = self.iterates, self._reducer
        must_step = self.selector and self.selector.is_unapplied and not self.progress.steps
        if ending := self._ending(stop=reducer.stop and not must_step):
            return Diagnosis(ending)
        if reducer.save and self._count:
            self._observer.save()
            reducer.save = False
        if not self._in_cycle:
            iterates.method.open(iterates.r, iterates.x0_norm)  # v_1 = r_0 / beta
            self._in_cycle, self._cycle_began_at = True, iterates.best_norm
            self._check_below = self._norm * self._trusted_fall
        while True:
            advance = self.workspace.step(self.tol)  # z_j, w = A z_j, column j of H, v_(j+1)
            if advance.outcome is Outcome.NOT_FINITE:
                iterates.consider_latest(self.workspace.space.hessenberg.residual, self.tol)
                return Diagnosis(Ending.NOT_FINITE)
            self._count, iterates.ahead = self._count + 1, True
            # ||beta e_1 - H y||. A check may have found less, and FGMRES's norm never rises.
            norm = min(advance.residual, self._norm if iterates.method.monotone else math.inf)
            diagnosis = self._diagnose(advance, norm)
            due = self._check_is_due(norm)
            if due or any(diagnosis) or self._observer.judge(self._count, norm):
                return self._check(advance, norm, diagnosis)  # x_j = x_0 + Z_j y, ||b - A x_j||
            self._report(advance, norm, recomputed=False)

    def _diagnose(self, advance: Advance, norm: float) -> Diagnosis:
        """Return what the recurrence alone shows."""
        space, phase = self.workspace.space, self.workspace.phase
        self.progress.record(norm, self._system.products)
        iterated = advance.inner.residual is None  # the step was a run of FGMRES iterations
        return Diagnosis(
            full=space.m == space.most or bool(phase and phase.full),
            breakdown=advance.outcome is not Outcome.GREW,
            stagnated=self.progress.has_stagnated(),
            unstable=bool(iterated and phase and phase.action is Action.REPORT_INSTABILITY),
            **self._outlook(),
        )

    def _outlook(self) -> dict[str, Any]:
        """Judge the rate of convergence, if there is another preconditioner to turn to."""
        progress, selector, exact = self.progress, self.selector, self._system.pc_inverts
        if not (selector and selector.may_switch):
            return {}
        to_go = progress.to_go(self.tol)
        return {
            "slow": not exact and selector.is_slow(progress.spent, to_go),
            "hopeless": progress.is_hopeless(to_go, exact, selector.singular),
        }

    def _check_is_due(self, norm: float) -> bool:
        if norm < self._check_below:
            self._check_below = norm * max(self._trusted_fall, _FURTHER_FALL)
            return True
        requested = self._reducer.stop or self._reducer.save or self._is_last()
        return norm <= self.tol or requested or self.progress.steps % _CHECK_EVERY == 0

    def _check(self, advance: Advance, claimed: float, diagnosis: Diagnosis) -> Diagnosis:
        """No ending and no restart rests on the recurrence alone."""
        iterates = self.iterates
        if self._observer.test is Test.COUNT_WITHOUT_NORMS and self._is_last():
            iterates.accept_unchecked(advance.residual)
        else:
            iterates.check(advance.residual, self.tol)
        aimed_at = self.tol
        self._judged = self._observer.judge(self._count, iterates.checked_norm) and self._review()
        norm = iterates.checked_norm  # the review may have refined x
        self._report(advance, norm, recomputed=True)
        if ending := self._ending(self._reducer.stop):
            return Diagnosis(ending)
        gap = claimed <= aimed_at < norm or not iterates.trial_norm <= GAP * advance.residual
        if gap:
            self.progress.correct(iterates.best_norm)
            diagnosis = diagnosis._replace(**self._outlook())
        if gap or diagnosis.breakdown or diagnosis.stagnated:
            self._trusted_fall = _DISTRUSTED_FALL
        if norm <= self.tol:  # and yet the test was not content
            self.tol = _FURTHER * norm
        return diagnosis._replace(
            breakdown=diagnosis.breakdown or gap,
            singular=iterates.singular,
            reduction=iterates.best_norm / self._cycle_began_at,
        )

    def _review(self) -> bool:
        stands = self._observer.review()
        self.tol = self._observer.tol
        return stands

    def _is_last(self) -> bool:
        return self._count >= self._observer.max_it

    def _ending(self, stop: bool) -> Ending | None:
        norm = self.iterates.best_norm
        endings = (
            (norm == math.inf, Ending.NOT_FINITE),
            (self._judged, Ending.JUDGED),
            (norm == 0, Ending.EXACT),
            (stop, Ending.STOPPED),
            (self._is_last(), Ending.MAX_IT),
        )
        failure = self.selector.failure if self.selector else None
        return next((ending for holds, ending in endings if holds), failure)

    def _report(self, advance: Advance, norm: float, recomputed: bool) -> None:
        def known(value: float) -> float | None:
            return float(value) if math.isfinite(value) else None

        inner, true_inner = advance.inner, advance.inner_residual
        step = Step(
            iteration=self._count,
            seconds=time.perf_counter() - self._began,
            matvecs=self._system.products,
            residual=float(norm),
            recomputed=recomputed,
            k=inner.k,
            stopped_by=inner.stopped_by,
            basis=inner.basis,
            packed=inner.packed,
            sketched=inner.sketched,
            condition=inner.condition,
            inner_residual=float(true_inner if inner.residual is None else inner.residual),
            true_inner_residual=true_inner,
            ffom_residual=known(advance.ffom_residual),
            bound=known(advance.bound),
            recursive_bound=known(advance.recursive_bound),
        )
        self._norm = norm
        self._observer.report(self._count, norm, step)
