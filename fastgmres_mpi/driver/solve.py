"""A KSP with the command line's defaults: right preconditioning, chosen automatically."""

import dataclasses
import math
import numbers
import time
from contextlib import nullcontext
from typing import Any

from petsc4py import PETSc

from .. import native
from ..adapters import diagnosis, options
from ..adapters.assembled import Assembled
from ..adapters.controls import Controls
from ..adapters.engine import Engine
from ..adapters.pc import PythonPC, entries_of, notes_on_hints
from ..auto.selector import Selector
from ..auto.structure import Structure
from ..errors import InputError, on_all_ranks
from ..fields.hints import Hints
from ..fields.unknowns import Unknowns
from ..krylov.records import Ending, Step
from ..machine.collectives import anywhere
from ..notes import Note
from ..partition.policy import reordered
from ..partition.reordering import Reordering
from ..petsc import compat, pcs, registry, vectors
from ..petsc.residuals import Residuals
from ..precond.multilevel.multigrid import Multigrid
from ..precond.schur.schur import BlockPreconditioner
from .estimate import with_estimate
from .goal import Goal
from .hooks import Hooks, Snapshot
from .result import Result


class Driver:
    """Solves with one matrix, for one right-hand side after another. All methods are collective."""

    def __init__(
        self,
        A: PETSc.Mat,
        *,
        pc: str = "auto",
        rtol: float = 1e-6,
        atol: float = 0.0,
        max_it: int = 10000,
        hints: Hints | None = None,
        **settings: Any,
    ) -> None:
        if A.getSize()[0] != A.getSize()[1]:
            raise InputError("the matrix must be square, not {} x {}".format(*A.getSize()))
        self._A, self._ksp = A, PETSc.KSP().create(A.getComm())
        self._state: tuple | None = None
        self._assembled = Assembled()
        self.notes: list[Note] = []
        """Of the last solve."""
        self._reordered: tuple[Reordering, Note] | None = None
        self._may_reorder = False
        try:
            self._configure(pc, rtol, atol, max_it, settings)
            if hints and hints.given:
                self._take(hints)
        except BaseException:
            self.destroy()
            raise

    def destroy(self) -> None:
        self._ksp.destroy()
        self._assembled.free()
        self._drop_reordering()

    def replace_matrix(self, A: PETSc.Mat) -> None:
        """New values in the same Mat need no such call."""
        self._A = A

    def solve(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        *,
        hooks: Hooks | None = None,
        resume: Snapshot | None = None,
        ritz_values: bool = False,
        transposed: bool = False,
        solves: int = 1,
        estimate_error: bool = False,
    ) -> Result:
        """x holds the guess, and then the best solution. `solves` are to come, with this one."""
        hooks, began = hooks or Hooks(), time.perf_counter()
        self._follow_matrix()
        if selector := self._selector:
            selector.sequence.known = solves
        order = self._reordered[0] if self._reordered else None
        resume = resume.mapped(order.forward) if resume and order else resume
        system = order.system(b, x) if order else nullcontext((b, x))
        with compat.untrapped(), system as (rhs, y):
            A = Residuals(self._ksp.getOperators()[0], rhs, transposed)
            result = self._solve(A, rhs, y, hooks, resume, ritz_values, transposed, began)
            if estimate_error and result.reason != "STOPPED":
                result = with_estimate(result, self._ksp, A, rhs, transposed)
        if order and result.reason in ("DIVERGED_NANORINF", "DIVERGED_PC_FAILED"):
            # The row that a diagnosis names must be in the user's numbering.
            A = Residuals(self._A, b, transposed)
            found = diagnosis.not_finite(A, vectors.local(b), vectors.local(x))
            result = dataclasses.replace(result, diagnosis=found or result.diagnosis)
        return dataclasses.replace(result, x=x, seconds=time.perf_counter() - began)

    def _follow_matrix(self) -> None:
        """What was derived from A is made again if A has changed."""
        state, comm = compat.state(self._A), self._A.getComm().tompi4py()
        if self._state and not anywhere(comm, state != self._state):
            return
        self._drop_reordering()
        self._state = state
        self._reordered = reordered(self._A) if self._may_reorder else None
        self._ksp.setOperators(A := self._reordered[0].A if self._reordered else self._A, A)

    def _drop_reordering(self) -> None:
        if self._reordered:
            self._reordered[0].A.destroy()
        self._reordered = None

    def _solve(
        self,
        residuals: Residuals,
        b: PETSc.Vec,
        x: PETSc.Vec,
        hooks: Hooks,
        resume: Snapshot | None,
        ritz_values: bool,
        transposed: bool,
        began: float,
    ) -> Result:
        ksp = self._ksp
        selector, (rtol, atol, divtol, max_it) = self._selector, ksp.getTolerances()
        if resume:
            vectors.write(resume.x, x)
        if selector:
            selector.announce, selector.seconds_left = hooks.setting_up, hooks.seconds_left
            selector.resumed, selector.owes_step = resume.pc if resume else "", False
        goal = Goal(residuals, b, rtol, atol)
        b_norm, start = goal.b_norm, goal.vet_guess(x, divtol)
        ksp.setInitialGuessNonzero(goal.has_guess)
        history, steps = [start / (b_norm or 1)], []
        monotone = self._context.settings["outer"] == "fgmres"

        def on_step(step: Step) -> None:
            steps.append(dataclasses.replace(step, seconds=time.perf_counter() - began))
            history.append(step.residual / (b_norm or 1))
            if step.recomputed and monotone:
                _close_gap(history, steps)
            hooks.progress(steps[-1], history[-1])

        controls = Controls(
            requests=lambda: (hooks.wants_stop(), hooks.wants_save()),
            on_step=on_step,
            save=lambda: self._save(hooks),
            directions=resume.deflation if resume else None,
            solves_small_rows=True,
            checks_rounding=False,
        )
        with nullcontext() if selector else hooks.setting_up(self._pc):
            self._set_up()
        residuals.entries = self._assembled.of(entries_of(ksp))
        with controls.steering(ksp):
            try:
                ksp.setTolerances(rtol * goal.share, atol * goal.share)
                ksp.solveTranspose(b, x) if transposed else ksp.solve(b, x)
            except PETSc.Error as error:
                if isinstance(error.__cause__, InputError):  # from a set-up inside the solve
                    raise error.__cause__ from None
                raise
            finally:
                ksp.setTolerances(rtol, atol)
        self._save(hooks)

        engine, reason = self._engine, compat.reason_name(ksp.getConvergedReason())
        reason, norm = goal.verdict(x, reason, ksp.getResidualNorm(), engine)
        history[-1] = norm / (b_norm or 1)
        tolerances = {"pc": self._chosen, "rtol": rtol, "atol": atol, "max_it": max_it}
        ritz = [complex(value) for value in self._context.ritz_values()] if ritz_values else None
        ours = PythonPC.preconditioner_of(ksp.getPC())
        parts = [M for _, M in ours.walk()] if ours else []
        levels = [M.levels for M in parts if isinstance(M, Multigrid) and M.levels]
        fields = [M.fields for M in parts if isinstance(M, BlockPreconditioner)]
        self.notes = [*(selector.remarks if selector else []), *goal.notes]
        self.notes += notes_on_hints(ours)
        self.notes += self._reordered[1:] if self._reordered else []
        return Result(
            x=x,
            converged=reason.startswith("CONVERGED"),
            reason="STOPPED" if engine.ending is Ending.STOPPED else reason,
            relative_residual=history[-1],
            outer_iterations=len(steps),
            matvecs=engine.system.products + residuals.products,
            reductions=engine.reducer.count + residuals.reducer.count,
            seconds=time.perf_counter() - began,
            pc=self._chosen,
            pc_notes=[str(note) for note in self.notes],
            settings=tolerances | self._context.settings | {"kernel": native.describe()},
            history=history,
            steps=steps,
            ritz_values=ritz,
            levels=levels[0] if levels else [],
            fields=fields[0] if fields else [],
            pc_tree=ours.tree() if ours else {"name": self._pc, "parts": []},
            backward_error=goal.backward_error,
            diagnosis=goal.diagnosis,
        )

    def _configure(
        self, pc: str, rtol: float, atol: float, max_it: int, settings: dict[str, Any]
    ) -> None:
        _check_tolerances(rtol, atol, max_it)
        database, ksp = PETSc.Options(), self._ksp
        prefix = options.PREFIX
        options.check_names(
            n.removeprefix(prefix) for n in database.getAll() if n.startswith(prefix)
        )
        for name, value in {"ksp_type": "python", "ksp_pc_side": "right"}.items():
            if database.getString(name, value).lower() != value:
                raise InputError(f"-{name} can only be {value} here, so that rtol is on b - A x")
        self._pc = kind = database.getString("pc_type", pc)
        # Any other preconditioner is one that the user has chosen for the rows as they are.
        self._may_reorder = kind in ("auto", "multilevel")
        # PETSc's own LU doesn't pivot. It serves a user who has options for it.
        if pc == "lu" and not any(
            n.startswith(("pc_type", "pc_factor")) for n in database.getAll()
        ):
            kind = "direct"

        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonType(registry.PYTHON_TYPE)
        context = ksp.getPythonContext()
        context.set_options(**settings)
        ksp.setOperators(self._A)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=rtol, atol=atol, max_it=int(max_it))
        pcs.select(ksp.getPC(), kind)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise compat.refusal(error, "a PETSc option") from None
        if ksp.getPythonContext() is not context:  # -ksp_python_type has made another
            ksp.setPythonContext(context)
            context.setFromOptions(ksp)
        pcs.select(ksp.getPC(), kind)
        if ksp.getNormType() == PETSc.KSP.NormType.NONE:
            raise InputError("-ksp_norm_type can't be none here, as rtol is on b - A x")
        compat.undo_scaling_after_solves(ksp)
        ksp.setErrorIfNotConverged(False)  # the result says so
        self._context = context
        rtol, atol, _, max_it = ksp.getTolerances()
        _check_tolerances(rtol, atol, max_it)

    def _take(self, hints: Hints) -> None:
        """They are for the rows in the user's order. A PC of PETSc's has no use for them."""
        self._may_reorder, pc = False, self._ksp.getPC()
        if PythonPC.preconditioner_of(pc):
            pc.getPythonContext().set_hints(*hints)
        else:
            Unknowns(self._A, hints)  # which refuses a wrong shape

    @property
    def _engine(self) -> Engine:
        return self._context._engine

    @property
    def _selector(self) -> Selector | None:
        ours = PythonPC.preconditioner_of(self._ksp.getPC())
        return ours if isinstance(ours, Selector) else None

    @property
    def _chosen(self) -> str:
        """The preconditioner in use, as `--pc` spells it."""
        if self._pc in ("direct", "lu") or not (selector := self._selector):
            return self._pc
        return selector.current.name if selector.current else "none"

    def _set_up(self) -> None:
        """A block can fail on one rank. SOR would do so only in the solve, and leave the rest."""
        if self._pc in ("sor", "eisenstat") and Structure(self._A).zeros:
            raise InputError(f"the set-up with {self._pc} failed: the diagonal has zeros")
        for step in (self._ksp.setUp, self._ksp.setUpOnBlocks):
            with on_all_ranks(self._ksp.getComm().tompi4py()):
                try:
                    step()
                except PETSc.Error as error:
                    raise compat.refusal(error, f"the set-up with {self._pc}") from None

    def _save(self, hooks: Hooks) -> None:
        if hooks.saves:
            workspace = self._engine.workspace
            x, directions = workspace.iterates.best, workspace.deflation_vectors()
            snapshot = Snapshot(x, self._chosen, *directions)
            hooks.save(snapshot.mapped(self._reordered[0].back) if self._reordered else snapshot)


def _close_gap(history: list[float], steps: list[Step]) -> None:
    """FGMRES's residual doesn't grow, so where the recurrence said less than this, it was wrong."""
    for k in reversed(range(1, len(steps))):
        if steps[k - 1].recomputed or history[k] >= history[-1]:
            return
        history[k] = history[-1]


def _check_tolerances(rtol: Any, atol: Any, max_it: Any) -> None:
    if not (isinstance(rtol, numbers.Real) and 0 <= float(rtol) < 1):
        raise InputError(f"rtol must be at least 0 and below 1, not {rtol!r}")
    if not (isinstance(atol, numbers.Real) and 0 <= float(atol) < math.inf):
        raise InputError(f"atol must be finite and at least 0, not {atol!r}")
    if not (isinstance(max_it, numbers.Integral) and 0 <= int(max_it) < 2**31):
        raise InputError(f"max_it must be a whole number from 0 to {2**31 - 1}, not {max_it!r}")
