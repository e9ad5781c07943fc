"""One timed solve by one method. Each is judged by the residual recomputed from its x."""

import math
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

from ..driver.hooks import Hooks
from ..driver.solve import Driver
from ..errors import InputError, on_all_ranks
from ..petsc import pcs

OURS = "fastgmres"
_PREFIX = "bench_peer_"
_WATCH_EVERY = 8
# A peer whose recurrence has drifted from its residual may go on from its x this often.
_SECOND_CHANCES = 3


@dataclass(frozen=True)
class Case:
    A: PETSc.Mat
    b: PETSc.Vec
    pc: str
    rtol: float

    def relative_residual(self, x: PETSc.Vec) -> float:
        r = self.b.duplicate()
        self.A.mult(x, r)
        r.aypx(-1, self.b)
        norm = r.norm()
        r.destroy()
        return norm / (self.b.norm() or 1)


@dataclass(frozen=True)
class Method:
    name: str
    """A peer's is its KSP type, perhaps with a number, as in gmres(100)."""
    options: dict[str, Any] = field(default_factory=dict)
    """Our keywords, or a peer's further PETSc options."""


@dataclass
class Run:
    method: str
    converged: bool = False
    seconds: float = math.nan
    matvecs: int | None = 0
    relative_residual: float = math.nan
    reductions: int | None = None
    reason: str | None = None
    setup_seconds: float | None = None
    curve: dict[str, list[Any]] = field(
        default_factory=lambda: {"seconds": [], "matvecs": [], "residual": []}
    )

    def mark(self, *point: float | None) -> None:
        for values, value in zip(self.curve.values(), point, strict=True):
            values.append(value)


class _Deadline(Hooks):
    def __init__(self, seconds: float) -> None:
        self._began, self._seconds = time.perf_counter(), seconds
        self.first_asked: float | None = None

    def wants_stop(self) -> bool:
        elapsed = time.perf_counter() - self._began
        self.first_asked = self.first_asked or elapsed
        return elapsed > self._seconds


def ours(case: Case, limit: float, **settings: Any) -> Run:
    comm, x = case.A.getComm().tompi4py(), case.b.duplicate()
    x.zeroEntries()
    driver = Driver(case.A, pc=case.pc, rtol=case.rtol, **settings)
    comm.Barrier()
    deadline = _Deadline(limit)
    result = driver.solve(case.b, x, hooks=deadline)
    driver.destroy()
    residual, seconds = case.relative_residual(x), max(comm.allgather(result.seconds))
    x.destroy()
    run = Run(OURS, residual <= case.rtol, seconds, result.matvecs, residual, result.reductions)
    run.reason, run.setup_seconds = result.reason, deadline.first_asked
    run.mark(0.0, 0, result.history[0])
    for step, norm in zip(result.steps, result.history[1:], strict=True):
        run.mark(step.seconds, step.matvecs, norm)
    return run


def parse_peer(name: str) -> tuple[str, str | None]:
    """A KSP type, and the number of gmres(100), idr(8) or bcgsl(4)."""
    match = re.fullmatch(r"(\w+)(?:\(([1-9]\d*)\))?", name)
    if not match:
        raise InputError(f"--peers: '{name}' is not a KSP type, such as bcgs or gmres(100)")
    return match[1], match[2]


def exists(name: str) -> bool:
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    try:
        ksp.setType(parse_peer(name)[0])
    except PETSc.Error:
        return False
    finally:
        ksp.destroy()
    return True


@contextmanager
def _peer(method: Method, case: Case, operator: PETSc.Mat) -> Iterator[PETSc.KSP]:
    kind, number = parse_peer(method.name)
    ksp = PETSc.KSP().create(case.A.getComm())
    try:
        ksp.setOperators(operator, case.A)
        ksp.setType(kind)
        key = {"idr": "ksp_idr_s", "bcgsl": "ksp_bcgsl_ell"}.get(kind, "ksp_gmres_restart")
        # Unforced, dgmres deflates only when it expects to run into max_it.
        chosen = {key: number, "ksp_dgmres_force": "true" if kind == "dgmres" else None}
        chosen |= method.options
        database = PETSc.Options(_PREFIX)
        for option in filter(chosen.get, chosen):
            database[option] = chosen[option]
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setFromOptions()
        for option in chosen:
            database.delValue(option)
        pc = ksp.getPC()
        pc.setOptionsPrefix(None)  # the user's preconditioner options are for every method
        pcs.select(pc, case.pc)
        pc.setFromOptions()
        pc.setUseAmat(False)  # or a smoother's products would be counted too
        if case.pc != "none" or kind == "dgmres":  # whose deflation is a preconditioner too
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=case.rtol, atol=0, divtol=1e30, max_it=10**9)
        yield ksp
    finally:
        ksp.destroy()


def solve(ksp: PETSc.KSP, case: Case, b: PETSc.Vec, tighten: bool = False) -> tuple[float, float]:
    """Seconds, set-up included, and the true relative residual.

    `tighten` is for a peer that may measure another norm, and would stop again at once.
    """
    comm, x = case.A.getComm().tompi4py(), case.b.duplicate()
    x.zeroEntries()
    seconds = 0.0
    for _ in range(1 + _SECOND_CHANCES):
        comm.Barrier()
        began = time.perf_counter()
        ksp.solve(b, x)
        seconds += max(comm.allgather(time.perf_counter() - began))
        residual = case.relative_residual(x)
        if ksp.getConvergedReason() < 0 or not residual > case.rtol or ksp.getType() == "preonly":
            break
        if tighten and ksp.getNormType() != PETSc.KSP.NormType.UNPRECONDITIONED:
            ksp.setTolerances(rtol=ksp.getTolerances()[0] * case.rtol / residual / 2)
        ksp.setInitialGuessNonzero(True)
    x.destroy()
    return seconds, residual


class _Counted:
    def __init__(self, A: PETSc.Mat) -> None:
        self._A, self.products = A, 0

    def mult(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.products += 1
        self._A.mult(x, y)

    def multTranspose(self, shell: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.products += 1
        self._A.multTranspose(x, y)


def watched(method: Method, case: Case, limit: float) -> Run:
    """A peer under the time limit, with its products counted. Watching slows it a little."""
    run, comm, b_norm = Run(method.name), case.A.getComm().tompi4py(), case.b.norm() or 1
    Reason = PETSc.KSP.ConvergedReason
    counted = _Counted(case.A)
    shell = PETSc.Mat().createPython(case.A.getSizes(), counted, comm=comm)
    shell.setUp()
    began, calls = time.perf_counter(), 0

    def test(ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        nonlocal calls
        calls += 1
        elapsed, converged = time.perf_counter() - began, norm <= case.rtol * b_norm
        if calls % _WATCH_EVERY == 1 or converged:
            run.mark(elapsed, counted.products, norm / b_norm)
            if comm.bcast(elapsed > limit):
                return Reason.DIVERGED_MAX_IT
        if not math.isfinite(norm):
            return Reason.DIVERGED_NANORINF
        return Reason.CONVERGED_RTOL if converged else 0

    try:
        with _peer(method, case, shell) as ksp:
            ksp.setConvergenceTest(test)
            with on_all_ranks(comm):
                try:
                    ksp.setUp()
                    ksp.setUpOnBlocks()
                except PETSc.Error as error:
                    raise InputError(str(error)) from None
            residual = solve(ksp, case, case.b)[1]
        run.relative_residual, run.converged = residual, residual <= case.rtol
    except (InputError, PETSc.Error):
        pass  # some methods report a breakdown, or a side that they lack, as an error
    run.seconds = max(comm.allgather(time.perf_counter() - began))
    run.matvecs = counted.products
    shell.destroy()
    return run


def timed(method: Method, case: Case, operator: PETSc.Mat, watched: Run) -> float:
    """Seconds for a peer left alone, as its users run it. Infinite if it fails."""
    try:
        with _peer(method, case, operator) as ksp:
            ksp.setTolerances(max_it=2 * (watched.matvecs or 0) + 10)
            seconds, residual = solve(ksp, case, case.b)
    except PETSc.Error:
        return math.inf
    return seconds if residual <= case.rtol else math.inf
