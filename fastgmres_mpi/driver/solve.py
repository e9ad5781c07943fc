"""A KSP with the command line's defaults: right preconditioning, chosen automatically."""

import dataclasses
import math
import time
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..adapters import diagnosis
from ..adapters.assembled import Assembled
from ..adapters.controls import Controls
from ..adapters.engine import Engine
from ..adapters.pc import PythonPC, entries_of, give_hints, notes_on_hints
from ..auto.executor import Caller
from ..auto.runner import Runner
from ..convergence import check as criteria
from ..convergence.check import ConvergenceCheck, Criterion
from ..convergence.system import Approximation, Tolerances, UserSystem
from ..errors import InputError, on_all_ranks
from ..facts.record import Facts
from ..fields.hints import Hints
from ..krylov.records import Ending, Step
from ..notes import Cause, Note
from ..partition.policy import can_reorder
from ..petsc import compat, pcs, vectors
from ..petsc.residuals import Residuals
from ..petsc.rows import is_readable
from ..precond.base import Recipe
from ..precond.function import UserFunction
from ..recipes.building import name_of
from . import estimate
from .block.keeper import Blocks
from .configuration import Arguments, configure
from .history import History
from .hooks import Hooks, Snapshot
from .operator import Operator, Reorder
from .report import description
from .result import Result, changed, result_of

# Any other preconditioner is one that the user has chosen for the rows as they are.
_REORDER = {
    "auto": Reorder.WHERE_IT_PAYS,
    "multilevel": Reorder.WHERE_IT_PAYS,
    "block_ilu": Reorder.WHERE_IT_PAYS | Reorder.BY_NODE,
    "cpr": Reorder.WHERE_IT_PAYS | Reorder.BY_NODE,
}


class _Aim(NamedTuple):
    rtol: float
    atol: float
    at_error: bool


class Driver:
    """Solves with one matrix, for one right-hand side after another. All methods are collective."""

    def __init__(
        self,
        A: PETSc.Mat,
        *,
        pc: str | Recipe | UserFunction = "auto",
        exclude: Any = None,
        rtol: float | None = None,
        atol: float = 0.0,
        max_it: int = 10000,
        hints: Hints | None = None,
        owns_options: bool = True,
        **settings: Any,
    ) -> None:
        """Unless it `owns_options`, PETSc's options database may also serve other solvers."""
        _check_square(A)
        self.operator = Operator(A, hints or Hints())
        self.notes: list[Note] = []
        """Of the last solve."""
        self._ksp = PETSc.KSP().create(A.getComm())
        self._assembled = Assembled()
        self._blocks: Blocks | None = None
        try:
            self._ksp.setOperators(A)
            arguments = Arguments(pc, rtol, atol, max_it, settings, exclude)
            self.configuration = configure(self._ksp, arguments, owns_options)
            self._context = self._ksp.getPythonContext()
            in_force = self._ksp.getTolerances()
            self._own_aim = _Aim(in_force[0], in_force[1], self.configuration.aims_at_error)
            self._aim = self._own_aim
            self._take_hints()
            self._reorder = self._when_to_reorder()
            self._blocks = None if self.configuration.needs_ksp else Blocks(self._ksp)
        except BaseException:
            self.destroy()
            raise

    def destroy(self) -> None:
        if self._blocks:
            self._blocks.forget()
        # A reference cycle may keep the PC alive on some ranks only, and freeing it is collective.
        if self._ksp.handle:
            self._ksp.getPC().reset()
        self._ksp.destroy()
        self._assembled.free()
        self.operator.destroy()

    def replace_matrix(self, A: PETSc.Mat) -> None:
        """New values in the same Mat need no such call. An InputError leaves all as it was."""
        _check_square(A)
        resized = not np.array_equal(A.getOwnershipRanges(), self.operator.A.getOwnershipRanges())
        if self.operator.hints.given and resized:
            self._check_hints(A)
        self.operator.A = A

    def set_tolerances(self, rtol: float | None, share_of_atol: float) -> None:
        """For the solves that follow. Without an rtol, or against an option, its own holds."""
        aim = self._own_aim
        if rtol is not None and not self.configuration.has_rtol_option:
            aim = _Aim(float(rtol), aim.atol, at_error=False)
        if share_of_atol != 1:
            aim = aim._replace(atol=share_of_atol * aim.atol)
        if aim == self._aim:
            return
        self._aim = aim
        self._ksp.setTolerances(aim.rtol, aim.atol)
        if self._blocks:
            self._blocks.forget()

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
        is_users_guess: bool = True,
        known_error: float | None = None,
    ) -> Result:
        """x holds the guess, and then the best solution. `solves` are to come, with this one.

        The last two arguments are for an x from a checkpoint. It has a `known_error` if the run
        that wrote it had reached its aim.
        """
        hooks, began = hooks or Hooks(), time.perf_counter()
        if resume:
            vectors.write(resume.x, x)
        if self._blocks:
            self._blocks.forget(transposed)
        with compat.untrapped():
            self._set_up(hooks, resume.pc if resume else "", solves)
            system = self._system(b, transposed)
            history = History(self._vet_guess(system, x), system.b_norm, self._is_monotone)
            # -ksp_diagonal_scale changes A and b in place, for the length of the solve.
            seen = self._system(b, transposed) if self.configuration.scales_diagonal else system
            check = ConvergenceCheck(seen, self._criteria(is_users_guess, known_error))
            with self._controls(check, history, hooks, resume, began).steering(self._ksp):
                self.operator.solve(self._ksp, b, x, transposed)
            result, final = self._result(check, system, x, history, ritz_values)
            if known_error is not None:
                result = changed(result, error_estimate=known_error)
            result, is_accurate = estimate.from_iteration(result, self._ksp, check)
            self._save(hooks, result.error_estimate if is_accurate else None)
            is_as_asked = is_accurate or not self._aim.at_error
            if self._blocks and result.converged and is_as_asked:
                self._blocks.learn(check, result.outer_iterations, self._standing_notes)
            if estimate_error and result.reason != "STOPPED":
                final.x = vectors.local(x)  # as the second solve takes the workspace
                result = estimate.from_correction(result, self._ksp, final, self.operator)
        return changed(result, seconds=time.perf_counter() - began)

    def block_width(self, left: int, transposed: bool = False) -> int:
        """Return how many of the columns that are left `solve_block` takes next. It may be none."""
        blocks = self._blocks
        if not (blocks and blocks.may_take(left, transposed) and self.operator.is_current()):
            return 0
        return blocks.width(left, transposed)

    def solve_block(
        self,
        B: NDArray,
        X0: NDArray | None,
        hooks: Hooks,
        transposed: bool = False,
        is_users_guess: bool = True,
    ) -> list[Result | None]:
        """Each row of B and X0 has this rank's entries of a column, and so has each result's x.

        A column that gets no result is to be given to `solve`.
        """
        assert self._blocks
        wanted = self._criteria(is_users_guess, None)
        with compat.untrapped():
            return self._blocks.solve(B, X0, transposed, wanted, hooks, self._description)

    def _when_to_reorder(self) -> Reorder:
        """Where it can, it takes over the reordering at a recipe's root, so that A gains too."""
        if self.configuration.scales_diagonal:
            return Reorder.NEVER
        selector = self._selector
        recipe = selector.settings.recipe if selector else None
        if not (selector and recipe):
            return _REORDER.get(self.configuration.pc, Reorder.NEVER)
        if recipe["type"] != "reordered" or not can_reorder(self.operator.A):
            return _REORDER.get(recipe["type"], Reorder.NEVER) & Reorder.BY_NODE
        selector.configure(selector.settings._replace(recipe=recipe["solver"]))
        return Reorder.ALWAYS

    def _set_up(self, hooks: Hooks, resumed_pc: str, solves: int) -> None:
        ksp, pc = self._ksp, self.configuration.pc
        selector = self._selector
        if selector:
            selector.expect(Caller(solves, resumed_pc, hooks.setting_up, hooks.seconds_left))
        if not self.operator.is_current():
            if self._blocks:
                self._blocks.forget()
            self.operator.hand_to(ksp, self._reorder, self._is_factored)
        if pc in pcs.NEED_DIAGONAL and Facts(self.operator.A).zeros:
            raise InputError(f"the set-up with {pc} failed: the diagonal has zeros")
        comm = ksp.getComm().tompi4py()
        with nullcontext() if selector else hooks.setting_up(pc):
            for step in pcs.set_up_steps(ksp.getPC(), ksp.setUp, ksp.setUpOnBlocks):
                # A block can fail on one rank.
                with on_all_ranks(comm), compat.refusing(f"the set-up with {pc}"):
                    step()

    def _is_factored(self, facts: Facts) -> bool:
        selector = self._selector
        if not selector or selector.settings.recipe:
            return False
        return selector.factors is not None if selector.choice else selector.would_factor(facts)

    def _system(self, b: PETSc.Vec, transposed: bool) -> UserSystem:
        A, order = Residuals(self.operator.A, b, transposed), self.operator.order
        if not order:
            entries = entries_of(self._ksp)
            A.entries = entries if is_readable(entries) else self._assembled.of(entries)
        system = UserSystem(A, b, Tolerances(*self._ksp.getTolerances()[:3]), order)
        system.outside = A.outside_range(b)
        return system

    def _vet_guess(self, system: UserSystem, x: PETSc.Vec) -> float:
        """Zero a guess that the KSP would give up on. Returns the norm of x's residual."""
        A, b_norm, guess = system.A, system.b_norm, vectors.local(x)
        size = A.norm(guess)
        finite = size < math.inf or A.reducer.everywhere(bool(np.isfinite(guess).all()))
        has_guess = bool(b_norm and size)
        norm = A.norm(A.of(system.b, guess)) if has_guess else b_norm
        self.notes = []
        if has_guess and finite and norm / self._ksp.getTolerances()[2] >= b_norm:
            self.notes.append(Note(Cause.BAD_GUESS))
            has_guess, norm = False, b_norm
        if not has_guess:
            x.zeroEntries()
        self._ksp.setInitialGuessNonzero(has_guess)
        return norm

    def _criteria(self, is_users_guess: bool, known_error: float | None) -> Criterion:
        chosen = criteria.WITH_TOLERANCE
        if self._aim.at_error and known_error is None:
            chosen |= criteria.AIMS if is_users_guess else Criterion.ERROR
        return chosen

    def _controls(
        self,
        check: ConvergenceCheck,
        history: History,
        hooks: Hooks,
        resume: Snapshot | None,
        began: float,
    ) -> Controls:
        def on_step(step: Step) -> None:
            history.record(dataclasses.replace(step, seconds=time.perf_counter() - began))
            hooks.progress(history.steps[-1], history.norms[-1])

        return Controls(
            requests=lambda: (hooks.wants_stop(), hooks.wants_save()),
            on_step=on_step,
            save=lambda: self._save(hooks),
            directions=map(check.system.to_ksp, resume.deflation) if resume else None,
            check=check,
        )

    def _result(
        self,
        check: ConvergenceCheck,
        system: UserSystem,
        x: PETSc.Vec,
        history: History,
        ritz_values: bool,
    ) -> tuple[Result, Approximation]:
        assert check.verdict
        ksp, engine, verdict = self._ksp, self._engine, check.verdict
        reason, why_not = compat.reason_name(ksp.getConvergedReason()), engine.diagnosis
        converged = reason.startswith("CONVERGED")
        if check.system is not system:
            unscaled = Approximation.measured(system, vectors.local(x))
            verdict = ConvergenceCheck(system, criteria.WITH_TOLERANCE).conclude(
                unscaled, converged
            )
            if verdict.failed:
                converged, reason, why_not = False, "DIVERGED_BREAKDOWN", diagnosis.OTHER_TEST
        final = verdict.x
        history.end(verdict.hidden_norm or final.residual_norm)
        ours, selector = PythonPC.preconditioner_of(ksp.getPC()), self._selector
        # A hint is no help where A is singular.
        hints = [] if (why_not or "").startswith(diagnosis.SINGULAR) else notes_on_hints(ours)
        before = [*self.configuration.overrides, *(selector.notes if selector else [])]
        after = [*hints, *self.operator.notes]
        self._standing_notes = before, after
        self.notes = [*before, *self.notes, *check.notes(converged), *after, *engine.warnings]
        ritz = [complex(value) for value in self._context.ritz_values()] if ritz_values else None
        result = result_of(
            self._description(),
            x=x,
            converged=converged,
            reason="STOPPED" if engine.ending is Ending.STOPPED else reason,
            relative_residual=history.norms[-1],
            backward_error=final.backward_error,
            error_estimate=None,
            outer_iterations=len(history.steps),
            matvecs=engine.system.products + system.A.products,
            reductions=engine.reducer.count + system.A.reducer.count,
            pc_notes=[str(note) for note in self.notes],
            history=history.norms,
            history_corrected=history.corrected,
            steps=history.steps,
            solves=[],
            ritz_values=ritz,
            diagnosis=why_not,
            trials=selector.deferred_trials() if selector else [],
        )
        return result, final

    def _description(self) -> dict[str, Any]:
        return description(self._ksp, self.operator, self.configuration.pc, self._chosen)

    def _take_hints(self) -> None:
        """A PC of PETSc's has no use for them."""
        pc, hints = self._ksp.getPC(), self.operator.hints
        give_hints(pc, hints)
        if hints.given and not PythonPC.preconditioner_of(pc):
            self._check_hints(self.operator.A)

    def _check_hints(self, A: PETSc.Mat) -> None:
        Facts(self._assembled.of(A), self.operator.hints, A)  # which refuses a wrong shape

    @property
    def _engine(self) -> Engine:
        return self._context._engine

    @property
    def _selector(self) -> Runner | None:
        ours = PythonPC.preconditioner_of(self._ksp.getPC())
        return ours if isinstance(ours, Runner) else None

    @property
    def _is_monotone(self) -> bool:
        return self._context.settings["outer"] == "fgmres"

    @property
    def _chosen(self) -> str:
        """The preconditioner in use, as `--pc` spells it."""
        asked, selector = self.configuration.pc, self._selector
        if selector and selector.settings.recipe:
            return name_of(selector.settings.recipe)
        if not selector or asked in ("direct", "lu"):
            return asked
        return selector.choice or "none"

    def _save(self, hooks: Hooks, error_estimate: float | None = None) -> None:
        if hooks.saves:
            workspace, order = self._engine.workspace, self.operator.order
            x, directions = workspace.iterates.best, workspace.deflation_vectors()
            snapshot = Snapshot(x, self._chosen, *directions, error_estimate)
            hooks.save(snapshot.mapped(order.back) if order else snapshot)


def _check_square(A: PETSc.Mat) -> None:
    if A.getSize()[0] != A.getSize()[1]:
        raise InputError("the matrix must be square, not {} x {}".format(*A.getSize()))
