"""Holds the preconditioner that `auto` has chosen, and replaces it when the policy says so."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from petsc4py import PETSc

from ..facts.record import Facts
from ..krylov.records import Diagnosis, Ending
from ..notes import Cause, Note
from ..precond.base import Preconditioner, Recipe, ScaledPC, Unfit
from ..precond.direct.base import Factorisation
from . import policy
from .estimates import Kind
from .executor import Caller, Executor, is_long_factorisation
from .history import Candidate, Progress
from .policy import Verb
from .pool import Pool
from .sequence import Sequence
from .settings import Settings
from .trials import Log, Outcome
from .values import Values

# In telling whether a solve was slow, so many of a one-level method count as one cycle.
_PRODUCTS_FOR_A_CYCLE = 5


class Runner(Preconditioner):
    """Its one child is the current choice. A solve may switch as long as P is as it was set up."""

    title = "auto"

    def __init__(self, settings: Settings | None = None) -> None:
        self._settings = settings or Settings()
        self._caller = Caller()
        self._sequence = Sequence()
        self._pool: Pool | None = None
        self._ahead: Pool | None = None
        """The one from `would_factor`."""
        self._earlier = ""
        """The name of the choice for the last pattern."""
        self._values: Values | None = None
        self._cycles = 0.0
        self._is_finite = True
        self._is_bypassed = False
        self._is_unapplied = False
        self.serves_fastgmres = False
        """Whether that KSP has been set up with it."""
        self.has_other_matrix = False
        """Whether P is not the operator, and its owner could give it the operator instead."""

    # What its owner tells it.

    def configure(self, settings: Settings) -> None:
        """They hold from the next set-up on."""
        self._settings = settings.checked()

    def expect(self, caller: Caller) -> None:
        self._caller = caller
        self._sequence.known = caller.solves
        self._is_unapplied = False

    def forget_choice(self) -> None:
        self._earlier = ""

    def would_factor(self, facts: Facts) -> bool:
        """Choose before the first set-up, which goes on from here if it gets the same matrix."""
        self._begin(facts)
        candidate = self._executor.decide().candidate
        self._ahead, self._pool = self._pool, None
        return bool(candidate and candidate.estimate.kind is Kind.FACTORISATION)

    def serve_other_ksp(self) -> None:
        """A method may have been chosen only because fastGMRES could leave it."""
        pool, first = self._pool, self._current
        if not (pool and first and self.may_switch) or pool.history.is_for_other_ksp:
            return
        pool.history.turn_to_other_ksp()
        if first.is_open and first.estimate.kind is not Kind.ONE_LEVEL:
            return
        pool.history.current = None
        best = self._executor.decide().candidate
        pool.history.current = first
        if best is not first:
            pool.tell(first, Outcome.LEFT, Note(Cause.UNSURE))
            self._release()
            self._follow_policy()

    # As a preconditioner.

    def set_up(self, P: PETSc.Mat) -> None:
        ahead, self._ahead = self._ahead, None
        if ahead and ahead.facts.P == P:
            self._begin(ahead.facts, ahead)
        else:
            if ahead:
                ahead.free_all()
            self._begin(self.facts or Facts(P))
        assert self._pool and self.facts
        may_lag = self.facts.readable and not (self._settings.recipe or self._settings.only_direct)
        self._values = Values(P) if may_lag else None
        self._follow_policy()
        self._pool.history.resumed = self._earlier = ""
        self._caller = self._caller._replace(resumed="")

    def refresh(self, P: PETSc.Mat) -> None:
        """It keeps its choice, unless the last values may have misled it."""
        current, stale = self._current, self.stale
        if not (self._pool and current and current.is_open and self._is_finite) or self.singular:
            return self._start_over(P)
        self._P, self._state = P, P.stateGet()
        for rival in self._pool.history.rivals:
            self._pool.free(rival)
        values = Values(P) if self._values else None
        if values and self._values and not stale:
            self._sequence.take_new_values(current.estimate, values.change_from(self._values))
        if stale or not self._sequence.lags:
            self._refresh(values)

    def begin_solve(self) -> None:
        if not (self._current and self._current.is_open) and self._may_read:
            self._start_over(self._P)
        assert self._pool
        self._pool.history.begin_solve()
        self._cycles = 0.0
        super().begin_solve()

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solve(x, y, transposed=False)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.solve(x, y, transposed=True)

    def solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        if self.children and not self._is_bypassed:
            self.children[0].solve(x, y, transposed)
        else:
            x.copy(y)

    def recipe(self) -> Recipe | None:
        return self.children[0].recipe() if self.children else self._settings.recipe

    def free(self) -> None:
        self._earlier = self.choice or self._earlier
        if self._pool:
            self._pool.free_all()
        self._pool = None
        self.children = ()
        self._P = PETSc.Mat()
        self._sequence = Sequence(self._sequence.known)

    def describe(self) -> list[str]:
        return [str(note) for note in self.notes]

    @property
    def is_inverse(self) -> bool:
        return self.factors is not None and not self._sequence.lags

    @property
    def cycles(self) -> float:
        """A one-level method's products count too, and a candidate that was left counts in full."""
        return max(super().cycles, self._cycles)

    @property
    def petsc_pc(self) -> PETSc.PC | None:
        return self.children[0].petsc_pc if self.children else None

    @property
    def scaled_pc(self) -> ScaledPC | None:
        return self.children[0].scaled_pc if self.children else None

    # For fastGMRES.

    def plan(self, transposed: bool, make_room: Callable[[], None]) -> None:
        """It is about to solve. Switch if that pays over the solves that are expected."""
        if not self._pool:
            return
        before = self._current
        self._pool.history.transposed = transposed
        if before and self._sequence.solves and self.may_switch:
            self._pool.history.turn_to(transposed)
            if self._follow_policy(make_room) and self._current:
                self._pool.tell(self._current, Outcome.CHOSEN, Note(Cause.MANY_SOLVES))
                self._pool[before].trial.outcome = Outcome.LEFT
                self._pool[before].trial.note = Note(Cause.OVERTAKEN)

    def keeps_choice(self, transposed: bool) -> bool:
        """Return whether `plan` would leave the current choice as it is."""
        if not (self._pool and self.may_switch):
            return True
        self._pool.history.begin_solve()
        self._pool.history.turn_to(transposed)
        return policy.next_action(self._pool.history).verb is Verb.GO_ON

    def is_slow(self, spent: int, to_go: float) -> bool:
        assert self._pool and self._current
        if self._current.estimate.kind is Kind.ONE_LEVEL:
            self._cycles = max(self._cycles, spent / _PRODUCTS_FOR_A_CYCLE)
        history, progress = self._pool.history, Progress(spent, to_go)
        if self.has_other_matrix and policy.is_too_long_with_p(history, progress):
            return True
        return policy.is_slow(history, progress)

    def wants_operator(self, diagnosis: Diagnosis, spent: int, to_go: float) -> bool:
        """Return whether its owner should set it up on the operator, in place of a `switch`."""
        assert self._pool
        if not self.has_other_matrix:
            return False
        has_failed = bool(diagnosis.hopeless or diagnosis.ending)
        return has_failed or policy.blames_matrix(self._pool.history, Progress(spent, to_go))

    def switch(
        self, diagnosis: Diagnosis, spent: int, to_go: float, make_room: Callable[[], None]
    ) -> bool:
        """Return whether a preconditioner has been set up anew."""
        if self._sequence.lags:
            self._sequence.give_up_lagging()
            self._refresh(Values(self._P))
            return True
        pool, current = self._pool, self._current
        assert pool and current
        progress = pool.note_setback(diagnosis, Progress(spent, to_go, diagnosis.unstable), self._P)
        switched = self._follow_policy(make_room, progress or Progress(spent, math.inf))
        if self._current is not current:
            steps = policy.steps_of_a_solve(progress) if progress else math.inf
            pool.history.leave(current, steps)
            if current.estimate.kind is Kind.MULTILEVEL:
                self._cycles = max(self._cycles, steps)
        if self.singular and not self.may_switch:
            self.note_singular()
        return switched

    def count(self, products: int) -> None:
        """The current choice has been given so many more."""
        if self._pool and self._current:
            self._pool[self._current].trial.products += products

    def end_solve(self, steps: int, settled: bool, may_recycle: bool) -> None:
        """`steps` are those with the current choice. A solve is `settled` if it ran its course."""
        if settled and self._pool and self._current:
            self._pool.history.end_solve(steps, may_recycle)
        else:
            self._sequence.give_up_lagging()

    def note_singular(self) -> None:
        self.remark(Note(Cause.SINGULAR))

    def remark(self, note: Note) -> None:
        assert self._pool
        self._pool.log.remark(note)

    @contextmanager
    def bypassed(self) -> Iterator[None]:
        """Inside the block it is the identity."""
        self._is_bypassed = True
        try:
            yield
        finally:
            self._is_bypassed = False

    @property
    def may_switch(self) -> bool:
        """A recipe has no rival. Only the failure of its factors still says something of A."""
        current = self._current
        has_a_say = not self._settings.recipe or self.factors is not None
        return bool(current and current.is_open and has_a_say and self._may_read)

    @property
    def singular(self) -> bool:
        return bool(self._pool and self._pool.history.is_singular)

    @property
    def is_unapplied(self) -> bool:
        return self._is_unapplied

    @property
    def failure(self) -> Ending | None:
        if self.children:
            return None
        is_out_of_time = self._pool and self._pool.is_out_of_time
        return Ending.STOPPED if is_out_of_time else Ending.NO_PRECONDITIONER

    @property
    def recycles(self) -> bool:
        return self._sequence.recycles

    @property
    def factors(self) -> Factorisation | None:
        """The current choice, if it is a factorisation."""
        return next((M for M in self.children if isinstance(M, Factorisation)), None)

    @property
    def has_constant_null_space(self) -> bool:
        return bool(
            self._pool and self.facts and self._may_read and self.facts.has_constant_null_space
        )

    # For the user.

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def choice(self) -> str:
        """As `--pc` spells it. It is empty if nothing could be set up."""
        return self._current.name if self._current else ""

    @property
    def notes(self) -> list[Note]:
        """Those on its choice, and whether that was kept from earlier values."""
        if not self._pool:
            return []
        notes = self._pool.log.notes if self._is_finite else [Note(Cause.MATRIX_NOT_FINITE)]
        return [*notes, *self._lagging]

    def take_news(self) -> list[Note]:
        """Return the notes that are new since the last call."""
        return [*self._pool.log.take_news(), *self._lagging] if self._pool else []

    @property
    def trials(self) -> list[dict[str, Any]]:
        return self.deferred_trials()()

    def deferred_trials(self) -> "partial[list[dict[str, Any]]]":
        """Return a function that lists them as they are now."""
        return (self._pool.log if self._pool else Log()).deferred()

    @property
    def _lagging(self) -> list[Note]:
        return [Note(Cause.LAGGED, subject=M.title) for M in self.children if self._sequence.lags]

    @property
    def _current(self) -> Candidate | None:
        return self._pool.history.current if self._pool else None

    @property
    def _executor(self) -> Executor:
        assert self._pool
        return Executor(self._pool, self._P, self._caller)

    @property
    def _may_read(self) -> bool:
        """With KSPSetReusePreconditioner, P may have changed since the set-up."""
        return self._P.stateGet() == self._state

    def _begin(self, facts: Facts, pool: Pool | None = None) -> None:
        self.facts = facts
        self._P, self._state = facts.P, facts.P.stateGet()
        self._is_finite = facts.finite
        resumed = self._caller.resumed
        if pool:
            self._sequence = pool.history.sequence
        else:
            pool = Pool(facts, self._settings, self._sequence, (resumed, self._earlier))
        pool.history.resumed = resumed
        self._pool = pool

    def _start_over(self, P: PETSc.Mat) -> None:
        self.free()
        self.forget_choice()
        if self.facts:
            self.facts.forget()
        self.set_up(P)

    def _refresh(self, values: Values | None) -> None:
        (M,) = self.children
        self._values = values
        self._sequence.restart()
        with suppress(Unfit), self._caller.announce(M.title):
            return M.refresh(self._P)
        self._start_over(self._P)

    def _follow_policy(
        self, make_room: Callable[[], None] | None = None, progress: Progress | None = None
    ) -> bool:
        """Return whether a candidate has been set up."""
        executor = self._executor
        pool = executor.pool
        while True:
            verb, candidate = executor.decide(progress)
            if not candidate:
                return False
            if verb is Verb.SET_UP:
                executor.attempt(candidate, partial(self._take_up, candidate, make_room, progress))
            if pool.history.current is candidate:
                if progress or verb is Verb.SET_UP:
                    pool.tell(candidate, Outcome.CHOSEN, Note(pool[candidate].proposal.reason))
                return verb is Verb.SET_UP

    def _take_up(
        self, candidate: Candidate, make_room: Callable[[], None] | None, progress: Progress | None
    ) -> None:
        pool = self._pool
        assert pool
        M = pool[candidate].proposal.preconditioner
        if make_room:
            make_room()
        pool.history.begin_turn(candidate, progress)
        self._release()
        M.facts = self.facts
        M.set_up(self._P)
        M.set_usage(self.usage)
        pool.note_set_up(candidate)
        self.children = [M]
        self._is_unapplied = is_long_factorisation(candidate)

    def _release(self) -> None:
        assert self._pool
        if self._sequence.lags:
            self._values = Values(self._P)
        if self._current:
            self._pool.free(self._current)
        self._pool.history.current = None
        self.children = ()
        self._sequence.restart()
