"""Chooses a preconditioner, and switches when another would finish sooner.

It is the ski-rental problem. The cheapest candidate runs, and its progress corrects its cost.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from petsc4py import PETSc

from ..krylov.records import Diagnosis, Ending
from ..machine.collectives import minimum
from ..notes import Cause, Note
from ..precond.base import Preconditioner, Unfit
from .candidates import Candidate, iterative
from .structure import Structure

# A Krylov solve speeds up as it goes. So a candidate is left only once it has cost this share of
# the next one's estimate, and has run this many times as long as on its last turn.
_DUE, _LONGER = 0.3, 2
# A solve that stands still is taken to need this many times its products so far.
_FORESIGHT = 1e6
# A factorisation of fewer seconds than this is begun whatever the time limit.
_TRIFLING = 0.02


def should_switch(spent: int, to_go: float, trial: int, last_turn: int, rival: float) -> bool:
    """All are counted in products of the current candidate. `rival` is the next one's cost."""
    return spent >= max(trial, _LONGER * last_turn) and min(to_go, spent / _DUE) > rival


class Selector(Preconditioner):
    """Its one child is the current choice. A solve may switch as long as P is as it was set up."""

    title = "auto"

    def __init__(self, only_direct: bool = False) -> None:
        self._only_direct = only_direct
        self.current: Candidate | None = None
        self.notes: list[Note] = []
        self.preferred = ""
        """The name of an earlier choice, to begin with."""
        self.prefix: str | None = None
        self.announce: Callable[[str], AbstractContextManager] = nullcontext
        """Entered around a set-up that may be long, with its title."""
        self.seconds_left: Callable[[], float] = lambda: math.inf
        self._open: list[Candidate] = []
        self.singular = self.owes_step = self._bypassed = False

    def set_up(self, P: PETSc.Mat) -> None:
        from .direct import direct  # SciPy is slow to load, and Multilevel does without it

        self._P, self._state, A = P, P.stateGet(), Structure(P)
        self._open = ([] if self._only_direct else iterative(A, self.prefix)) + direct(A)
        self.notes, self.singular, self._finite, self._out_of_time = [], False, A.finite, False
        self._turns: dict[Candidate, int] = {}
        for candidate in self._open:
            if candidate.name == self.preferred:
                candidate.reason = Cause.EARLIER_CHOICE
        self._choose(lambda: None)
        self.preferred = ""

    def refresh(self, P: PETSc.Mat) -> None:
        """It keeps its choice, unless the last values may have misled it."""
        if (current := self.current) in self._open and self._finite and not self.singular:
            self._state = P.stateGet()
            for other in self._open:
                if other is not current:
                    other.preconditioner.free()
            try:
                with self.announce(current.preconditioner.title):
                    return current.preconditioner.refresh(P)
            except Unfit:
                pass
        self._start_over(P)

    def begin_solve(self) -> None:
        if self.current not in self._open and self._may_read:
            self._start_over(self._P)
        self._turns = {}
        super().begin_solve()

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.children[0].apply(x, y) if self.current and not self._bypassed else x.copy(y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.children[0].apply_transpose(x, y) if self.current and not self._bypassed else x.copy(y)

    def free(self) -> None:
        self.preferred = self.current.name if self.current else self.preferred
        for candidate in self._open:
            candidate.preconditioner.free()
        self._release()
        self._open, self._P = [], PETSc.Mat()

    def describe(self) -> list[str]:
        return [str(note) for note in self.notes]

    @contextmanager
    def bypassed(self) -> Iterator[None]:
        """Inside the block it is the identity."""
        self._bypassed = True
        try:
            yield
        finally:
            self._bypassed = False

    @property
    def exact(self) -> bool:
        return any(child.exact for child in self.children)

    @property
    def petsc_pc(self) -> PETSc.PC | None:
        return self.children[0].petsc_pc if self.children else None

    @property
    def failure(self) -> Ending | None:
        if self.current:
            return None
        return Ending.STOPPED if self._out_of_time else Ending.NO_PRECONDITIONER

    @property
    def may_switch(self) -> bool:
        return self.current in self._open and self._may_read

    def is_slow(self, spent: int, to_go: float) -> bool:
        current = self.current
        assert current
        costs = (c.cost * self._penalty(c, spent, to_go) for c in self._open if c is not current)
        rival = min(costs, default=math.inf) / current.step_cost
        return should_switch(spent, to_go, current.trial, self._turns.get(current, 0), rival)

    def switch(
        self, diagnosis: Diagnosis, spent: int, to_go: float, make_room: Callable[[], None]
    ) -> bool:
        """Return whether a preconditioner has been set up anew."""
        current = self.current
        assert current
        if diagnosis.hopeless or diagnosis.ending:
            cause = Cause.NOT_FINITE if diagnosis.ending else Cause.STAGNATED
            self._close(current, Note(cause), was_set_up=True)
        else:
            to_go = _FORESIGHT * spent if diagnosis.unstable else min(to_go, _FORESIGHT * spent)
            for other in self._open:
                other.cost *= self._penalty(other, spent, to_go)
            self._turns[current] = spent
            # A rival's estimate may be refined upwards. The next in line must then be due as well.
            due = to_go if diagnosis.unstable else min(to_go, spent / _DUE)
            current.cost, current.reason = due * current.step_cost, Cause.FASTEST
            self._note(current, Note(Cause.UNSTABLE if diagnosis.unstable else Cause.SLOW))
        switched = self._choose(make_room)
        if self.current is not current:
            current.cost = to_go * current.step_cost + current.set_up_cost
        if self.singular and self.current not in self._open:
            self.notes.append(Note(Cause.SINGULAR))
        return switched

    @property
    def _may_read(self) -> bool:
        """With KSPSetReusePreconditioner, P may have changed since the set-up."""
        return self._P.stateGet() == self._state

    def _start_over(self, P: PETSc.Mat) -> None:
        preferred = self.preferred
        self.free()
        self.preferred = preferred
        self.set_up(P)

    def _choose(self, make_room: Callable[[], None]) -> bool:
        """Set up the cheapest candidate. Returns False if that is the current one, or none is."""
        while self._open:
            best = min(self._open, key=lambda c: (c.name != self.preferred, c.cost))
            kept = best is self.current
            try:
                if not (kept or self._try(best, make_room)):
                    continue
            except Unfit as unfit:
                self._close(best, unfit.note, was_set_up=False)
                continue
            self._note(best, Note(best.reason))
            return not kept
        return False

    def _try(self, candidate: Candidate, make_room: Callable[[], None]) -> bool:
        """Set it up, unless it could refine its estimate. Returns whether it was set up."""
        M = candidate.preconditioner
        # Nothing can interrupt a factorisation.
        if long := M.exact and candidate.set_up_cost > _TRIFLING:
            left = minimum(self._P.getComm().tompi4py(), self.seconds_left())
            if candidate.set_up_cost > left:
                self._out_of_time = True
                raise Unfit(Cause.NO_TIME)
        with self.announce(M.title):
            if candidate.refine_estimate(self._P):
                return False
            make_room()
            self._release()
            M.set_up(self._P)
        self.current, self.children, self.owes_step = candidate, [M], long
        return True

    def _close(self, candidate: Candidate, note: Note, was_set_up: bool) -> None:
        self._note(candidate, note)
        self._open.remove(candidate)
        if candidate.shows_singular(self._P if was_set_up else None):
            self.singular, before = True, self._open
            self._open = [other for other in before if other.second_guesses(candidate)]
            for other in before:
                if other not in self._open and other is not self.current:
                    other.preconditioner.free()
        elif fallback := candidate.fallback(note.cause, was_set_up):
            self._open.append(fallback)
        if not was_set_up:
            candidate.preconditioner.free()

    def _note(self, candidate: Candidate, note: Note) -> None:
        title = candidate.preconditioner.title
        self.notes = [*(n for n in self.notes if n.subject != title), note._replace(subject=title)]

    def _penalty(self, other: Candidate, spent: int, to_go: float) -> float:
        """Return what the current candidate's first turn says of an untried one."""
        assert self.current
        untried = other.one_level and not {other, self.current} & self._turns.keys()
        return self.current.penalty_on_one_level(spent, to_go) if untried else 1

    def _release(self) -> None:
        super().free()
        self.current, self.children = None, ()
