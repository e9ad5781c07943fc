"""Keeps the matrix of a driver's KSP in step with the user's. Every method is collective."""

from contextlib import nullcontext
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..errors import InputError
from ..facts.record import Facts
from ..machine.collectives import anywhere
from ..native.storage import noise
from ..notes import Note
from ..partition.policy import can_reorder, reordered, reordering
from ..partition.reordering import Reordering
from ..petsc import compat
from ..petsc.algebra import times
from ..petsc.residuals import is_stored


class Reorder(Enum):
    NEVER = auto()
    WHERE_IT_PAYS = auto()
    ALWAYS = auto()


class Operator:
    """The KSP gets the user's matrix itself, or a copy in a better order."""

    def __init__(self, A: PETSc.Mat) -> None:
        self.A = A
        self.order: Reordering | None = None
        self.notes: list[Note] = []
        self._state: tuple | None = None
        self._product: NDArray | None = None
        self._ranges = A.getOwnershipRanges()

    def notice_silent_changes(self) -> None:
        """Raise the state of A if its values have changed, as PETSc does not always do so."""
        if not is_stored(self.A):
            return
        product = times(self.A, np.resize(noise(), self.A.getLocalSize()[1]))
        before, self._product = self._product, product
        if before is None:
            return
        if anywhere(self._comm, not np.array_equal(before, product, equal_nan=True)):
            self.A.stateIncrease()

    def hand_to(self, ksp: PETSc.KSP, reorder: Reorder) -> None:
        """What was derived from A is made again if A has changed."""
        state = compat.state(self.A)
        if self._state and not anywhere(self._comm, state != self._state):
            return
        self.destroy()
        found = reordered(self.A) if reorder is Reorder.WHERE_IT_PAYS else None
        if found:
            self.order, self.notes = found[0], [found[1]]
        elif reorder is Reorder.ALWAYS and can_reorder(self.A):
            self.order = reordering(self.A, Facts(self.A).block_size)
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

    @property
    def _comm(self) -> object:
        return self.A.getComm().tompi4py()
