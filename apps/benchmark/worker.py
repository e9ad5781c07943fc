"""The MPI job that times solvers on one system. `job.Job` starts it, and kills it if need be.

Each line of input asks for a run. Rank 0 answers with two lines of JSON: one as the clock starts,
and one with the outcome.
"""

import ctypes
import json
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from job import RTOL, Run, Task
from mpi4py import MPI
from petsc4py import PETSc
from problem import COMM, Problem
from solvers import Solver

import fastgmres_mpi

_PREFIX = "raced_"
# In the order of virtual_clock.c.
_COUNTS = "work", "messages", "collectives", "bytes", "dense", "communicators"
# A recurrence's norm may be a little below the true one, and a peer should not fail for that.
_ALLOWANCE = 2

Solve = Callable[[PETSc.Vec, PETSc.Vec], Run]
"""Takes b and x. It returns what the solver says of its work."""


class Clock:
    """Adds up seconds, and under the virtual clock its counts, for the rank that has the most."""

    def __init__(self) -> None:
        self._total = np.zeros(1 + len(_COUNTS))
        try:
            library, counters = ctypes.CDLL(None), ctypes.c_double * len(_COUNTS)
            self._counts: Any = counters.in_dll(library, "virtual_clock_counts")
        except ValueError:
            self._counts = [0.0] * len(_COUNTS)

    def __enter__(self) -> None:
        COMM.Barrier()
        self._began = np.array([MPI.Wtime(), *self._counts])

    def __exit__(self, error: object, *_: object) -> None:
        used = np.array([MPI.Wtime(), *self._counts]) - self._began
        if not error:
            COMM.Allreduce(MPI.IN_PLACE, used, MPI.MAX)
            self._total += used

    def reading(self) -> dict[str, float]:
        return dict(zip(("seconds", *_COUNTS), self._total.tolist(), strict=True))


def _ours(
    problem: Problem, A: PETSc.Mat, solver: Solver, cleanup: ExitStack
) -> tuple[Callable[[], None], Solve]:
    hints, made = problem.hints() if solver.given else {}, []
    rtol = RTOL if solver.has_tolerance else None

    def set_up() -> None:
        made.append(cleanup.enter_context(fastgmres_mpi.Solver(A, rtol=rtol, **hints)))

    def solve(b: PETSc.Vec, x: PETSc.Vec) -> Run:
        result = made[0].solve(b)
        result.x.copy(x)
        result.x.destroy()
        estimates = [result.error_estimate, *(f.get("error_estimate") for f in result.fields)]
        estimate = max((value for value in estimates if value is not None), default=None)
        return Run(work=result.matvecs, pc=result.pc, estimate=estimate)

    return set_up, solve


def _by_options(
    problem: Problem, A: PETSc.Mat, solver: Solver, cleanup: ExitStack
) -> tuple[Callable[[], None], Solve]:
    words, database = solver.options.split(), PETSc.Options()
    words = [f"-{_PREFIX}{word[1:]}" if word[0] == "-" else word for word in words]
    database.insertString(" ".join(words))
    for word in words:
        if word[0] == "-":
            cleanup.callback(database.delValue, word)
    if solver.needs:
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        A.setOption(PETSc.Mat.Option.SPD, problem.positive)
    cleanup.callback((ksp := PETSc.KSP().create(COMM)).destroy)
    if solver.mat_type:
        cleanup.callback((converted := A.convert(solver.mat_type, PETSc.Mat())).destroy)
    ksp.setOperators(converted if solver.mat_type else A, A)
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setTolerances(rtol=RTOL, atol=0, divtol=1e30, max_it=10**6)
    ksp.setFromOptions()
    matching = problem.tell(ksp, solver.given, cleanup)

    def set_up() -> None:
        ksp.setUp()
        ksp.setUpOnBlocks()
        if matching:
            matching.install(ksp.getPC())

    def solve(b: PETSc.Vec, x: PETSc.Vec) -> Run:
        ksp.solve(b, x)
        if ksp.getConvergedReason() < 0:
            x.set(0)
        return Run(work=ksp.getPythonContext().matvecs if ksp.getType() == "python" else ksp.its)

    return set_up, solve


def run(problem: Problem, solver: Solver, task: Task) -> Run:
    rng, setting_up, solving = np.random.default_rng(COMM.rank), Clock(), Clock()
    with ExitStack() as cleanup:
        A, b, (x, r) = problem.A.copy(), problem.b.copy(), problem.A.createVecs()
        for thing in (A, b, x, r):
            cleanup.callback(thing.destroy)
        set_up, solve = (_by_options if solver.options else _ours)(problem, A, solver, cleanup)
        if task.drop_in:
            set_up()
        _answer({})
        if not task.drop_in:
            with setting_up:
                set_up()
        work = 0
        for k in range(task.solves):
            if k:
                b.setArray(problem.b.array_r * rng.uniform(0.5, 1.5, b.getLocalSize()))
            with solving:
                last = solve(b, x)
            A.mult(x, r)
            r.axpy(-1, b)
            # On the left a KSP tests another norm, so it is only asked to have converged.
            solved = x.norm() > 0 if task.drop_in else r.norm() <= _ALLOWANCE * RTOL * b.norm()
            if not solved:
                return Run(failure="not converged")
            work += last.work
        error = problem.error(x) if task.measures_error else None
    phases = {"set_up": setting_up.reading(), "solve": solving.reading()}
    seconds = sum(phase["seconds"] for phase in phases.values())
    return last._replace(seconds=seconds, work=work, phases=phases, error=error)


def _facts(problem: Problem) -> dict[str, Any]:
    return {
        "rows": problem.A.getSize()[0],
        "symmetric": problem.symmetric,
        "positive": problem.positive,
        "absent": [name for name in ("hypre", "mumps") if not PETSc.Sys.hasExternalPackage(name)],
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{MPI.get_vendor()[0]} {MPI.get_vendor()[1][0]}",
        "pids": COMM.gather(os.getpid()),
    }


def _answer(message: dict[str, Any]) -> None:
    if COMM.rank == 0:
        print(json.dumps(message), flush=True)


def main(source: str) -> None:
    problem = Problem(source)
    fastgmres_mpi.solve([[2.0]], [1.0])  # Python's imports are no part of a solve
    _answer(_facts(problem))
    while line := COMM.bcast(sys.stdin.readline().strip() if COMM.rank == 0 else None):
        solver, task = json.loads(line)
        _answer(run(problem, Solver(*solver), Task(*task))._asdict())


if __name__ == "__main__":
    main(sys.argv[1])
