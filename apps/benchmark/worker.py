"""The MPI job that times solvers on one system. `job.Job` starts it, and kills it if need be.

Each line of input asks for a run. Rank 0 answers with two lines of JSON: one as the clock starts,
and one with the outcome.
"""

import ctypes
import json
import os
import sys
from contextlib import ExitStack
from typing import Any

import blocks
import numpy as np
from entrants import enter
from job import RTOL, Run, Task
from mpi4py import MPI
from petsc4py import PETSc
from problem import COMM, Problem
from solvers import Solver

import fastgmres_mpi

# In the order of virtual_clock.c.
_COUNTS = "work", "messages", "collectives", "bytes", "dense", "communicators"
# A recurrence's norm may be a little below the true one, and a peer should not fail for that.
_ALLOWANCE = 2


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


def run(problem: Problem, solver: Solver, task: Task) -> Run:
    rng, setting_up, solving = np.random.default_rng(COMM.rank), Clock(), Clock()
    if "blocks" in solver.given:
        problem = problem.in_blocks
    with ExitStack() as cleanup:
        A, b, (x, r) = problem.A.copy(), problem.b.copy(), problem.A.createVecs()
        for thing in (A, b, x, r):
            cleanup.callback(thing.destroy)
        entrant = enter(problem, A, solver, cleanup)
        if task.drop_in:
            entrant.set_up()
        _answer({})
        if not task.drop_in:
            with setting_up:
                entrant.set_up()
        work = 0
        for k in range(task.solves):
            if k and task.changing:
                problem.replay(k, A, b)
                with setting_up:
                    entrant.update()
            elif k:
                b.setArray(problem.b.array_r * rng.uniform(0.5, 1.5, b.getLocalSize()))
            with solving:
                last = entrant.solve(b, x)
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


def run_columns(problem: Problem, solver: Solver, task: Task) -> Run:
    shape, clock = (task.columns, problem.b.getLocalSize()), Clock()
    B = np.random.default_rng(COMM.rank).standard_normal(shape).astype(PETSc.ScalarType).T
    with ExitStack() as cleanup:
        if task.repeats:
            solve = blocks.set_up(problem, solver, cleanup)
            solve(B[:, 0])
        _answer({})
        with clock:
            if not task.repeats:
                solve = blocks.set_up(problem, solver, cleanup)
            X, outcome = blocks.in_turn(solve, B) if solver.in_turn else solve(B)
    if not blocks.are_solved(problem.A, B, X, _ALLOWANCE * RTOL):
        return Run(failure="not converged")
    return outcome._replace(seconds=clock.reading()["seconds"])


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
        first, second = json.loads(line)
        solver, task = Solver(*first), Task(*second)
        _answer((run_columns if task.columns else run)(problem, solver, task)._asdict())


if __name__ == "__main__":
    main(sys.argv[1])
