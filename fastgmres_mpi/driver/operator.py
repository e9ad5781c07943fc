"""Keeps the matrix of a driver's KSP in step with the user's. Every method is collective."""

from collections.abc import Callable
from contextlib import nullcontext
from enum import Flag, auto

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..adapters.pc import give_hints
from ..errors import InputError
from ..facts.record import Facts
from ..fields.hints import Hints
from ..machine.collectives import anywhere
from ..native.storage import noise_of
from ..notes import Note
from ..partition.carrying import hints_for
from ..partition.policy import by_node, can_reorder, reordered, reordering
from ..partition.reordering import Reordering
from ..petsc import compat
from ..petsc.algebra import times
from ..petsc.residuals import is_stored


class Reorder(Flag):
    """When to reorder. The first of these that applies is done."""

    NEVER = 0
    ALWAYS = auto()
    WHERE_IT_PAYS = auto()
    BY_NODE = auto()


class Operator:
    """The KSP gets the user's matrix itself, or a copy in a better order."""

    def __init__(self, A: PETSc.Mat, hints: Hints) -> None:
        self.A = A
        self.hints = hints
        """In the user's order."""
        self.order: Reordering | None = None
        self.notes: list[Note] = []
        self._state: tuple | None = None
        self._product: NDArray | None = None
        self._ranges = A.getOwnershipRanges()

    def notice_silent_changes(self) -> None:
        """Raise the state of A if its values have changed, as PETSc does not always do so."""
        if not is_stored(self.A):
            return
        product = times(self.A, noise_of(self.A.getLocalSize()[1]))
        before, self._product = self._product, product
        if before is None:
            return
        if anywhere(self._comm, not np.array_equal(before, product, equal_nan=True)):
            self.A.stateIncrease()

    def is_current(self) -> bool:
        """Return whether A is as it was when the KSP last got it."""
        state = compat.state(self.A)
        return bool(self._state) and not anywhere(self._comm, state != self._state)

    def hand_to(
        self, ksp: PETSc.KSP, reorder: Reorder, is_factored: Callable[[Facts], bool]
    ) -> None:
        """Make again what was derived from A. Factors need no better order."""
        state, before = compat.state(self.A), self.order
        self.destroy()
        self.order = self._order(reorder, lambda facts: not before and is_factored(facts))
        if not self._is_order_of(before):
            give_hints(ksp.getPC(), self._hints_in_order())
        A = self.order.A if self.order else self.A
        if not np.array_equal(A.getOwnershipRanges(), self._ranges):
            ksp.reset()  # a KSP that was set up takes no other sizes
        ksp.setOperators(A, A)
        self._state, self._ranges = state, A.getOwnershipRanges()

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """b and x are in the user's order."""
        with self.order.system(b, x) if self.order else nullcontext((b, x)) as (rhs, y):
            try:
                ksp.solveTranspose(rhs, y) if transposed else ksp.solve(rhs, y)
            except PETSc.Error as error:
                if isinstance(error.__cause__, InputError):  # from a set-up inside the solve
                    raise error.__cause__ from None
                raise

    def destroy(self) -> None:
        if self.order:
            self.order.A.destroy()
        self.order, self.notes, self._state = None, [], None

    def _order(self, reorder: Reorder, is_needless: Callable[[Facts], bool]) -> Reordering | None:
        A, for_nodes, found = self.A, Reorder.BY_NODE in reorder, None
        if Reorder.WHERE_IT_PAYS in reorder:
            found = reordered(A, self.hints, for_nodes, is_needless)
        if found:
            self.notes = [found[1]]
            return found[0]
        if not (reorder & (Reorder.ALWAYS | Reorder.BY_NODE) and can_reorder(A)):
            return None
        nodes = Facts(A, self.hints).nodes
        return reordering(A, nodes) if Reorder.ALWAYS in reorder else by_node(A, nodes)

    def _is_order_of(self, before: Reordering | None) -> bool:
        """New hints would make the preconditioner start over."""
        if not (before and self.order):
            return before is self.order
        return not anywhere(self._comm, not np.array_equal(before.indices, self.order.indices))

    def _hints_in_order(self) -> Hints:
        return hints_for(self.order, Facts(self.A, self.hints)) if self.order else self.hints

    @property
    def _comm(self) -> object:
        return self.A.getComm().tompi4py()
