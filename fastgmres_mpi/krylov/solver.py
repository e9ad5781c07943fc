"""Runs an outer method to an honest end: recomputes residuals, keeps the best x, restarts."""

import math
import time
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ..machine.reductions import Reducer
from ..native.qr import GrowingQR
from ..native.storage import block
from . import budget
from .adaptive import Adaptive
from .arnoldi import Outcome
from .inner import GMRES, InnerSolver, SketchedGMRES
from .operators import System
from .outer import METHODS, Advance
from .records import Step
from .settings import Settings
from .space import SearchSpace
from .strategy import Strategy
from .watchdog import Watchdog

# Directions carried to the next right-hand side or into a checkpoint.
CARRIED = 40


class Ending(Enum):
    JUDGED = auto()
    """The observer's test gave a verdict on a recomputed residual."""
    EXACT = auto()
    MAX_IT = auto()
    STALLED = auto()
    NOT_FINITE = auto()
    STOPPED = auto()


class Observer(Protocol):
    @property
    def max_it(self) -> int: ...

    def begin(self, norm: float, reference: float) -> bool:
        """`judge` for iteration 0. The reference is the norm of b's own residual, if not zero."""

    def tolerance(self, reference: float) -> float:
        """The norm at which `judge` is expected to be content. Only speed depends on it."""

    def judge(self, iteration: int, norm: float) -> bool:
        """Whether to end here."""

    def report(self, iteration: int, norm: float, step: Step | None) -> None: ...

    def save(self) -> None:
        """A rank has asked for a checkpoint, and `Solver.best` is up to date."""


class Solver:
    """The workspace for one size of system. It may serve many solves."""

    def __init__(self, system: System, reducer: Reducer, settings: Settings) -> None:
        self._system, self._reducer, self._settings = system, reducer, settings
        self.budget = budget.divide(settings, system.size)
        self.space = SearchSpace(system, reducer, self.budget.cycle)
        self._inner = self._make_inner()
        self._method = METHODS[settings.outer](system, self.space, self._inner)
        self._x0, self.best, self._trial, self._r = block(4, system.length, system.dtype)
        self.best_norm = math.inf
        self._mid_cycle = False

    def _make_inner(self) -> InnerSolver:
        system, reducer, settings = self._system, self._reducer, self._settings
        vectors = self.budget.inner_vectors
        if settings.inner == "gmres":
            return GMRES(system, reducer, vectors - 1)
        rows, columns = min(settings.sketch_size, system.size), min(settings.kmax, system.size)
        qr = GrowingQR(rows, max(columns, 1), np.result_type(system.dtype, np.float64))
        kind = Strategy if settings.basis == "arnoldi" else Adaptive
        return SketchedGMRES(kind(system, reducer, qr, settings, vectors), qr, reducer)

    def solve(
        self,
        has_guess: bool,
        observer: Observer,
        new_operator: bool,
        directions: Iterable[NDArray] | None = None,
    ) -> Ending:
        """`best` holds any guess, and then the answer, whose recomputed norm is `best_norm`."""
        self._observer, self._began, self._iteration = observer, time.perf_counter(), 0
        self._inner.begin(new_operator)
        if not has_guess:
            self.best[:] = 0
        try:
            reference = self._recompute(None)
            self.best_norm = self._norm = self._recompute(self.best) if has_guess else reference
            reference = reference or self._norm
            self._x0[:] = self.best
            self._carry_over(new_operator, directions)

            judged = observer.begin(self._norm, reference)
            observer.report(0, self._norm, None)
            self._tol = observer.tolerance(reference)
            self._watchdog = Watchdog(self._norm, self._system)
            ending = self._ending(judged)
            while not ending:
                ending = self._cycle()
            return ending
        finally:
            self._mid_cycle = False
            del self._observer  # it holds the caller's objects

    def current(self) -> NDArray:
        """The iterate of the latest step."""
        if not self._mid_cycle:
            return self.best
        self._method.iterate(self._x0, self._trial)
        return self._trial

    def deflation_vectors(self) -> tuple[int, Iterator[NDArray]]:
        with self._system.phase("Deflate"):
            return self.space.deflation_vectors(min(self.budget.keep, CARRIED), self._trial)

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
        """Outer steps from `_x0`, whose residual is in `_r`, up to an ending or a restart."""
        method, observer, watchdog = self._method, self._observer, self._watchdog
        method.open(self._r, self._norm)
        watchdog.open(self._norm, self.best_norm)
        while True:
            advance = method.step(self._tol)
            if advance.outcome is Outcome.NOT_FINITE:
                self._audit(self.space.hessenberg.residual)
                return Ending.NOT_FINITE
            self._iteration += 1
            self._mid_cycle = True
            norm = min(advance.residual, self._norm) if method.monotone else advance.residual
            stalled = watchdog.stalled(norm)
            broke = advance.outcome is not Outcome.GREW
            full = self.space.m == self.space.most
            claimed = norm <= self._tol

            # No ending and no restart is on the recurrence's word.
            audit = stalled or broke or full or claimed or self._audit_due(norm)
            if not audit and not observer.judge(self._iteration, norm):
                self._report(advance, norm, recomputed=False)
                continue
            true_norm = self._audit(advance.residual)
            if method.monotone and 1.01 * advance.residual < self.best_norm != true_norm:
                self._salvage()
                true_norm = math.inf
            self._mid_cycle = not method.monotone and self.best_norm < true_norm < math.inf
            norm = true_norm if self._mid_cycle else self.best_norm
            judged = observer.judge(self._iteration, norm)
            self._report(advance, norm, recomputed=True)
            if ending := self._ending(judged):
                return ending

            drifted = not true_norm <= 2 * advance.residual or (claimed and norm > self._tol)
            if norm <= self._tol:  # the user's test wants more than the tolerances say
                self._tol = 1e-3 * norm
            if stalled or broke or drifted:
                setback = watchdog.setback(self.best_norm, stalled)
                if watchdog.hopeless:
                    return Ending.STALLED
                if setback:
                    self._inner.retreat()
                if broke or drifted or full:
                    self._restart(true_norm, 0 if setback else self.budget.keep)
                    return None
            elif full:
                self._restart(true_norm, self.budget.keep)
                return None
            if self._reducer.save:
                self._save()

    def _audit_due(self, norm: float) -> bool:
        wished = self._reducer.stop or self._reducer.save
        return self._watchdog.audit_due(norm) or wished or self._iteration >= self._observer.max_it

    def _audit(self, expected: float) -> float:
        """Form the iterate, recompute its residual into `_r`, and keep it if it is the best."""
        with self._system.phase("Audit"):
            self._method.iterate(self._x0, self._trial)
            norm = self._recompute(self._trial)
        credible = norm <= self._tol or self._watchdog.credible(norm, expected, self.best_norm)
        if credible and norm < self.best_norm:
            self.best[:], self.best_norm = self._trial, norm
        return norm

    def _salvage(self) -> None:
        """The cycle's promised gain was false. Its earlier steps may still hold a true one."""
        count, best, hessenberg = 1, self.best_norm, self.space.hessenberg
        while self.best_norm == best and self.space.shorten(count) and hessenberg.residual < best:
            self._audit(hessenberg.residual)
            count *= 2

    def _recompute(self, x: NDArray | None) -> float:
        self._system.residual(x, self._r)
        return self._reducer.norm(self._r, x is None or bool(np.isfinite(x).all()))

    def _restart(self, true_norm: float, keep: int) -> None:
        if true_norm == self.best_norm or (not self._method.monotone and true_norm < math.inf):
            self._x0[:], self._norm = self._trial, true_norm
        else:
            self._x0[:], self._norm = self.best, self._recompute(self.best)
        with self._system.phase("Deflate"):
            self.space.deflate(keep)
        self._mid_cycle = False
        if self._reducer.save:
            self._save()

    def _save(self) -> None:
        self._observer.save()
        self._reducer.save = False

    def _ending(self, judged: bool) -> Ending | None:
        endings = (
            (self.best_norm == math.inf, Ending.NOT_FINITE),
            (judged, Ending.JUDGED),
            (self.best_norm == 0, Ending.EXACT),
            (self._reducer.stop, Ending.STOPPED),
            (self._iteration >= self._observer.max_it, Ending.MAX_IT),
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
            inner_residual=float(inner.residual),
            true_inner_residual=advance.misfit,
            ffom_residual=known(advance.ffom_residual),
            bound=known(advance.bound),
            recursive_bound=known(advance.recursive_bound),
        )
        self._norm = norm
        self._observer.report(self._iteration, norm, step)
