"""Makes any of our preconditioners a PETSc PC. PETSc's rules for a PC's life are all here."""

import math

import numpy as np
from petsc4py import PETSc

from ..errors import InputError, named_in_c
from ..machine.collectives import anywhere, totals
from ..notes import Cause
from ..petsc import compat
from ..petsc.events import events
from ..petsc.rows import pattern_state
from ..precond.base import Preconditioner, Unfit, Usage

# PETSc's KSPs that let a preconditioner vary, and those that need it Hermitian.
_FLEXIBLE = {"fgmres", "pipefgmres", "gcr", "pipegcr", "fcg", "pipefcg", "fbcgs", "fbcgsr"}
_SYMMETRIC = {
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg"),
    *("cr", "pipecr", "minres", "symmlq", "nash", "stcg", "gltr"),
}


class PythonPC:
    """The context of a Python PC. Its methods in camel case are PETSc's hooks."""

    def __init__(self, preconditioner: Preconditioner) -> None:
        self._M, self._failed = preconditioner, False
        self._structure: tuple | None = None
        """Of the matrix of the last set-up, if there was one."""

    @staticmethod
    def preconditioner_of(pc: PETSc.PC) -> Preconditioner | None:
        context = pc.getPythonContext() if pc.getType() == PETSc.PC.Type.PYTHON else None
        return context._M if isinstance(context, PythonPC) else None

    def create(self, pc: PETSc.PC) -> None:
        events()
        compat.live_pcs[id(self)] = pc.handle

    @named_in_c
    def setUp(self, pc: PETSc.PC) -> None:
        P = pc.getOperators()[1]
        near = P.getNearNullSpace()
        structure = pattern_state(P), P.getBlockSize(), near.handle and compat.state(near)
        is_new = anywhere(pc.getComm().tompi4py(), self._failed or structure != self._structure)
        self._structure, self._failed = None, False  # in case the set-up raises
        compat.set_pc_failure(pc, 0)
        try:
            with np.errstate(all="ignore"):
                if is_new:
                    self._M.free()
                self._M.set_up(P) if is_new else self._M.refresh(P)
        except Unfit as unfit:
            self._M.free()
            if unfit.note.cause is not Cause.MATRIX_NOT_FINITE:
                raise self._refusal(unfit) from None
            self._failed = True
            compat.set_pc_failure(pc, compat.PC_FACTOR_OTHER)  # a SNES or a TS can recover
        self._structure = structure

    @named_in_c
    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        # Under `preonly`, as in a fieldsplit, the real solve is an unknown one further out.
        outermost = (kind := ksp.getType()) != "preonly"
        if outermost and self._M.stale:
            _ask_for_set_up(pc)
        pc.setUp()  # older versions leave that to the first application
        if self._is_ready(pc):
            ksp.setConvergedReason(0)  # they also keep the failure of the last matrix
            if outermost:
                self._M.begin_solve()
                self._M.set_usage(Usage(kind in _FLEXIBLE, kind in _SYMMETRIC))

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._M.set_usage(Usage())

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._M.apply(x, y) if self._is_ready(pc) else y.set(math.inf)
        if self._M.usage.flexible and self._M.stale:
            _ask_for_set_up(pc)

    @named_in_c
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            self._M.apply_transpose(x, y) if self._is_ready(pc) else y.set(math.inf)
        except Unfit as unfit:
            raise self._refusal(unfit) from None

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII or not self._structure or self._failed:
            return
        for depth, M in self._M.walk(1):
            megabytes = totals(pc.getComm().tompi4py(), M.nbytes)[0] / 1e6
            viewer.printfASCII(f"{'  ' * depth}{M.title}, {megabytes:.3g} MB\n")
            for line in M.describe():
                viewer.printfASCII(f"{'  ' * depth}  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        self._M.free()
        self._structure = None

    def destroy(self, pc: PETSc.PC) -> None:
        compat.live_pcs.pop(id(self), None)
        self.reset(pc)

    def _is_ready(self, pc: PETSc.PC) -> bool:
        """Each PCSetFromOptions makes a new context, for which PETSc does not call PCSetUp."""
        if not self._structure:
            self.setUp(pc)
        return not self._failed

    def _refusal(self, unfit: Unfit) -> InputError:
        return InputError(f"the {self._M.title} preconditioner can't be used: {unfit}")


def _ask_for_set_up(pc: PETSc.PC) -> None:
    """Make PETSc take the matrix for a new one. It then calls PCSetUp, unless the PC is reused."""
    A, P = pc.getOperators()
    pc.setOperators(A, PETSc.Mat())
    pc.setOperators(A, P)
