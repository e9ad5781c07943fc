"""Tells how a KSP's operators have changed since they were last seen."""

from typing import NamedTuple

from ..machine.reductions import Reducer
from ..petsc import compat
from ..petsc.rows import pattern_state
from .sides import Sides


class Changes(NamedTuple):
    structure: bool
    """A pattern, the kind of preconditioner, or its side."""
    values: bool
    direction: bool


class ChangeWatch:
    def __init__(self, reducer: Reducer) -> None:
        self._reducer = reducer
        self._state: tuple = (), (), None
        self._lagged = False

    def since_last(self, sides: Sides) -> Changes:
        """Collective."""
        A, P, pc = sides.A, sides.P, sides.pc
        patterns = pattern_state(A), A == P or pattern_state(P)
        kind = compat.identity(pc), pc.getType(), sides.ours and [*sides.ours.walk()]
        arrangement = sides.side, bool(sides.null_space), bool(sides.weighting)
        state = (patterns, kind, arrangement), (A.stateGet(), P.stateGet()), sides.transposed
        differs = (new != old for new, old in zip(state, self._state, strict=True))
        structure, values, direction = map(bool, self._reducer.totals(*differs))
        # PETSc doesn't tell when it rebuilds a PC that was lagged.
        rebuilt = self._lagged and not sides.lagged
        self._state, self._lagged = state, sides.lagged
        return Changes(structure, values or rebuilt, direction)
