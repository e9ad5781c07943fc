"""Runs an outer method to an honest end: when to audit, when to restart and when to stop."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..machine.reductions import Reducer
from ..native.qr import GrowingQR
from . import budget
from .adaptive import Adaptive
from .arnoldi import Outcome
from .inner import GMRES, InnerSolver, SingleStepsFirst, SketchedGMRES
from .iterates import Iterates
from .nested import NestedFGMRES
from .operators import System
from .outer import METHODS, Advance
from .records import Step
from .settings import Settings
from .space import SearchSpace
from .strategy import Strategy
from .watchdog import Watchdog

# Directions carried to the next right-hand side or into a checkpoint.
CARRIED = 40
# A true residual this many times the recurrence's shows that A Z = V H no longer holds well enough.
_DRIFT = 2
# C3 needs a target. If the user's test wants more than the tolerances say, aim this much lower.
_FURTHER = 1e-3


class Ending(Enum):
    JUDGED = auto()
    """The observer's test gave a verdict on a recomputed residual."""
    EXACT = auto()
    MAX_IT = auto()
    STALLED = auto()
    NOT_FINITE = auto()
    STOPPED = auto()
    GAVE_WAY = auto()
    """To another preconditioner, as the observer wished."""
    NO_PRECONDITIONER = auto()


class Observer(Protocol):
    @property
    def max_it(self) -> int: ...

    def begin(self, norm: float, reference: float) -> bool:
        """`judge` for iteration 0. The reference is the norm of b's own residual, if not zero."""

    def tolerance(self, reference: float) -> float:
        """The norm at which `judge` is expected to be content. Only speed depends on it."""

    def judge(self, iteration: int, norm: float) -> bool:
        """Whether to end here."""

    def restless(self, products: int, norm: float, tol: float) -> bool:
        """Whether to give way to another preconditioner. Asked at the start and at each step."""

    def owes_step(self) -> bool:
        """Whether so dear a set-up has just ended that a wish to stop must wait for one step."""

    def report(self, iteration: int, norm: float, step: Step | None) -> None: ...

    def save(self) -> None:
        """A rank has asked for a checkpoint, and `Solver.best` is up to date."""


@dataclass(frozen=True)
class _Claim:
    """Where the recurrence says that a step has left the solve."""

    norm: float
    converged: bool
    stalled: bool
    broke_down: bool
    full: bool


class Solver:
    """The workspace for one size of system. It may serve many solves."""

    def __init__(self, system: System, reducer: Reducer, settings: Settings) -> None:
        self._system, self._reducer, self._settings = system, reducer, settings
        self.budget = budget.divide(settings, system.size)
        self.space = SearchSpace(system, reducer, self.budget.cycle)
        self._inner = self._make_inner()
        for _ in range(settings.nest - 1):
            self._inner = NestedFGMRES(system, reducer, self.budget.nested, self._inner)
        self._method = METHODS[settings.outer](system, self.space, self._inner)
        self._iterates = Iterates(system, reducer, self.space, self._method)
        self.best = self._iterates.best
        self._mid_cycle = False

    @property
    def best_norm(self) -> float:
        return self._iterates.best_norm

    def _make_inner(self) -> InnerSolver:
        system, reducer, settings = self._system, self._reducer, self._settings
        vectors = self.budget.inner_vectors
        if settings.inner == "gmres":
            return GMRES(system, reducer, vectors - 1)
        rows, columns = min(settings.sketch_size, system.size), min(settings.kmax, system.size)
        qr = GrowingQR(rows, max(columns, 1), np.result_type(system.dtype, np.float64))
        kind = Strategy if settings.basis == "arnoldi" else Adaptive
        inner = SketchedGMRES(kind(system, reducer, qr, settings, vectors), qr, reducer)
        free_to_choose = settings.basis == "auto" and settings.outer != "restarted"
        return SingleStepsFirst(system, inner) if free_to_choose else inner

    def solve(
        self,
        has_guess: bool,
        observer: Observer,
        new_operator: bool,
        directions: Iterable[NDArray] | None = None,
    ) -> Ending:
        """`best` holds any guess, and then the answer, whose recomputed norm is `best_norm`."""
        self._began, self._iteration = time.perf_counter(), 0
        self._inner.begin(new_operator)
        self.reference = self._iterates.begin(has_guess) or self.best_norm
        self._carry_over(new_operator, directions)
        judged = observer.begin(self.best_norm, self.reference)
        observer.report(0, self.best_norm, None)
        self._tol = observer.tolerance(self.reference)
        return self._run(observer, judged)

    def hand_over(self) -> Callable[["Solver"], None]:
        """Prepares a new solver to `go_on`, when this one and its memory are gone."""
        best, norm = self.best.copy(), self.best_norm
        progress = self._began, self._iteration, self.reference, self._tol

        def take_over(new: Solver) -> None:
            new.best[:], new._iterates.best_norm = best, norm
            new._began, new._iteration, new.reference, new._tol = progress

        return take_over

    def go_on(self, observer: Observer, new_preconditioner: bool) -> Ending:
        """The same solve from its best x. Only a right preconditioner may have changed."""
        self._inner.begin(new_preconditioner)
        self._iterates.restart(math.inf)
        with self._system.phase("Deflate"):
            self.space.deflate(self.budget.keep)
        return self._run(observer, False)

    def current(self) -> NDArray:
        """The iterate of the latest step."""
        return self._iterates.latest() if self._mid_cycle else self.best

    def deflation_vectors(self) -> tuple[int, Iterator[NDArray]]:
        count = min(self.budget.keep, CARRIED)
        with self._system.phase("Deflate"):
            return self.space.deflation_vectors(count, self._iterates.trial)

    def _run(self, observer: Observer, judged: bool) -> Ending:
        self._observer, self._norm = observer, self.best_norm
        self._watchdog = Watchdog(self._norm, self._system)
        try:
            self._restless = observer.restless(self._system.products, self._norm, self._tol)
            ending = self._ending(judged)
            if (
                ending is Ending.STOPPED
                and observer.owes_step()
                and self._iteration < observer.max_it
            ):
                ending = None
            while not ending:
                ending = self._cycle()
            return ending
        finally:
            self._mid_cycle = False
            del self._observer  # it holds the caller's objects

    def _carry_over(self, new_operator: bool, directions: Iterable[NDArray] | None) -> None:
        space, keep = self.space, self.budget.keep
        if self._settings.recycle:
            with self._system.phase("Deflate"):
                space.deflate(min(keep, CARRIED))
        else:
            space.deflate(0)
        if directions is not None:
            space.adopt(directions, min(keep, CARRIED))
        elif new_operator and space.m:
            space.adopt(space.Z[: space.m], space.m)

    def _cycle(self) -> Ending | None:
        """The paper's Algorithm 1, up to an ending or a restart. `outer` has the step itself."""
        self._method.open(self._iterates.r, self._norm)  # v_1 = r_0 / beta
        self._watchdog.open(self._norm, self.best_norm)
        while True:  # for j = 1, ..., m
            advance = self._method.step(self._tol)  # z_j, w = A z_j, column j of H, v_(j+1)
            if advance.outcome is Outcome.NOT_FINITE:
                self._iterates.audit(self.space.hessenberg.residual, self._tol, self._watchdog)
                return Ending.NOT_FINITE
            self._iteration += 1
            self._mid_cycle = True
            claim = self._claim(advance)  # ||beta e_1 - H y||
            self._restless = self._observer.restless(self._system.products, claim.norm, self._tol)
            if not (self._needs_audit(claim) or self._observer.judge(self._iteration, claim.norm)):
                self._report(advance, claim.norm, recomputed=False)
                continue

            # No ending and no restart is on the recurrence's word.
            true_norm, norm = self._audit(advance)  # x_j = x_0 + Z_j y, and ||b - A x_j||
            judged = self._observer.judge(self._iteration, norm)
            self._report(advance, norm, recomputed=True)
            if ending := self._ending(judged):
                return ending

            drifted = self._drifted(advance, claim, true_norm)
            self._aim_below(norm)
            troubled = claim.stalled or claim.broke_down or drifted
            setback = troubled and self._watchdog.setback(self.best_norm, claim.stalled)
            if self._watchdog.hopeless:
                return Ending.STALLED
            if setback:
                self._inner.retreat()
            # A stall alone is no cause to restart: the space built so far may yet end the plateau.
            if claim.full or claim.broke_down or drifted:
                self._restart(true_norm, setback)
                return None
            self._save_if_asked()

    def _claim(self, advance: Advance) -> _Claim:
        # An audit may have reported less than the recurrence now says, and FGMRES never rises.
        norm = min(advance.residual, self._norm) if self._method.monotone else advance.residual
        return _Claim(
            norm,
            converged=norm <= self._tol,
            stalled=self._watchdog.stalled(norm),
            broke_down=advance.outcome is not Outcome.GREW,
            full=self.space.m == self.space.most,
        )

    def _needs_audit(self, claim: _Claim) -> bool:
        """Before anything that uses x, and now and then as a check on the recurrence."""
        if claim.converged or claim.stalled or claim.broke_down or claim.full:
            return True
        wished = self._reducer.stop or self._reducer.save or self._restless
        last = self._iteration >= self._observer.max_it
        return self._watchdog.audit_due(claim.norm) or wished or last

    def _audit(self, advance: Advance) -> tuple[float, float]:
        """The step's true residual norm, infinite if it was undone; and the norm to report."""
        iterates = self._iterates
        true_norm = iterates.audit(advance.residual, self._tol, self._watchdog)
        if iterates.gain_was_false(advance.residual, true_norm):
            iterates.salvage(self._tol, self._watchdog)
            true_norm = math.inf
        self._mid_cycle = iterates.stands(true_norm) and true_norm > self.best_norm
        return true_norm, true_norm if self._mid_cycle else self.best_norm

    def _drifted(self, advance: Advance, claim: _Claim, true_norm: float) -> bool:
        """Whether the audit has belied the recurrence, which only a restart sets right."""
        falsely_converged = claim.converged and self._norm > self._tol
        return falsely_converged or not true_norm <= _DRIFT * advance.residual

    def _aim_below(self, norm: float) -> None:
        """The observer was not content with this norm."""
        if norm <= self._tol:
            self._tol = _FURTHER * norm

    def _restart(self, true_norm: float, setback: bool) -> None:
        """A space that led to a setback is not worth keeping."""
        self._norm = self._iterates.restart(true_norm)
        with self._system.phase("Deflate"):
            self.space.deflate(0 if setback else self.budget.keep)
        self._mid_cycle = False
        self._save_if_asked()

    def _save_if_asked(self) -> None:
        if self._reducer.save:
            self._observer.save()
            self._reducer.save = False

    def _ending(self, judged: bool) -> Ending | None:
        endings = (
            (self.best_norm == math.inf, Ending.NOT_FINITE),
            (judged, Ending.JUDGED),
            (self.best_norm == 0, Ending.EXACT),
            (self._reducer.stop, Ending.STOPPED),
            (self._iteration >= self._observer.max_it, Ending.MAX_IT),
            (self._restless, Ending.GAVE_WAY),
        )
        return next((ending for holds, ending in endings if holds), None)

    def _report(self, advance: Advance, norm: float, recomputed: bool) -> None:
        def known(value: float) -> float | None:
            return float(value) if math.isfinite(value) else None

        inner = advance.inner
        step = Step(
            iteration=self._iteration,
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
            inner_residual=float(advance.misfit if inner.residual is None else inner.residual),
            true_inner_residual=advance.misfit,
            ffom_residual=known(advance.ffom_residual),
            bound=known(advance.bound),
            recursive_bound=known(advance.recursive_bound),
        )
        self._norm = norm
        self._observer.report(self._iteration, norm, step)
