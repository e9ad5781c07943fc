"""One solve by fastGMRES, with the history that the paper's figures show."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from fastgmres_mpi import FastGMRES, InputError, Step
from fastgmres_mpi.cli.system import load
from fastgmres_mpi.petsc.assembly import matrix_from_rows, vector_from_rows

WORLD = MPI.COMM_WORLD
Reason = PETSc.KSP.ConvergedReason
PAPER = {"basis": "arnoldi", "batch": 1}
LONGEST_SECONDS = 300.0


@dataclass(frozen=True)
class Problem:
    name: str
    A: PETSc.Mat
    b: PETSc.Vec
    nnz: int
    own_b: bool = False
    time_limit: float = LONGEST_SECONDS


@dataclass
class Run:
    """Residuals are relative, and preconditioned if the preconditioner is on the left."""

    outcome: str = "failed"
    """Or "solved", "time limit", "step limit"."""
    seconds: float = 0.0
    products: int = 0
    residual: float = math.nan
    unpreconditioned: float = math.nan
    b_norm: float = math.nan
    steps: list[Step] = field(default_factory=list)
    times: list[float] = field(default_factory=list)
    """At the start and after each outer step of fastGMRES, like `history`."""
    history: list[float] = field(default_factory=list)

    def series(self, name: str) -> np.ndarray:
        """A residual or bound of each step, made relative and indexed like `history`."""
        return np.array([None] + [getattr(s, name) for s in self.steps], float) / self.b_norm

    @property
    def k_range(self) -> str:
        """Without the inner solves that the tolerance cut short, if there are others."""
        ks = [s.k for s in self.steps if s.stopped_by != "C3"] or [s.k for s in self.steps]
        return " to ".join(map(str, sorted({min(ks), max(ks)}))) if ks else "-"


def say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def read(spec: str, time_limit: float | None) -> Problem:
    system = load(spec, WORLD)
    own_b = system.b is not None
    try:
        A = matrix_from_rows(system.rows, system.n, WORLD)
        b = vector_from_rows(system.b[:, 0], A) if own_b else _random_vector(A)
    except InputError as error:
        raise InputError(f"{spec}: {error}") from None
    if not b.norm():
        b, own_b = _random_vector(A), False
    time_limit = time_limit or min(max(round(system.nnz / 1e5), 3), LONGEST_SECONDS)
    return Problem(Path(spec).name, A, b, system.nnz, own_b, time_limit)


def from_matrix(name: str, matrix: Any) -> Problem:
    """For a small matrix that every rank holds whole."""
    whole = sp.csr_matrix(matrix)
    n = whole.shape[0]
    start, stop = (n * rank // WORLD.size for rank in (WORLD.rank, WORLD.rank + 1))
    A = matrix_from_rows(whole[start:stop], n, WORLD)
    return Problem(name, A, _random_vector(A), whole.nnz)


def _random_vector(A: PETSc.Mat) -> PETSc.Vec:
    whole = np.random.default_rng(1).standard_normal(A.getSize()[0])
    return vector_from_rows(whole[slice(*A.getOwnershipRange())], A)


def warm_up() -> None:
    """So that no timed solve pays for loading code."""
    fastgmres(from_matrix("", sp.diags(np.arange(1.0, 9))), {}, rtol=0.1)


def fastgmres(
    problem: Problem,
    options: dict[str, Any],
    *,
    rtol: float,
    ilu: str | None = None,
    max_it: int = 10**6,
    trace: bool = False,
    watch: Callable[[FastGMRES], None] | None = None,
) -> Run:
    """With `trace`, each entry of the history is recomputed from its iterate, off the clock."""
    context = FastGMRES(**options)
    ksp = PETSc.KSP().createPython(context, WORLD)
    trial = _Trial(ksp, problem, rtol, ilu, max_it)
    run, iterate = trial.run, problem.b.duplicate()

    def monitor(ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        run.times.append(trial.clock())
        if trace and iteration:
            ksp.buildSolution(iterate)
            norm = trial.norms(iterate)[0]
        if watch and iteration:
            watch(context)
        run.history.append(norm / run.b_norm)
        trial.set_clock(run.times[-1])

    ksp.setMonitor(monitor)
    trial.solve()
    run.steps, run.products = context.steps, context.matvecs
    iterate.destroy()
    return trial.finish()


class _Trial:
    """The preconditioner, the stopping test, and a clock that a monitor can set back."""

    def __init__(
        self, ksp: PETSc.KSP, problem: Problem, rtol: float, ilu: str | None, most: int
    ) -> None:
        self.run = Run()
        self._ksp, self._problem, self._rtol = ksp, problem, rtol
        self._left, self._late = ilu == "left", False
        self._x, self._r, self._z = (problem.b.duplicate() for _ in range(3))
        self._x.zeroEntries()
        ksp.setOperators(problem.A)
        ksp.getPC().setType("none" if not ilu else "ilu" if WORLD.size == 1 else "bjacobi")
        ksp.setPCSide(PETSc.PC.Side.LEFT if self._left else PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=rtol, atol=0, max_it=most)
        ksp.setConvergenceTest(self._test)
        WORLD.Barrier()
        self.set_clock(0.0)

    def clock(self) -> float:
        return time.perf_counter() - self._zero

    def set_clock(self, seconds: float) -> None:
        self._zero = time.perf_counter() - seconds

    def norms(self, x: PETSc.Vec) -> tuple[float, float]:
        """Of the residual that the method works on, and of b - A x."""
        self._problem.A.mult(x, self._r)
        self._r.aypx(-1, self._problem.b)
        if self._left:
            self._ksp.getPC().apply(self._r, self._z)
        return _norm(self._z if self._left else self._r), _norm(self._r)

    def solve(self) -> None:
        ksp, run, b = self._ksp, self.run, self._problem.b
        ksp.solve(b, self._x)
        run.seconds = WORLD.allreduce(self.clock(), MPI.MAX)
        norm, plain = self.norms(self._x)
        run.residual, run.unpreconditioned = norm / run.b_norm, plain / b.norm()
        reason = ksp.getConvergedReason()
        if run.residual <= self._rtol:
            run.outcome = "solved"
        elif self._late or run.seconds > self._problem.time_limit:
            run.outcome = "time limit"
        elif reason == Reason.DIVERGED_MAX_IT:
            run.outcome = "step limit"

    def finish(self) -> Run:
        for thing in (self._ksp, self._x, self._r, self._z):
            thing.destroy()
        return self.run

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if not math.isfinite(norm):
            return Reason.DIVERGED_NANORINF
        if math.isnan(self.run.b_norm):
            self.run.b_norm = norm or math.nan
        if norm <= self._rtol * self.run.b_norm:
            return Reason.CONVERGED_RTOL
        if iteration:
            self._late = WORLD.allreduce(self.clock() > self._problem.time_limit, MPI.LOR)
        return Reason.DIVERGED_MAX_IT if self._late else 0


def _norm(vec: PETSc.Vec) -> float:
    """PETSc's own raises an error in some builds if a failed ILU has left NaN."""
    local = vec.getArray(readonly=True)
    return math.sqrt(WORLD.allreduce(float(np.vdot(local, local).real)))
