"""One KSP's workspace, and one solve in it."""

import dataclasses
import math
import warnings

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..auto.selector import Selector
from ..errors import InputError
from ..krylov import recovery
from ..krylov.iteration import Iteration
from ..krylov.observer import Test
from ..krylov.policy import budget
from ..krylov.records import Diagnosis, Ending, Step
from ..krylov.settings import Settings
from ..krylov.system import Change
from ..krylov.workspace import Workspace
from ..machine.collectives import first_found
from ..machine.reductions import Reducer
from ..petsc.vectors import read, write
from .controls import CONTROLS, Controls
from .observer import KspObserver, describe
from .pc import PythonPC
from .system import PetscSystem


class Engine:
    def __init__(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, wanted: Settings) -> None:
        if not np.array_equal(b.getOwnershipRanges(), x.getOwnershipRanges()):
            raise InputError("fastGMRES needs a square operator, with x and b distributed alike")
        self._key = wanted, PetscSystem.signature_of(b, x)
        self.reducer = Reducer(ksp.getComm().tompi4py())
        self.system = PetscSystem(b, x, self.reducer)
        vectors = wanted.max_vectors or budget.default_max_vectors(
            wanted, self.system, self.reducer
        )
        self.settings = dataclasses.replace(wanted, max_vectors=vectors)
        self.workspace = Workspace(self.system, self.reducer, self.settings)
        self.steps: list[Step] = []
        self.ending: Ending | None = None
        self._uncounted = self.reducer.count
        self._clean = True
        if not self.system.compiled:
            slow = first_found(self.reducer.comm, None if native.compiled else native.describe())
            if self.reducer.comm.rank == 0:
                warnings.warn(f"fastGMRES kernel: {slow}", stacklevel=2)

    def serves(self, b: PETSc.Vec, x: PETSc.Vec, wanted: Settings) -> bool:
        """A solve that met a NaN or an exception may have left anything in the workspace."""
        return self._clean and self._key == (wanted, PetscSystem.signature_of(b, x))

    def solve(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool, monitor: bool
    ) -> None:
        _check_side(ksp)
        self.steps, self._clean, reducer = [], False, self.reducer
        solve, iterates = _Solve(self, ksp, b, transposed, monitor), self.workspace.iterates
        reducer.begin(solve.controls.requests)
        reducer.count, self._uncounted, self.system.products = self._uncounted, 0, 0
        # Overflow is an expected way for an inner basis to end, and the outer loop checks for it.
        with np.errstate(all="ignore"):
            try:
                self.ending = solve.run(x)
            finally:
                self.system.release()
        if math.isfinite(iterates.best_norm):
            write(iterates.best, x)
        solve.observer.conclude(self.ending, iterates.best_norm)
        self._clean = self.ending is not Ending.NOT_FINITE

    def destroy(self) -> None:
        self.system.destroy()


class _Solve:
    """Holds the user's objects for one solve, and offers `recovery.Alternatives`."""

    def __init__(
        self, engine: Engine, ksp: PETSc.KSP, b: PETSc.Vec, transposed: bool, monitor: bool
    ) -> None:
        self._workspace, self._system = engine.workspace, engine.system
        self._operands = ksp, b, transposed, (errors := dict(np.geterr()))
        self._weights: NDArray | None = None
        self.controls = controls = ksp.getAttr(CONTROLS) or Controls()
        ours = PythonPC.preconditioner_of(ksp.getPC())
        self._selector = ours if isinstance(ours, Selector) else None

        def on_step(step: Step) -> None:
            engine.steps.append(step)
            if monitor:
                PETSc.Sys.Print("  " * ksp.getTabLevel() + describe(step), comm=ksp.getComm())
            controls.on_step(step)

        self.observer = KspObserver(
            ksp, engine.reducer, errors, on_step, controls.save, self._selector
        )

    def run(self, x: PETSc.Vec) -> Ending:
        ksp = self._operands[0]
        change, has_guess = self._bind(), ksp.getInitialGuessNonzero()
        if has_guess:
            read(x, self._workspace.iterates.best)
        start = has_guess, change, self.controls.directions
        iteration = Iteration(self._workspace, self.observer, self._selector, *start)
        return recovery.solve(iteration, self)

    def switch_preconditioner(self, diagnosis: Diagnosis, spent: int, to_go: float) -> bool:
        def make_room() -> None:
            self._system.drop_packing()
            self._workspace.release()

        assert self._selector
        self._system.release()
        self.controls.save()  # the next set-up may be long
        switched = self._selector.switch(diagnosis, spent, to_go, make_room)
        self._bind()
        return switched

    def change_norm(self, judged: bool) -> bool:
        """Weight the rows of b - A x, where the KSP's norm hides some rows or is mere noise."""
        x, weights = self._workspace.iterates.best, None
        if self._weights is None and judged and self.observer.converged:
            weights = self.controls.weigh(x)
        elif self._weights is None and not judged and self.observer.test is Test.TOLERANCE:
            weights = self._system.weights_for_singular_pc(x)
        if weights is not None:
            self._weights = weights
            self._system.release()
            self._bind()
        return weights is not None

    def _bind(self) -> Change:
        return self._system.bind(*self._operands, self._weights)


def _check_side(ksp: PETSc.KSP) -> None:
    on_right, norm, kinds = (
        ksp.getPCSide() == PETSc.PC.Side.RIGHT,
        ksp.getNormType(),
        PETSc.KSP.NormType,
    )
    if norm != kinds.NONE and on_right != (norm == kinds.UNPRECONDITIONED):
        dash = f"-{ksp.getOptionsPrefix() or ''}ksp_"
        raise InputError(
            f"{dash}pc_side and {dash}norm_type disagree: fastGMRES minimises the unpreconditioned "
            "norm with a right preconditioner, and the preconditioned norm with a left or "
            "symmetric one"
        )
