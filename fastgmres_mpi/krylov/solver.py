"""Runs an outer method to an honest end: when to audit, when to restart and when to stop."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from numpy.typing import NDArray

from ..machine.alike import log
from ..machine.reductions import Reducer
from .iterates import Iterates
from .method.arnoldi import Outcome
from .method.inner import GMRES, InnerSolver, SketchedGMRES
from .method.nested import NestedFGMRES
from .method.outer import METHODS, Advance
from .method.space import SearchSpace
from .method.strategy import Strategy
from .observer import Ending, Observer, Test
from .plain import PlainSteps
from .policy import budget
from .policy.adaptive import Adaptive
from .records import Step
from .rescue import VECTORS, Rescue
from .settings import Settings
from .system import Change, System
from .watchdog import Watchdog

# Directions carried to the next right-hand side or into a checkpoint.
CARRIED = 40
# For a new operator each costs a product, so one is kept for every so many of the last solve.
_PRODUCTS_FOR_ONE_CARRIED = 10
# A true residual this many times the recurrence's shows that A Z = V H no longer holds well enough.
_DRIFT = 2
# C3 needs a target. If the user's test wants more than the tolerances say, aim this much lower.
_FURTHER = 1e-3


class _Claim(NamedTuple):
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
        self._inner, strategy = self._make_inner()
        self._strategy = strategy
        for _ in range(settings.nest - 1):
            self._inner = NestedFGMRES(system, reducer, self.budget.nested, self._inner)
        self._method = METHODS[settings.outer](system, self.space, self._inner)
        self._iterates = Iterates(system, reducer, self.space, self._method)
        self.best = self._iterates.best
        self._mid_cycle = False
        self._plain: PlainSteps | None = None
        self._rescue: Rescue | None = None
        if (
            isinstance(strategy, Adaptive)
            and settings.basis == "auto"
            and settings.outer != "restarted"
        ):
            self._plain = PlainSteps(
                system, reducer, self.space, self._iterates, strategy, settings
            )
            if min(self.budget.inner_vectors, settings.kmax + 1) >= VECTORS:
                self._rescue = Rescue(system, reducer, self.space, strategy)
        self._products = 0
        """Of the last solve. Zero in a new workspace."""
        self._used = False

    @property
    def best_norm(self) -> float:
        return self._iterates.best_norm

    def _make_inner(self) -> tuple[InnerSolver, Strategy | None]:
        system, reducer, settings = self._system, self._reducer, self._settings
        vectors = self.budget.inner_vectors
        if settings.inner == "gmres":
            return GMRES(system, reducer, vectors - 1), None
        kind = Strategy if settings.basis == "arnoldi" else Adaptive
        strategy = kind(system, reducer, settings, vectors)
        return SketchedGMRES(strategy, reducer), strategy

    def solve(
        self,
        has_guess: bool,
        observer: Observer,
        change: Change,
        directions: Iterable[NDArray] | None = None,
    ) -> Ending:
        """`best` holds any guess, and then the answer, whose recomputed norm is `best_norm`."""
        self._began, self._iteration = time.perf_counter(), 0
        self._iterates.begin(has_guess)
        self._carry_over(change, directions)
        reference = self.reference if has_guess else None
        judged, self._tol = observer.begin(self.best_norm, reference)
        observer.report(0, self.best_norm, None)
        return self._run(observer, change, judged)

    def reference(self) -> float:
        """The norm of b's own residual, unless that is zero."""
        return self._iterates.reference() or self.best_norm

    def hand_over(self) -> Callable[["Solver"], None]:
        """Prepares a new solver to `go_on`, when this one and its memory are gone."""
        iterates, progress = self._iterates.hand_over(), (self._began, self._iteration, self._tol)

        def take_over(new: Solver) -> None:
            iterates(new._iterates)
            new._began, new._iteration, new._tol = progress

        return take_over

    def go_on(self, observer: Observer, change: Change, singular: bool) -> Ending:
        """The same solve from its best x. Only a right preconditioner may have changed."""
        self._iterates.wary = singular
        keep = self.budget.keep if self._iterates.restart(math.inf) else 0
        with self._system.phase("Deflate"):
            self.space.deflate(keep)
        return self._run(observer, change, False)

    def go_on_in_another_norm(self, observer: Observer, change: Change) -> Ending:
        """In that norm, zero may be the better start."""
        self._iterates.begin(True)
        if self.best_norm > self.reference():
            self._iterates.begin(False)
        self.space.deflate(0)
        return self._run(observer, change, observer.judge(max(self._iteration, 1), self.best_norm))

    def current(self) -> NDArray:
        """The iterate of the latest step."""
        return self._iterates.latest() if self._mid_cycle else self.best

    def deflation_vectors(self) -> tuple[int, Iterator[NDArray]]:
        count = min(self.budget.keep, CARRIED)
        with self._system.phase("Deflate"):
            return self.space.deflation_vectors(count, self._iterates.trial)

    def _run(self, observer: Observer, change: Change, judged: bool) -> Ending:
        change, self._used = change if self._used else Change.ALL, True
        self._inner.begin(change)
        if self._rescue:
            self._rescue.begin()
        if plain := self._plain:
            plain.begin(change, observer)
        self._observer, self._norm = observer, self.best_norm
        first, products = self.best_norm, self._system.products
        self._watchdog = Watchdog(self._norm, self._system)
        try:
            self._restless = observer.restless(self._system.products, self._norm, self._tol)
            ending = self._ending(judged)
            if ending is Ending.STOPPED and observer.owes_step() and not self._is_last():
                ending = None
            while not ending:
                ending = self._cycle()
            if ending is Ending.STALLED or (self._iterates.wary and ending is Ending.GAVE_WAY):
                self._shed(self._iterates.growth(self.best_norm))
            self._products = self._system.products - products
            if plain and 0 < self.best_norm < first:
                plain.end(self._products, log(first) - log(max(self.best_norm, self._tol)))
            return ending
        finally:
            self._mid_cycle = False
            del self._observer  # it holds the caller's objects

    def _carry_over(self, change: Change, directions: Iterable[NDArray] | None) -> None:
        space, keep = self.space, self.budget.keep
        if self._settings.recycle:
            affordable = self._products // _PRODUCTS_FOR_ONE_CARRIED if change else CARRIED
            with self._system.phase("Deflate"):
                space.deflate(min(keep, CARRIED, affordable))
        else:
            space.deflate(0)
        if directions is not None:
            space.adopt(directions, min(keep, CARRIED))
        elif change and space.m:
            space.adopt(space.Z[: space.m], space.m)

    def _cycle(self) -> Ending | None:
        """The paper's Algorithm 1, up to an ending or a restart. `outer` has the step itself."""
        self._method.open(self._iterates.r, self._iterates.x0_norm)  # v_1 = r_0 / beta
        self._watchdog.open(self._norm, self.best_norm)
        while True:  # for j = 1, ..., m
            advance = self._step()  # z_j, w = A z_j, column j of H, v_(j+1)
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

    def _step(self) -> Advance:
        plain, rescue = self._plain, self._rescue
        if self._iterates.wary and self._strategy:
            self._strategy.beware()
        if plain and plain.wanted(self._tol):
            return self._method.step_by(plain.run, self._tol)
        if plain and rescue and rescue.wanted(plain.stuck):
            return self._method.step_by(rescue.run, self._tol)
        return self._method.step(self._tol)

    def _claim(self, advance: Advance) -> _Claim:
        # An audit may have reported less than the recurrence now says, and FGMRES never rises.
        norm = min(advance.residual, self._norm) if self._method.monotone else advance.residual
        return _Claim(
            norm,
            converged=norm <= self._tol,
            stalled=self._watchdog.stalled(norm),
            broke_down=advance.outcome is not Outcome.GREW,
            full=self.space.m == self.space.most or bool(self._plain and self._plain.full),
        )

    def _needs_audit(self, claim: _Claim) -> bool:
        """Before anything that uses x, and now and then as a check on the recurrence."""
        if claim.converged or claim.stalled or claim.broke_down or claim.full:
            return True
        wished = self._reducer.stop or self._reducer.save or self._restless
        return self._watchdog.audit_due(claim.norm) or wished or self._is_last()

    def _is_last(self) -> bool:
        return self._iteration >= self._observer.max_it

    def _audit(self, advance: Advance) -> tuple[float, float]:
        """The step's true residual norm, infinite if it was undone; and the norm to report."""
        iterates = self._iterates
        if self._observer.test is Test.COUNT_WITHOUT_NORMS and self._is_last():
            self._mid_cycle = False
            return iterates.trust(advance.residual), advance.residual
        true_norm = iterates.audit(advance.residual, self._tol, self._watchdog)
        belied = self._tol < true_norm and not true_norm <= _DRIFT * advance.residual
        growth = iterates.growth(min(true_norm, self.best_norm)) if belied else None
        if growth is not None or iterates.gain_was_false(advance.residual, true_norm):
            iterates.salvage(self._tol, self._watchdog)
            self._shed(growth)
            true_norm = math.inf
        self._mid_cycle = iterates.stands(true_norm) and true_norm > self.best_norm
        return true_norm, true_norm if self._mid_cycle else self.best_norm

    def _shed(self, growth: NDArray | None) -> None:
        if growth is not None:
            self._iterates.shed(growth, self._tol, self._watchdog)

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
        iterates, keep = self._iterates, self.budget.keep
        went_on = iterates.restart(true_norm)
        self._norm = iterates.x0_norm if went_on else self.best_norm
        if self._plain and self._plain.full:
            keep = budget.kept(self.space.m)
        with self._system.phase("Deflate"):
            self.space.deflate(keep if went_on and not setback else 0)
        self._mid_cycle = False
        self._save_if_asked()

    def _save_if_asked(self) -> None:
        if self._reducer.save:
            self._observer.save()
            self._reducer.save = False

    def _ending(self, judged: bool) -> Ending | None:
        if judged and self.best_norm < math.inf:
            return Ending.JUDGED
        endings = (
            (self.best_norm == math.inf, Ending.NOT_FINITE),
            (self.best_norm == 0, Ending.EXACT),
            (self._reducer.stop, Ending.STOPPED),
            (self._is_last(), Ending.MAX_IT),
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
