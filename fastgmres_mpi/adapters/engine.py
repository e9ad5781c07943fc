"""One KSP's workspace, and one solve in it."""

import dataclasses
import math
import warnings
from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..errors import InputError
from ..krylov.observer import Ending, Test
from ..krylov.policy import budget
from ..krylov.records import Step
from ..krylov.settings import Settings
from ..krylov.solver import Solver
from ..krylov.system import Change
from ..machine.reductions import Reducer
from ..petsc.vectors import read, write
from .hooks import CHOOSER, CONTROLS, Chooser, Controls
from .observer import KspObserver, describe
from .system import PetscSystem

_SETBACKS = Ending.GAVE_WAY, Ending.STALLED, Ending.NOT_FINITE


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
        self.solver = Solver(self.system, self.reducer, self.settings)
        self.steps: list[Step] = []
        self.ending: Ending | None = None
        self._uncounted = self.reducer.count
        self._clean = True
        if not self.system.compiled:
            slow = max(self.reducer.gathered("" if native.compiled else native.describe()))
            if self.reducer.comm.rank == 0:
                warnings.warn(f"fastGMRES kernel: {slow}", stacklevel=2)

    def serves(self, b: PETSc.Vec, x: PETSc.Vec, wanted: Settings) -> bool:
        """A solve that met a NaN or an exception may have left anything in the workspace."""
        return self._clean and self._key == (wanted, PetscSystem.signature_of(b, x))

    def solve(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool, monitor: bool
    ) -> None:
        _check_side(ksp)
        controls = ksp.getAttr(CONTROLS) or Controls()
        controls.engine = self
        self.steps, self._clean = [], False

        def on_step(step: Step) -> None:
            self.steps.append(step)
            if monitor:
                PETSc.Sys.Print("  " * ksp.getTabLevel() + describe(step), comm=ksp.getComm())
            controls.on_step(step)

        def bind() -> Change:
            return self.system.bind(ksp, b, transposed, errors, chooser and chooser.pc, weights)

        def with_other_preconditioners(ending: Ending) -> Ending:
            while chooser and ending in _SETBACKS and self._move_on(chooser, ending, controls):
                ending = self.solver.go_on(observer, bind(), chooser.singular)
            return ending

        weights: NDArray | None = None
        chooser: Chooser | None = ksp.getPC().getAttr(CHOOSER)
        errors, reducer = dict(np.geterr()), self.reducer
        observer = KspObserver(ksp, reducer, errors, on_step, controls.save, chooser)
        reducer.begin(controls.wishes)
        reducer.count, self._uncounted, self.system.products = self._uncounted, 0, 0
        # Overflow is an expected way for an inner basis to end, and the outer loop checks for it.
        with np.errstate(all="ignore"), ExitStack() as stack:
            stack.callback(self.system.release)
            if chooser:
                ksp.getPC().setUp()  # PETSc may leave that to the first application
                stack.callback(chooser.end)
                chooser.steering = True
                chooser.begin(ksp.getPC(), controls, transposed)
            change, has_guess = bind(), ksp.getInitialGuessNonzero()
            if has_guess:
                read(x, self.solver.best)
            ending = self.solver.solve(has_guess, observer, change, controls.directions)
            ending = with_other_preconditioners(ending)
            if (weights := self._another_norm(ending, observer, controls)) is not None:
                self.system.release()
                ending = self.solver.go_on_in_another_norm(observer, bind())
                ending = with_other_preconditioners(ending)
            self.ending = (chooser and ending is Ending.GAVE_WAY and chooser.failure) or ending
        if math.isfinite(self.solver.best_norm):
            write(self.solver.best, x)
        observer.conclude(self.ending, self.solver.best_norm)
        self._clean = self.ending is not Ending.NOT_FINITE

    def _another_norm(
        self, ending: Ending, observer: KspObserver, controls: Controls
    ) -> NDArray | None:
        """Weights on the rows of b - A x, where the KSP's norm has proved blind or mere noise."""
        if ending is Ending.JUDGED and observer.content:
            return controls.weigh(self.solver.best)
        if ending is Ending.STALLED and observer.test is Test.TOLERANCE:
            return self.system.weights_for_singular_pc(self.solver.best)
        return None

    def _move_on(self, chooser: Chooser, ending: Ending, controls: Controls) -> bool:
        if chooser.failure or not math.isfinite(self.solver.best_norm):
            return False
        relative = self.solver.best_norm / self.solver.reference()
        self.system.release()
        controls.save()  # the next set-up may be long
        return chooser.move_on(ending, relative, self._make_room)

    def _make_room(self) -> None:
        """A new workspace has touched no page, and holds no NaN."""
        self.system.drop_packing()
        take_over = self.solver.hand_over()
        del self.solver
        self.solver = Solver(self.system, self.reducer, self.settings)
        take_over(self.solver)

    def destroy(self) -> None:
        self.system.destroy()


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
