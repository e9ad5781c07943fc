"""Chooses a preconditioner, and switches when another would finish sooner.

It is the ski-rental problem, within a solve and over a sequence of them. The cheapest candidate
runs, and its progress corrects its cost.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

from numpy.typing import NDArray
from petsc4py import PETSc

from ..krylov.progress import HOPELESS
from ..krylov.records import Diagnosis, Ending
from ..machine.collectives import minimum
from ..notes import Cause, Note
from ..precond.base import Preconditioner, Unfit
from ..precond.direct.base import Factorisation
from .candidates import Candidate, iterative
from .sequence import Sequence
from .structure import Structure, Values

# A Krylov solve speeds up as it goes. So a candidate is left only once it has cost this share of
# the next one's estimate, or half of that if it stands still, and has run this many times as long
# as on its last turn.
_DUE, _LONGER = 0.3, 2
# A solve that stands still is taken to need this many times its products so far.
_FORESIGHT = 1e6
# The choice for an earlier pattern is made again, unless it seems to cost this many times another.
_HABIT = 3
# A factorisation of fewer seconds than this is begun whatever the time limit.
_TRIFLING = 0.02
# In telling whether a solve was slow, so many of a one-level method count as one cycle.
_PRODUCTS_FOR_A_CYCLE = 5


def work_left(spent: int, to_go: float) -> float:
    """Return the products that a candidate is charged with, for the rest of its solve."""
    due = spent / _DUE
    return min(to_go, 2 * due if to_go > HOPELESS * due else due)


class Selector(Preconditioner):
    """Its one child is the current choice. A solve may switch as long as P is as it was set up."""

    title = "auto"

    def __init__(self, only_direct: bool = False) -> None:
        self._only_direct = only_direct
        self.current: Candidate | None = None
        self.notes: list[Note] = []
        self.resumed = self.earlier = ""
        """The name of a checkpoint's choice, to begin with; and that for the last pattern."""
        self.prefix: str | None = None
        self.announce: Callable[[str], AbstractContextManager] = nullcontext
        """Entered around a set-up that may be long, with its title."""
        self.seconds_left: Callable[[], float] = lambda: math.inf
        self.sequence = Sequence()
        self._open: list[Candidate] = []
        self._structure: Structure | None = None
        self.singular = self.owes_step = self._bypassed = self._transposed = False
        self._cycles, self._finite = 0.0, True

    def set_up(self, P: PETSc.Mat) -> None:
        from .direct import direct  # SciPy is slow to load, and Multilevel does without it

        self._P, self._state, A = P, P.stateGet(), Structure(P, self.unknowns)
        self._open = [] if self._only_direct else iterative(A, self.prefix)
        self._open += direct(A, self.prefix)
        self.notes, self.singular, self._finite, self._out_of_time = [], False, A.finite, False
        self._values, self._structure = A.values, A
        self._turns: dict[Candidate, int] = {}
        self._steps: dict[tuple[Candidate, bool], float] = {}
        """What a solve has taken or would have, with each candidate in each direction."""
        self._stalled: list[tuple[Candidate, bool]] = []
        if not A.readable:
            self.notes.append(Note(Cause.UNREADABLE, (P.getType(),)))
        for candidate in self._open:
            if candidate.name in (self.resumed, self.earlier):
                candidate.reason = Cause.EARLIER_CHOICE
                candidate.penalty /= _HABIT
        self._choose(self.sequence.known)
        self.resumed = self.earlier = ""

    def refresh(self, P: PETSc.Mat) -> None:
        """It keeps its choice, unless the last values may have misled it."""
        current, stale = self.current, self.stale
        if not (current and current in self._open and self._finite and not self.singular):
            return self._start_over(P)
        self._P, self._state = P, P.stateGet()
        for other in self._open:
            if other is not current:
                other.preconditioner.free()
        values = self._values and Values(P)
        change = values.change_from(self._values) if values and self._values else math.inf
        if stale or self._only_direct or not self.sequence.keeps(current, change):
            self._refresh(values)

    def begin_solve(self) -> None:
        if self.current not in self._open and self._may_read:
            self._start_over(self._P)
        self._turns, self._cycles = {}, 0.0
        super().begin_solve()

    def plan(self, transposed: bool, make_room: Callable[[], None]) -> None:
        """fastGMRES is about to solve. Switch if that pays over the solves that are expected."""
        self._transposed, solves = transposed, self.sequence.expected
        if self.sequence.solves and self.may_switch:
            for other, direction in self._stalled:
                if direction != transposed and other not in self._open and not self.singular:
                    self._open.append(other)
            before = self.current
            if self._choose(solves, make_room) and self.current and self.current is not before:
                self._note(self.current, Note(Cause.MANY_SOLVES))

    def end_solve(self, steps: int, settled: bool, may_recycle: bool) -> None:
        """`steps` are those with the current choice. A solve is `settled` if it ran its course."""
        if not (settled and (current := self.current)):
            return self.sequence.give_up_lagging()
        key, whole = (current, self._transposed), not self._turns
        if whole and not self.sequence.lags:
            self._steps[key] = (self._steps.get(key, steps) + steps) / 2
        self.sequence.end_solve(current, steps, may_recycle and whole)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.children[0].apply(x, y) if self.current and not self._bypassed else x.copy(y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.children[0].apply_transpose(x, y) if self.current and not self._bypassed else x.copy(y)

    def free(self) -> None:
        self.earlier = self.current.name if self.current else self.earlier
        for candidate in self._open:
            candidate.preconditioner.free()
        self._release()
        self._open, self._steps, self._stalled, self._P = [], {}, [], PETSc.Mat()
        self.sequence, self._structure = Sequence(self.sequence.known), None

    def describe(self) -> list[str]:
        return [str(note) for note in self.remarks]

    @property
    def remarks(self) -> list[Note]:
        """The notes on its choice, and whether that was kept from earlier values."""
        kept = [M.title for M in self.children if self.sequence.lags]
        notes = self.notes if self._finite else [Note(Cause.MATRIX_NOT_FINITE)]
        return [*notes, *(Note(Cause.LAGGED, subject=title) for title in kept)]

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
        return any(child.exact for child in self.children) and not self.sequence.lags

    @property
    def cycles(self) -> float:
        """A one-level method's products count too, and a candidate that was left counts in full."""
        return max(super().cycles, self._cycles)

    @property
    def petsc_pc(self) -> PETSc.PC | None:
        return self.children[0].petsc_pc if self.children else None

    @property
    def failure(self) -> Ending | None:
        if self.current:
            return None
        return Ending.STOPPED if self._out_of_time else Ending.NO_PRECONDITIONER

    @property
    def structure(self) -> Structure | None:
        """That of P, as long as P may be read."""
        return self._structure if self._structure and self._may_read else None

    @property
    def may_switch(self) -> bool:
        return self.current in self._open and self._may_read

    def is_slow(self, spent: int, to_go: float) -> bool:
        current, solves = self.current, self.sequence.known
        assert current
        self._cycles = max(self._cycles, current.one_level * spent / _PRODUCTS_FOR_A_CYCLE)
        if self.sequence.lags:
            return self.sequence.lags_too_far(current, spent)
        if spent < max(current.trial, _LONGER * self._turns.get(current, 0)):
            return False
        others = (c for c in self._open if c is not current)
        rivals = (self._cost(c, solves) * self._penalty(c, spent, to_go) for c in others)
        return self._cost_of_staying(spent, work_left(spent, to_go)) > min(rivals, default=math.inf)

    def switch(
        self, diagnosis: Diagnosis, spent: int, to_go: float, make_room: Callable[[], None]
    ) -> bool:
        """Return whether a preconditioner has been set up anew."""
        current = self.current
        assert current
        if self.sequence.lags:
            self.sequence.give_up_lagging()
            self._refresh(Values(self._P))
            return True
        staying = None
        if diagnosis.hopeless or diagnosis.ending:
            cause = Cause.NOT_FINITE if diagnosis.ending else Cause.STAGNATED
            self._close(current, Note(cause), was_set_up=True)
            if not current.preconditioner.exact:  # it may yet serve the other direction
                self._stalled.append((current, self._transposed))
            to_go = math.inf
        else:
            to_go = _FORESIGHT * spent if diagnosis.unstable else min(to_go, _FORESIGHT * spent)
            for other in self._open:
                other.penalty *= self._penalty(other, spent, to_go)
            # A rival's estimate may be refined upwards. The next in line must then be due as well.
            left = to_go if diagnosis.unstable else work_left(spent, to_go)
            staying, current.reason = self._cost_of_staying(spent, left), Cause.FASTEST
            self._note(current, Note(Cause.UNSTABLE if diagnosis.unstable else Cause.SLOW))
        self._turns[current] = spent
        switched = self._choose(self.sequence.known, make_room, staying)
        if self.current is not current:
            self._steps[current, self._transposed], current.penalty = spent + to_go, 1
            if not (current.one_level or current.preconditioner.exact):
                self._cycles = max(self._cycles, spent + to_go)
        if self.singular and self.current not in self._open:
            self.note_singular()
        return switched

    def factors_are_singular(self) -> bool:
        """Return whether the current choice, a factorisation, shows that A is singular."""
        assert self.current
        return self.current.shows_singular(self._P)

    def null_vector(self, transposed: bool) -> NDArray | None:
        """Return one of A or of its transpose, if the current choice is factors that show one."""
        factors = self.children[0]
        return (
            factors.null_vector(self._P, transposed) if isinstance(factors, Factorisation) else None
        )

    def note_singular(self) -> None:
        self.notes = [
            *(n for n in self.notes if n.cause is not Cause.SINGULAR),
            Note(Cause.SINGULAR),
        ]

    @property
    def _may_read(self) -> bool:
        """With KSPSetReusePreconditioner, P may have changed since the set-up."""
        return self._P.stateGet() == self._state

    def _start_over(self, P: PETSc.Mat) -> None:
        self.free()
        self.earlier = ""
        if self.unknowns:
            self.unknowns.forget()
        self.set_up(P)

    def _refresh(self, values: Values | None) -> None:
        assert self.current
        M, self._values = self.current.preconditioner, values
        self.sequence.restart()
        with suppress(Unfit), self.announce(M.title):
            return M.refresh(self._P)
        self._start_over(self._P)

    def _cost(self, candidate: Candidate, solves: int) -> float:
        steps = self._steps.get((candidate, self._transposed), candidate.steps)
        solving = self.sequence.cost(candidate, steps, solves)
        if candidate is self.current:
            return solving
        return candidate.penalty * (candidate.preparation + solving)

    def _cost_of_staying(self, spent: int, left: float) -> float:
        assert self.current
        return self.current.step_cost * (left + (self.sequence.known - 1) * (spent + left))

    def _choose(
        self, solves: int, make_room: Callable[[], None] | None = None, staying: float | None = None
    ) -> bool:
        """Set up the cheapest candidate. Returns False if that is the current one, or none is."""

        def rank(candidate: Candidate) -> tuple[bool, float]:
            stays = staying if candidate is self.current else None
            return candidate.name != self.resumed, stays or self._cost(candidate, solves)

        while self._open:
            kept = (best := min(self._open, key=rank)) is self.current
            try:
                if not (kept or self._try(best, make_room)):
                    continue
            except Unfit as unfit:
                self._close(best, unfit.note, was_set_up=False)
                continue
            if staying or not kept:
                self._note(best, Note(best.reason))
            return not kept
        return False

    def _try(self, candidate: Candidate, make_room: Callable[[], None] | None) -> bool:
        """Set it up, unless it could refine its estimate. Returns whether it was set up."""
        M = candidate.preconditioner
        # Nothing can interrupt a factorisation.
        if long := M.exact and candidate.set_up_cost > _TRIFLING:
            left = minimum(self._P.getComm().tompi4py(), self.seconds_left())
            if candidate.set_up_cost > left:
                self._out_of_time = True
                raise Unfit(Cause.NO_TIME if left > -math.inf else Cause.STOPPING)
        with self.announce(M.title):
            if candidate.refine_estimate(self._P):
                return False
            if make_room:
                make_room()
            if self.sequence.lags:
                self._values = Values(self._P)
            self._release()
            M.set_up(self._P)
        self.current, self.children, self.owes_step = candidate, [M], long
        M.set_usage(self.usage)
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
        tried = {*self._turns, *(c for c, _ in self._steps if c is not self.current)}
        untried = (
            other.one_level and other is not self.current and not {other, self.current} & tried
        )
        return self.current.penalty_on_one_level(spent, to_go) if untried else 1

    def _release(self) -> None:
        super().free()
        self.current, self.children = None, ()
        self.sequence.restart()
