"""One KSP's workspace, and one solve in it."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..auto.selector import Selector
from ..auto.structure import ANNULLED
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
from ..petsc import compat
from ..petsc.algebra import Owner, diagonal_of, times
from ..petsc.residuals import Residuals
from ..petsc.vectors import local, read, write
from . import diagnosis as diagnoses
from . import rounding
from .blas import reserve_buffer
from .controls import CONTROLS, Controls
from .observer import KspObserver, describe
from .pc import PythonPC, entries_of, notes_on_hints
from .small_rows import RowScales, SmallRows
from .system import PetscSystem

# A KSP that may take fewer steps than this could not make up for a preconditioner that is kept.
_FREE_STEPS = 100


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
        self.scales = RowScales()
        self.matrix_norm: float | None = None
        """||A||, until the values change."""
        self.small_rows = False
        """Whether the last solve went on for rows that ||b - A x|| hid."""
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
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool, given: dict[str, Any]
    ) -> None:
        """`given` are the options that the user has set."""
        _check_side(ksp)
        self.steps, self._clean, reducer = [], False, self.reducer
        self.diagnosis = None
        solve, iterates = _Solve(self, ksp, b, transposed, given), self.workspace.iterates
        reducer.begin(solve.controls.requests)
        reducer.count, self._uncounted, self.system.products = self._uncounted, 0, 0
        with compat.untrapped(), np.errstate(all="ignore"):
            with Owner() as own:
                try:
                    self.ending = solve.run(x, own)
                finally:
                    self.system.release()
            self.system.products += solve.residuals.products
            reducer.count += solve.residuals.reducer.count
            if math.isfinite(iterates.best_norm):
                write(iterates.best, x)
            solve.observer.conclude(self.ending, iterates.best_norm)
            # An inner solver is often told to stop early, and its caller makes nothing of that.
            routine = solve.controls.auxiliary or (
                self.ending is Ending.MAX_IT and ksp.getTabLevel()
            )
            if ksp.getConvergedReason() < 0 and not routine:
                self.diagnosis = solve.diagnose(self.ending, x)
        self._clean = self.ending is not Ending.NOT_FINITE

    def destroy(self) -> None:
        self.system.destroy()


class _Solve:
    """Holds the user's objects for one solve, and offers `recovery.Alternatives`."""

    def __init__(
        self, engine: Engine, ksp: PETSc.KSP, b: PETSc.Vec, transposed: bool, given: dict[str, Any]
    ) -> None:
        self._may_recycle, self._switched_at = given.get("recycle", True), 0
        self._engine, self._workspace, self._system = engine, engine.workspace, engine.system
        self._b, self.residuals = b, Residuals(ksp.getOperators()[0], b, transposed)
        self.residuals.entries = entries_of(ksp)
        self._operands = ksp, b, transposed, (errors := dict(np.geterr()))
        self._weights: NDArray | None = None
        self.controls = controls = ksp.getAttr(CONTROLS) or Controls()
        self._ours = ours = PythonPC.preconditioner_of(ksp.getPC())
        self._selector = ours if isinstance(ours, Selector) and not controls.auxiliary else None
        # A selector stands in for the preconditioned norm, in which no row is hidden.
        unasked = self._selector and ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED
        self._small_rows = SmallRows(self.residuals, b, engine.workspace.iterates, ours)
        watched = self._small_rows if controls.solves_small_rows or unasked else None

        def on_step(step: Step) -> None:
            engine.steps.append(step)
            if given.get("monitor"):
                PETSc.Sys.Print("  " * ksp.getTabLevel() + describe(step), comm=ksp.getComm())
            controls.on_step(step)

        self.observer = KspObserver(
            ksp, engine.reducer, errors, on_step, controls.save, self._selector, watched
        )

    def run(self, x: PETSc.Vec, own: Owner) -> Ending:
        (ksp, _, transposed, _), selector = self._operands, self._selector
        if selector:
            selector.plan(transposed, self._make_room)
            self._project(selector, own)
        change, has_guess = self._bind(), ksp.getInitialGuessNonzero()
        if change is Change.ALL:
            self._engine.scales = RowScales()
        if change:
            self._engine.scales.largest = self._engine.matrix_norm = None
        self._small_rows.scales = self._engine.scales
        if has_guess:
            read(x, self._workspace.iterates.best)
        self._workspace.recycles = bool(selector and selector.sequence.recycles and not change)
        start = has_guess, change, self.controls.directions
        iteration = Iteration(self._workspace, self.observer, selector, *start)
        ending = recovery.solve(iteration, self)
        self._engine.small_rows = self._small_rows.were_hidden
        if selector:
            settled = self.observer.converged and self.observer.max_it >= _FREE_STEPS
            # The first and the last residual take a product, but no step.
            steps = max(self._system.products - self._switched_at - 1 - has_guess, 1)
            selector.end_solve(steps, settled, self._may_recycle and self._weights is None)
        solved = ending is Ending.EXACT or self.observer.converged
        refuted = solved and (self.observer.outside or self._passed_by_rounding())
        return Ending.STAGNATED if refuted else ending

    def diagnose(self, ending: Ending, x: PETSc.Vec) -> str:
        ksp, selector = self._operands[0], self._selector
        failure = diagnoses.Failure(
            ending,
            pc_failed=ksp.getConvergedReason() == compat.DIVERGED_PC_FAILED,
            singular=bool(self.observer.outside or (selector and selector.singular)),
            small_rows=self._engine.small_rows,
            chose=bool(selector),
            notes=[*(selector.remarks if selector else []), *notes_on_hints(self._ours)],
            prefix=ksp.getOptionsPrefix() or "",
        )
        return diagnoses.diagnose(self.residuals, local(self._b), local(x), failure)

    def switch_preconditioner(self, diagnosis: Diagnosis, spent: int, to_go: float) -> bool:
        assert self._selector
        A, x = self.residuals, self._workspace.iterates.best
        if A.readable and diagnoses.is_rounding(A, local(self._operands[1]), x, self._weights):
            return False
        self._system.release()
        self.controls.save()  # the next set-up may be long
        if switched := self._selector.switch(diagnosis, spent, to_go, self._make_room):
            self._switched_at = self._system.products
        self._bind()
        return switched

    def change_norm(self, judged: bool) -> bool:
        """Weight the rows of b - A x, where the KSP's norm hides some rows or is mere noise."""
        x, weights = self._workspace.iterates.best, None
        if self._weights is None and judged:
            weights = self.observer.weights_for_small_rows()
        elif self._weights is None and not judged and self.observer.test is Test.TOLERANCE:
            weights = self._system.weights_for_singular_pc(x)
        if weights is not None:
            self._weights = weights
            self.observer.change_norm()
            self._system.release()
            self._bind()
        return weights is not None

    def _passed_by_rounding(self) -> bool:
        """Most solves are cleared by ||A|| ||x||, which takes no further pass over A."""
        A, engine, iterates = self.residuals, self._engine, self._workspace.iterates
        by_tolerance = self.observer.test is Test.TOLERANCE
        if not (self.controls.checks_rounding and by_tolerance and A.readable):
            return False
        if engine.matrix_norm is None:
            engine.matrix_norm = A.matrix_norm()
        b, x, (rtol, atol, _, _) = local(self._b), iterates.best, self._operands[0].getTolerances()
        unpreconditioned_tol = max(rtol * A.norm(b), atol)
        if not rounding.may_reach(engine.matrix_norm * A.norm(x), unpreconditioned_tol):
            return False
        if not rounding.may_reach(A.norm(A.terms(b, x).sizes), unpreconditioned_tol):
            return False
        hidden = rounding.hidden_norm(A, b, x, self.observer.tol, self._system.apply_left)
        iterates.best_norm = hidden or iterates.best_norm
        return bool(hidden)

    def _project(self, selector: Selector, own: Owner) -> None:
        """If the columns of A sum to zero, no x changes the mean of b - A x.

        Where that mean is too much for the tolerance, the least-squares solution is the most that
        can be had. Without the mean, it takes an ordinary solve.
        """
        ksp, b, transposed, errors = self._operands
        A, structure = self.residuals, selector.structure
        if not (structure and structure.annuls_constants and A.readable):
            return
        mean, (rtol, atol, _, _) = b.sum() / A.n, ksp.getTolerances()
        outside, tol = abs(mean) * math.sqrt(A.n), max(rtol * A.norm(local(b)), atol)
        if self.observer.test is Test.TOLERANCE and tol < outside < math.inf:
            sums, sizes = times(A.entries, 1.0, not transposed), diagonal_of(A.entries)
            if A.reducer.everywhere(bool((np.abs(sums) <= ANNULLED * np.abs(sizes)).all())):
                own(b := b.copy()).shift(-mean)
                self._operands, self.observer.outside = (ksp, b, transposed, errors), outside
                selector.note_singular()

    def _make_room(self) -> None:
        self._system.drop_packing()
        self._workspace.release()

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
