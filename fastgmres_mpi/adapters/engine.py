"""One KSP's workspace, and what it keeps from one solve to the next."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from petsc4py import PETSc

from .. import native
from ..convergence.system import Known
from ..errors import InputError
from ..krylov.policy import budget
from ..krylov.records import Ending, Step
from ..krylov.settings import Settings
from ..krylov.workspace import Workspace
from ..machine.collectives import first_found
from ..machine.reductions import Reducer
from ..notes import Note
from ..petsc import compat
from .blas import reserve_buffer
from .idle import IdleSolves
from .observer import describe
from .solve import KspSolve
from .system import PetscSystem


class Engine:
    def __init__(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, wanted: Settings) -> None:
        if not np.array_equal(b.getOwnershipRanges(), x.getOwnershipRanges()):
            raise InputError("fastGMRES needs a square operator, with x and b distributed alike")
        self._key = wanted, PetscSystem.signature_of(b, x)
        self.reducer = Reducer(ksp.getComm().tompi4py())
        reserve_buffer(self.reducer.comm)
        self.system = PetscSystem(b, x, self.reducer)
        vectors = wanted.max_vectors or budget.default_max_vectors(
            wanted, self.system, self.reducer
        )
        self.settings = dataclasses.replace(wanted, max_vectors=vectors)
        self.workspace = Workspace(self.system, self.reducer, self.settings)
        self.steps: list[Step] = []
        self.ending: Ending | None = None
        self.diagnosis: str | None = None
        self.warnings: list[Note] = []
        self._known = Known()
        self.idle = IdleSolves(self.reducer)
        self._uncounted = self.reducer.count
        self._clean = True
        if not self.system.compiled:
            slow = first_found(self.reducer.comm, None if native.compiled else native.describe())
            self._warn(f"fastGMRES kernel: {slow}")

    def serves(self, b: PETSc.Vec, x: PETSc.Vec, wanted: Settings) -> bool:
        """A solve that met a NaN or an exception may have left anything in the workspace."""
        return self._clean and self._key == (wanted, PetscSystem.signature_of(b, x))

    def solve(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool, given: dict[str, Any]
    ) -> None:
        """`given` are the options that the user has set."""
        _check_side(ksp)
        self.steps, self.warnings = [], []
        self.diagnosis = None
        self._clean = False

        def on_step(step: Step) -> None:
            self.steps.append(step)
            if given.get("monitor"):
                PETSc.Sys.Print("  " * ksp.getTabLevel() + describe(step), comm=ksp.getComm())

        solve = KspSolve(ksp, b, transposed, self.system, self.workspace, self._known, on_step)
        self.reducer.begin(solve.controls.requests)
        self.reducer.count, self._uncounted = self._uncounted, 0
        self.system.products = 0
        with compat.untrapped(), np.errstate(all="ignore"):
            self.ending = solve.run(x, may_recycle=given.get("recycle", True))
            self.diagnosis = solve.diagnosis(self.ending)
            is_standstill = not solve.controls.auxiliary and self.idle.record(b, solve.was_idle)
        self._clean = self.ending is not Ending.NOT_FINITE
        if is_standstill:
            self.warnings = [IdleSolves.note(ksp, by_driver=bool(solve.controls.check))]
            self._warn(f"fastGMRES: {self.warnings[0]}")

    def destroy(self) -> None:
        self.system.destroy()

    def _warn(self, message: str) -> None:
        if self.reducer.comm.rank == 0:
            warnings.warn(message, stacklevel=3)


def _check_side(ksp: PETSc.KSP) -> None:
    on_right = ksp.getPCSide() == PETSc.PC.Side.RIGHT
    norm, kinds = ksp.getNormType(), PETSc.KSP.NormType
    if norm != kinds.NONE and on_right != (norm == kinds.UNPRECONDITIONED):
        dash = f"-{ksp.getOptionsPrefix() or ''}ksp_"
        raise InputError(
            f"{dash}pc_side and {dash}norm_type disagree: fastGMRES minimises the unpreconditioned "
            "norm with a right preconditioner, and the preconditioned norm with a left or "
            "symmetric one"
        )
