"""A KSP with the command line's defaults: right preconditioning, chosen automatically."""

import dataclasses
import math
import numbers
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from .. import native
from ..errors import InputError, on_all_ranks
from ..krylov.records import Step
from ..krylov.solver import Ending
from ..petsc import compat, options, pcs, vectors
from ..petsc.engine import Controls, Engine
from ..petsc.multilevel import Cycles
from . import auto
from .hooks import Hooks, Snapshot
from .result import Result

_KSP_TYPE = "fastgmres_mpi.FastGMRES"
_GIVEN_UP = "GIVEN_UP"
# PETSc's errors for a zero pivot, and for a gap in the diagonal.
_UNFACTORABLE = 71, 73
_FAILURES = {
    _GIVEN_UP: "it was slow",
    "DIVERGED_PC_FAILED": "its set-up failed",
    "DIVERGED_NANORINF": "it gave values that are not finite",
    "DIVERGED_BREAKDOWN": "the solve stalled",
}


@dataclass
class _Progress:
    """One solve, over all the preconditioners that it tries."""

    hooks: Hooks
    b_norm: float
    began: float = field(default_factory=time.perf_counter)
    steps: list[Step] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    matvecs: int = 0
    reductions: int = 0

    def relative(self, norm: float) -> float:
        return norm / self.b_norm if self.b_norm else norm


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
        **settings: Any,
    ) -> None:
        if A.getSize()[0] != A.getSize()[1]:
            raise InputError("the matrix must be square, not {} x {}".format(*A.getSize()))
        self._A, self._ksp = A, PETSc.KSP().create(A.getComm())
        try:
            self._configure(pc, rtol, atol, max_it, settings)
        except BaseException:
            self.destroy()
            raise

    def destroy(self) -> None:
        self._ksp.destroy()
        self._controls = Controls()  # its callbacks hold this driver, and its engine the workspace

    def solve(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        *,
        hooks: Hooks | None = None,
        resume: Snapshot | None = None,
        ritz_values: bool = False,
    ) -> Result:
        """x holds the guess, and then the best solution found."""
        progress = _Progress(hooks or Hooks(), vectors.norm(b))
        if resume:
            vectors.write(resume.x, x)
            if resume.pc in self._candidates:
                self._prefer(resume.pc)
        if not progress.b_norm:
            x.zeroEntries()
        start = self._residual_norm(b, x)
        reason = self._try_candidates(b, x, start, progress, resume)
        if progress.hooks.saves:
            self._save(progress.hooks)

        rtol, atol, _, _ = self._ksp.getTolerances()
        tolerances = {"pc": self._pc, "rtol": rtol, "atol": atol, "max_it": self._max_it}
        ritz = [complex(value) for value in self._context.ritz_values()] if ritz_values else None
        norms = [start] + [step.residual for step in progress.steps]
        return Result(
            x=x,
            converged=reason.startswith("CONVERGED"),
            reason=reason,
            relative_residual=progress.relative(self._engine.solver.best_norm),
            outer_iterations=len(progress.steps),
            matvecs=progress.matvecs,
            reductions=progress.reductions,
            seconds=time.perf_counter() - progress.began,
            pc=self._pc,
            pc_notes=progress.notes,
            settings=tolerances | self._context.settings | {"kernel": native.describe()},
            history=[progress.relative(norm) for norm in norms],
            steps=progress.steps,
            ritz_values=ritz,
            levels=cycles.levels if (cycles := Cycles.of(self._ksp.getPC())) else [],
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
        pc = database.getString("pc_type", pc)
        assembled = self._A.getType().endswith(("aij", "dense"))
        tried = auto.CANDIDATES if assembled else ("none",)
        self._candidates = list(tried) if pc == "auto" else [pc]
        self._pc = self._candidates[0]

        ksp.setType(PETSc.KSP.Type.PYTHON)
        ksp.setPythonType(_KSP_TYPE)
        context = ksp.getPythonContext()
        context.set_options(**settings)
        ksp.setOperators(self._A)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=rtol, atol=atol, max_it=int(max_it))
        pcs.select(ksp.getPC(), self._pc)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise _refusal(error, "a PETSc option") from None
        if ksp.getPythonContext() is not context:  # -ksp_python_type has made another
            ksp.setPythonContext(context)
            context.setFromOptions(ksp)
        pcs.select(ksp.getPC(), self._pc)
        ksp.setErrorIfNotConverged(False)  # the result says so, and `auto` must be able to go on
        self._context = context
        rtol, atol, _, self._max_it = ksp.getTolerances()
        _check_tolerances(rtol, atol, self._max_it)

    @property
    def _engine(self) -> Engine:
        assert self._controls.engine is not None
        return self._controls.engine

    def _try_candidates(
        self, b: PETSc.Vec, x: PETSc.Vec, start: float, progress: _Progress, resume: Snapshot | None
    ) -> str:
        """Each gets a trial. If none finishes, the one that went fastest runs to the end."""
        if len(self._candidates) == 1 or not math.isfinite(start):
            self._set_up("none" if len(self._candidates) > 1 else self._pc)
            return self._attempt(b, x, start, progress, resume, None)
        paces = {}
        for name in list(self._candidates):
            if self._set_up(name, may_fail=True):
                reason = self._attempt(b, x, start, progress, resume, auto.too_slow)
                if reason == _GIVEN_UP:
                    paces[name] = auto.pace(self._engine.steps, start)
                start, resume = self._engine.solver.best_norm, None
            else:
                reason = "DIVERGED_PC_FAILED"
            if reason not in _FAILURES:
                self._prefer(name)
                return reason
            progress.notes.append(f"{name}: {_FAILURES[reason]}")
        for name in sorted(paces, key=paces.__getitem__, reverse=True):
            self._set_up(name)
            reason = self._attempt(b, x, start, progress, None, auto.hopeless)
            if reason not in _FAILURES:
                self._prefer(name)
                break
        return "DIVERGED_BREAKDOWN" if reason == _GIVEN_UP else reason

    def _attempt(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        start: float,
        progress: _Progress,
        resume: Snapshot | None,
        give_up: Callable[[list[Step], float, float], bool] | None,
    ) -> str:
        """One KSP solve with the preconditioner that is set up. Returns the reason."""
        ksp, hooks = self._ksp, progress.hooks
        rtol, atol, _, _ = ksp.getTolerances()
        tol, done = max(rtol * progress.b_norm, atol), len(progress.steps)
        slow = stopped = False

        def on_step(step: Step) -> None:
            nonlocal slow
            seconds = time.perf_counter() - progress.began
            matvecs = progress.matvecs + step.matvecs
            step = dataclasses.replace(
                step, iteration=done + step.iteration, seconds=seconds, matvecs=matvecs
            )
            progress.steps.append(step)
            hooks.progress(step, progress.relative(step.residual))
            slow = slow or bool(give_up and give_up(self._engine.steps, start, tol))

        def wishes() -> tuple[bool, bool]:
            nonlocal stopped
            stopped = stopped or hooks.wants_stop()
            return slow or stopped, hooks.wants_save()

        directions = resume.deflation if resume else None
        self._controls = Controls(wishes, on_step, lambda: self._save(hooks), directions)
        ksp.setTolerances(max_it=self._max_it - done)
        ksp.setInitialGuessNonzero(x.norm(PETSc.NormType.INFINITY) != 0)
        with self._controls.steering(ksp):
            ksp.solve(b, x)
        engine = self._engine
        progress.matvecs += engine.system.products
        progress.reductions += engine.reducer.count
        reason = compat.reason_name(ksp.getConvergedReason())
        if engine.ending is not Ending.STOPPED:
            return reason
        return "STOPPED" if any(engine.reducer.gathered(stopped)) else _GIVEN_UP

    def _set_up(self, name: str, may_fail: bool = False) -> bool:
        """False if the matrix can't be factored and `may_fail`. A block can fail on one rank."""
        ksp = self._ksp
        if name != self._pc:
            pcs.select(ksp.getPC(), name)
            ksp.getPC().setFromOptions()
            self._pc = name
        comm, failed = ksp.getComm().tompi4py(), False
        for step in (ksp.setUp, ksp.setUpOnBlocks):
            with on_all_ranks(comm):
                try:
                    step()
                except PETSc.Error as error:
                    failed = may_fail and error.ierr in _UNFACTORABLE
                    if not failed:
                        raise _refusal(error, f"the set-up with {name}") from None
            if comm.allreduce(failed):
                return False
        return True

    def _prefer(self, name: str) -> None:
        self._candidates.sort(key=lambda candidate: candidate != name)

    def _save(self, hooks: Hooks) -> None:
        solver = self._engine.solver
        hooks.save(Snapshot(solver.best, self._pc, *solver.deflation_vectors()))

    def _residual_norm(self, b: PETSc.Vec, x: PETSc.Vec) -> float:
        r = b.copy()
        if x.norm(PETSc.NormType.INFINITY) != 0:
            self._A.mult(x, r)
            r.aypx(-1, b)
        norm = vectors.norm(r)
        r.destroy()
        return norm


def _check_tolerances(rtol: Any, atol: Any, max_it: Any) -> None:
    if not (isinstance(rtol, numbers.Real) and 0 <= float(rtol) < 1):
        raise InputError(f"rtol must be at least 0 and below 1, not {rtol!r}")
    if not (isinstance(atol, numbers.Real) and 0 <= float(atol) < math.inf):
        raise InputError(f"atol must be finite and at least 0, not {atol!r}")
    if not (isinstance(max_it, numbers.Integral) and 0 <= int(max_it) < 2**31):
        raise InputError(f"max_it must be a whole number from 0 to {2**31 - 1}, not {max_it!r}")


def _refusal(error: PETSc.Error, what: str) -> Exception:
    if isinstance(cause := error.__cause__ or error.__context__, InputError):
        return cause
    message = compat.message(error)
    words = message.replace(":", " ").split()
    culprits = [
        f"-{name} {value}" for name, value in PETSc.Options().getAll().items() if value in words
    ]
    return InputError(f"PETSc refused {', '.join(culprits) or what}: {message}")
