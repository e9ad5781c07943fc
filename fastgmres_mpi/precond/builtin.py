"""One of PETSc's own PC types, as one of our preconditioners."""

from contextlib import nullcontext

import numpy as np
from petsc4py import PETSc

from ..errors import on_all_ranks
from ..machine.collectives import anywhere
from ..notes import Cause
from ..petsc import compat, pcs
from ..petsc.rows import in_aij
from .base import Preconditioner, Unfit

# PETSc's errors for a zero pivot, and for a gap in the diagonal.
_UNFACTORABLE = 71, 73
# PETSc has no ILU for these formats, and its ICC crashes on a rank without rows.
_WITHOUT_ILU = "sbaij", "sell"
_ENTRY_BYTES = np.dtype(PETSc.ScalarType).itemsize + np.dtype(PETSc.IntType).itemsize


class Builtin(Preconditioner):
    """`name` is as `--pc` spells it. The PC reads the options that have the prefix."""

    def __init__(self, name: str, prefix: str | None = None) -> None:
        self.title, self._prefix, self._pc = name, prefix, PETSc.PC()

    def set_up(self, P: PETSc.Mat) -> None:
        pc = self._pc.create(P.getComm())
        pc.setOptionsPrefix(self._prefix)
        pc.setOperators(P)
        pcs.select(pc, self.title)
        if not PETSc.Options(self._prefix).hasName("pc_type"):
            try:
                pc.setFromOptions()
            except PETSc.Error as error:
                raise compat.refusal(error, "a PETSc option") from None
        self.refresh(P)

    def refresh(self, P: PETSc.Mat) -> None:
        pc, comm = self._pc, P.getComm().tompi4py()
        with in_aij(P) if P.getType().endswith(_WITHOUT_ILU) else nullcontext(P) as A:
            self._state = A.stateGet()
            pc.setOperators(A, A)
        pc.setReusePreconditioner(False)
        for step in (pc.setUp, lambda: compat.set_up_blocks(pc)):
            with on_all_ranks(comm):  # a block can fail on one rank
                try:
                    step()
                    failed = compat.pc_failure(pc) != 0
                except PETSc.Error as error:
                    if not (failed := error.ierr in _UNFACTORABLE):
                        raise compat.refusal(error, f"the set-up with {self.title}") from None
            if anywhere(comm, failed):
                raise Unfit(Cause.FAILED)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.petsc_pc.apply(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.petsc_pc.applyTranspose(x, y)

    def free(self) -> None:
        self._pc.destroy()

    @property
    def petsc_pc(self) -> PETSc.PC:
        """PETSc would follow new values by itself, but only `refresh` may do that."""
        self._pc.setReusePreconditioner(self._pc.getOperators()[1].stateGet() != self._state)
        return self._pc

    @property
    def linear(self) -> bool | None:
        return None

    @property
    def cost(self) -> float | None:
        inner = pcs.inner_pc(self._pc)
        return pcs.entries(inner) if inner else None

    @property
    def nbytes(self) -> float:
        return _ENTRY_BYTES * (self.cost or 0)
