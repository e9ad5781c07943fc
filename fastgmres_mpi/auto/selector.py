"""Chooses a preconditioner, and changes it when another would finish sooner.

It is the ski-rental problem. The rung with the lowest price runs, and its pace corrects that price.
All of it rests on counts and on reduced norms, so ranks agree and runs repeat.
"""

import math
from collections.abc import Callable, Sequence

from petsc4py import PETSc

from ..adapters.hooks import Controls
from ..krylov.observer import Ending
from ..machine.alike import log
from ..petsc import compat
from ..precond.base import Unfit
from .candidates import Multilevel, OneLevel, Rung
from .structure import Structure

Kinds = Sequence[Callable[[Structure], list[Rung]]]

# A Krylov solve speeds up as it goes. So a rung is left only once it has cost this share of the
# next one's price, and has run this many times as long as on its last turn.
_DUE, _LONGER = 0.3, 2
# It is hopeless if, after this many outer steps, it seems to need this many times as long again.
_PATIENCE, _HOPELESS = 1200, 30
# Where multigrid is slow, the one-level methods are likely to be this much dearer too.
_AFTER_MULTILEVEL = 3
# And this much where a stronger one of them gets on, if slowly.
_WEAKER = 10
# Products for a singular system whose factors have failed, to come near the least residual: at
# least, and for each root of its rows.
_LAST_PRODUCTS = 300, 6
# No preconditioner gets a residual below this share of b's.
_ROUNDING = 1e-14
# A factorisation of a lower price than this is begun whatever the clock says.
_TRIFLING = 0.02
_FAILURES = {Ending.NOT_FINITE: "it gave values that are not finite"}
SINGULAR = "A is singular to working precision"


class Ladder:
    """One for each PC; a `steering.Chooser`. Every method is collective."""

    def __init__(self, kinds: Kinds) -> None:
        self._kinds = kinds
        self.pc: PETSc.PC | None = None
        self.rung: Rung | None = None
        """The one in `pc`. None if none could be set up."""
        self.notes: list[str] = []
        self.preferred = ""
        """The name of an earlier choice, to begin with."""
        self.steering = self.owes_step = False
        self._open: list[Rung] = []
        self._pattern: tuple = ()
        self._stale = self._finite = True
        self.singular = False

    def follow(self, outer: PETSc.PC) -> None:
        """The matrix has changed. The work waits for a solve, which may be told when to stop."""
        A, P = outer.getOperators()
        pattern = compat.identity(A), compat.pattern_state(P)
        if outer.getComm().tompi4py().allreduce(pattern != self._pattern):
            self.preferred = self.rung.name if self.rung else self.preferred
            self.free()
        self._pattern, self._stale, self._own_matrix = pattern, True, A == P

    def begin(self, outer: PETSc.PC, controls: Controls, transposed: bool) -> None:
        self._outer, self._controls, self._transposed = outer, controls, transposed
        self._turns: dict[Rung, int] = {}
        self._out_of_time = self.owes_step = False
        rung, misleading = self.rung, self._stale and (self.singular or not self._finite)
        if not rung or rung not in self._open or misleading or not self._serves(rung):
            self._start_over()
        elif self._stale:
            for other in self._open:
                if other is not rung:
                    other.free()
            try:
                with controls.setting_up(rung.title):
                    rung.refresh(self.pc)
            except Unfit:
                self._start_over()
        self._stale = False
        self._curve: list[tuple[int, float]] = []

    def end(self) -> None:
        self.steering = False
        del self._outer, self._controls  # they hold this

    @property
    def failure(self) -> Ending | None:
        if self.rung:
            return None
        return Ending.STOPPED if self._out_of_time else Ending.NO_PRECONDITIONER

    def restless(self, products: int, norm: float, tol: float) -> bool:
        rung, curve = self.rung, self._curve
        if curve and norm > curve[-1][1]:  # an audit has belied the recurrence
            curve[:] = [(then, max(before, norm)) for then, before in curve]
        curve.append((products, norm))
        assert rung
        self._spent = spent = products - curve[0][0]
        if spent < max(rung.trial, _LONGER * self._turns.get(rung, 0)):
            return False
        self._to_go = _products_to_go(curve, tol)
        exact = rung.name == "direct" and self._own_matrix  # so slow factors are bad factors
        hopeless = (exact or len(curve) > _PATIENCE) and self._to_go > _HOPELESS * spent
        if hopeless or (self.singular and spent >= self._last_products):
            self._to_go = math.inf
            return True
        if exact:
            return False
        self._to_go = min(self._to_go, 1e6 * spent)
        other = min(
            (r.price * self._doubt(r) for r in self._open if r is not rung), default=math.inf
        )
        return min(self._to_go, spent / _DUE) * rung.step > other

    def move_on(self, ending: Ending, relative: float, make_room: Callable[[], None]) -> bool:
        rung = self.rung
        assert rung
        if not (relative > _ROUNDING and math.isfinite(relative)):
            return False
        slow = ending is Ending.GAVE_WAY and self._to_go < math.inf
        if slow:
            for other in self._open:
                other.price *= self._doubt(other)
            self._turns[rung] = self._spent
            rung.price, rung.reason = self._to_go * rung.step, "it was the fastest"
            self._note(rung, "it was slow")
        else:
            self._close(rung, _FAILURES.get(ending, "the solve stalled"))
        self._curve = []
        self._climb(make_room)
        if self.rung is rung and slow:
            self._note(rung, "chosen, as it was the fastest")
        else:
            rung.price += rung.setting_up
        if self.rung in self._open:
            return True
        if self.singular:
            self.notes.append(SINGULAR)
        return False

    def free(self) -> None:
        for rung in self._open:
            rung.free()
        self._open = []
        self._release()

    def _start_over(self) -> None:
        self.free()
        A = Structure(self._outer.getOperators()[1])
        self._open = [rung for kind in self._kinds for rung in kind(A)]
        self.notes, self.singular, self._finite = [], False, A.finite
        self._last_products = max(_LAST_PRODUCTS[0], _LAST_PRODUCTS[1] * math.sqrt(A.n))
        for rung in self._open:
            if rung.name == self.preferred:
                rung.reason = "it was the choice before"
        self._climb()
        self.preferred = ""

    def _climb(self, make_room: Callable[[], None] = lambda: None) -> None:
        """Set up the cheapest. If none can be, what is in `pc` stays."""
        P = self._outer.getOperators()[1]
        while self._open:
            rung = min(self._open, key=lambda r: (r.name != self.preferred, r.price))
            if rung is self.rung:
                return
            try:
                self._check(rung)
                with self._controls.setting_up(rung.title):
                    if rung.look_closer(P):
                        continue
                    make_room()
                    self._new_pc()
                    rung.set_up(self.pc)
            except Unfit as unfit:
                self._close(rung, unfit)
                continue
            self.rung, self.owes_step = rung, _is_long(rung)
            self._note(rung, f"chosen, as {rung.reason}")
            return
        if not self.rung:
            self._new_pc()

    def _serves(self, rung: Rung) -> bool:
        return not (self._transposed and isinstance(rung, Multilevel))

    def _check(self, rung: Rung) -> None:
        if not self._serves(rung):
            raise Unfit("it has no transpose")
        if _is_long(rung):
            left = min(self._outer.getComm().tompi4py().allgather(self._controls.seconds_left()))
            if rung.setting_up > left:
                self._out_of_time = True
                raise Unfit("it would not be done within the time limit")

    def _close(self, rung: Rung, why: Unfit | str) -> None:
        """For a failure of its set-up, or of its solve."""
        unfit = why if isinstance(why, Unfit) else None
        self._note(rung, str(why))
        self._open.remove(rung)
        if rung.finds_singular(None if unfit else self.pc):
            self.singular = True
            self._open = [r for r in self._open if r.name == "none" or rung.may_be_belied_by(r)]
        elif fallback := rung.fallback(unfit):
            self._open.append(fallback)
        if unfit:
            rung.free()

    def _note(self, rung: Rung, text: str) -> None:
        self.notes = [note for note in self.notes if not note.startswith(f"{rung.title}: ")]
        self.notes.append(f"{rung.title}: {text}")

    def _doubt(self, other: Rung) -> float:
        """What this turn, if it is the rung's first, says of an untried one-level method."""
        if not isinstance(other, OneLevel) or {other, self.rung} & self._turns.keys():
            return 1
        if isinstance(self.rung, OneLevel):
            return _WEAKER if self._to_go < _HOPELESS * self._spent else 1
        return _AFTER_MULTILEVEL if isinstance(self.rung, Multilevel) else 1

    def _new_pc(self) -> None:
        self._release()
        self.pc = PETSc.PC().create(self._outer.getComm())
        self.pc.setOptionsPrefix(self._outer.getOptionsPrefix())
        self.pc.setOperators(*self._outer.getOperators())
        self.pc.setType(PETSc.PC.Type.NONE)

    def _release(self) -> None:
        if self.pc:
            self.pc.destroy()
        if self.rung:
            self.rung.free()
        self.pc = self.rung = None


def _is_long(rung: Rung) -> bool:
    """Nothing can interrupt a factorisation."""
    return rung.name == "direct" and rung.setting_up > _TRIFLING


def _products_to_go(curve: list[tuple[int, float]], tol: float) -> float:
    """At the pace of the latter half of the steps."""
    (then, before), (now, norm) = curve[(len(curve) - 1) // 2], curve[-1]
    if norm <= tol:
        return 0.0
    if not norm < before:
        return math.inf
    return (now - then) * log(norm / max(tol, 1e-16 * norm)) / log(before / norm)
