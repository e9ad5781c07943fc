"""One solve by a whole solver. It may hang or crash, so it belongs in a process of its own."""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from petsc4py import PETSc

from ..errors import InputError
from ..petsc import compat
from . import runs
from .runs import Case, Run
from .solvers import Solver

PREFIX = "peer_"
# PETSc's errors for an unknown type, and for a missing factorisation package.
_ABSENT_CODES = 86, 92
_SECONDS_BETWEEN_NEWS = 0.25
# A long curve gets a point each time that its seconds have grown by this factor.
_CURVE_GROWTH = 1.02


@dataclass
class WholeRun(Run):
    absent: bool = False
    cause: str | None = None
    """Why it did not converge."""
    unread: list[str] = field(default_factory=list)


def ours(case: Case, limit: float) -> WholeRun:
    run = WholeRun(**vars(runs.ours(case, limit)))
    if not run.converged:
        run.cause = _shortfall(run)
    return run


@contextmanager
def options_of(solver: Solver) -> Iterator[None]:
    database = PETSc.Options(PREFIX)
    for key, value in solver.options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in solver.options:
            database.delValue(key)


def peer(name: str, case: Case, tell: Callable[[WholeRun], None]) -> WholeRun:
    """Inside `options_of`. `tell` gets the run so far now and then, in case it never ends.

    Nothing here stops the peer: agreeing on the time would charge it for extra collectives.
    """
    run, b_norm = WholeRun(name, matvecs=None), case.b.norm() or 1
    earlier, next_point, next_news = 0.0, 0.0, _SECONDS_BETWEEN_NEWS

    def monitor(ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        nonlocal next_point, next_news
        elapsed = time.perf_counter() - began
        if run.setup_seconds is None:
            run.setup_seconds = elapsed
        if elapsed >= next_point:
            run.mark(elapsed, None, norm / b_norm)
            next_point = _CURVE_GROWTH * elapsed
        if iteration and elapsed >= next_news:  # some options are read in the first step
            tell(run)
            next_news = elapsed + _SECONDS_BETWEEN_NEWS

    with ExitStack() as stack:
        # A peer may scale or factor in place, and its judge needs the system as it was.
        A, b, ksp = case.A.copy(), case.b.copy(), PETSc.KSP().create(case.A.getComm())
        for thing in (A, b, ksp):
            stack.callback(thing.destroy)
        try:
            _configure(ksp, A, case.rtol)
            if ksp.getType() == "preonly":  # a monitor would make it compute residuals
                run.setup_seconds = earlier = _set_up(ksp)
            else:
                ksp.setMonitor(monitor)
            began = time.perf_counter()
            seconds, run.relative_residual = runs.solve(ksp, case, b, tighten=True)
            run.seconds = earlier + seconds
        except PETSc.Error as error:
            if error.ierr not in _ABSENT_CODES:
                stack.pop_all()  # the other ranks may never join in destroying
                raise InputError(str(error.__cause__ or compat.message(error))) from None
            cause = re.sub(".*https://.*?: ", "", compat.message(error))  # general advice is first
            return WholeRun(name, matvecs=None, absent=True, cause=cause)
        run.reason = compat.reason_name(ksp.getConvergedReason())
    run.converged = run.relative_residual <= case.rtol
    run.mark(max([run.seconds, *run.curve["seconds"]]), None, run.relative_residual)
    if not run.converged:
        run.cause = _shortfall(run)
    return run


def _configure(ksp: PETSc.KSP, A: PETSc.Mat, rtol: float) -> None:
    ksp.setOptionsPrefix(PREFIX)
    ksp.setOperators(A)
    ksp.setTolerances(rtol=rtol, atol=0, divtol=1e30, max_it=10**9)
    ksp.setFromOptions()
    if "ksp_pc_side" not in PETSc.Options(PREFIX):
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        try:
            ksp.getPCSide()
        except PETSc.Error:  # the method, such as cg, or the chosen norm has no right side
            ksp.setPCSide(PETSc.PC.Side.LEFT)


def _set_up(ksp: PETSc.KSP) -> float:
    comm = ksp.getComm().tompi4py()
    comm.Barrier()
    began = time.perf_counter()
    ksp.setUp()
    ksp.setUpOnBlocks()
    return max(comm.allgather(time.perf_counter() - began))


def _shortfall(run: Run) -> str:
    return f"true residual {run.relative_residual:.1e} after {run.reason}"
