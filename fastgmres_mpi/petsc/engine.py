"""One KSP's workspace, and one solve in it."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..errors import InputError
from ..krylov import budget
from ..krylov.records import Step
from ..krylov.settings import Settings
from ..krylov.solver import Ending, Solver
from ..machine.reductions import Reducer
from .binding import PetscSystem
from .observer import KspObserver, describe
from .vectors import read, write

_CONTROLS = "fastgmres_controls"


@dataclass
class Controls:
    """How a driver steers a solve, beyond what a KSP offers."""

    wishes: Callable[[], tuple[bool, bool]] | None = None
    """This rank's wishes to stop and to save."""
    on_step: Callable[[Step], None] = lambda step: None
    save: Callable[[], None] = lambda: None
    directions: Iterable[NDArray] | None = None
    engine: "Engine | None" = None
    """Set by the solve, for the driver to look into."""

    @contextmanager
    def steering(self, ksp: PETSc.KSP) -> Iterator[None]:
        """Inside the block, fastGMRES finds these on the KSP."""
        ksp.setAttr(_CONTROLS, self)
        try:
            yield
        finally:
            ksp.setAttr(_CONTROLS, None)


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
        if not native.compiled and self.reducer.comm.rank == 0:
            warnings.warn(f"fastGMRES kernel: {native.describe()}", stacklevel=2)

    def serves(self, b: PETSc.Vec, x: PETSc.Vec, wanted: Settings) -> bool:
        """A solve that met a NaN or an exception may have left anything in the workspace."""
        return self._clean and self._key == (wanted, PetscSystem.signature_of(b, x))

    def solve(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool, monitor: bool
    ) -> None:
        _check_side(ksp)
        controls = ksp.getAttr(_CONTROLS) or Controls()
        controls.engine = self
        system, solver, reducer = self.system, self.solver, self.reducer
        has_guess = ksp.getInitialGuessNonzero()
        self.steps, self._clean = [], False

        def on_step(step: Step) -> None:
            self.steps.append(step)
            if monitor:
                PETSc.Sys.Print("  " * ksp.getTabLevel() + describe(step), comm=ksp.getComm())
            controls.on_step(step)

        errors = dict(np.geterr())
        observer = KspObserver(ksp, reducer, errors, on_step, controls.save)
        reducer.begin(controls.wishes)
        reducer.count, self._uncounted = self._uncounted, 0
        # Overflow is an expected way for an inner basis to end, and the outer loop checks for it.
        with np.errstate(all="ignore"):
            try:
                changed = system.bind(ksp, b, transposed, errors)
                if has_guess:
                    read(x, solver.best)
                self.ending = solver.solve(has_guess, observer, changed, controls.directions)
            finally:
                system.release()
        if math.isfinite(solver.best_norm):
            write(solver.best, x)
        observer.conclude(self.ending, solver.best_norm)
        self._clean = self.ending is not Ending.NOT_FINITE

    def destroy(self) -> None:
        self.system.destroy()


def _check_side(ksp: PETSc.KSP) -> None:
    on_right = ksp.getPCSide() == PETSc.PC.Side.RIGHT
    if on_right != (ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED):
        dash = f"-{ksp.getOptionsPrefix() or ''}ksp_"
        raise InputError(
            f"{dash}pc_side and {dash}norm_type disagree: fastGMRES minimises the unpreconditioned "
            "norm with a right preconditioner, and the preconditioned norm with a left or "
            "symmetric one"
        )
