"""Ways to solve for many right-hand sides, which are the columns of this rank's rows of B."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp
from entrants import ByOptions
from job import RTOL, Run
from numpy.typing import NDArray
from petsc4py import PETSc
from problem import COMM, Problem
from scipy.sparse.linalg import splu
from solvers import Solver

import fastgmres_mpi

Solve = Callable[[NDArray], tuple[NDArray, Run]]


def set_up(problem: Problem, solver: Solver, cleanup: ExitStack) -> Solve:
    """Return a function that solves for one column, or for several as a block."""
    A = problem.A
    if solver.name == "splu":
        factors = splu(sp.csr_matrix(A.getValuesCSR()[::-1]).tocsc())
        return lambda B: (factors.solve(B), Run(work=B.size // len(B)))
    if solver.options:
        peer = ByOptions(problem, A, solver, cleanup)
        peer.set_up()
        return _on_operands(A, peer.solve_anew, cleanup)
    ours = cleanup.enter_context(fastgmres_mpi.Solver(A, rtol=RTOL))

    def solve(B: NDArray | PETSc.Mat) -> tuple[NDArray | PETSc.Mat, Run]:
        result = ours.solve(B)
        return result.x, Run(work=result.matvecs, pc=result.pc)

    return solve if COMM.size == 1 else _on_operands(A, solve, cleanup)


def in_turn(solve: Solve, B: NDArray) -> tuple[NDArray, Run]:
    solutions, runs = zip(*map(solve, B.T), strict=True)
    return np.column_stack(solutions), runs[-1]._replace(work=sum(run.work for run in runs))


def are_solved(A: PETSc.Mat, B: NDArray, X: NDArray, tolerance: float) -> bool:
    x, r = A.createVecs()
    squares = []
    for b, solution in zip(B.T, X.T, strict=True):
        x.setArray(solution)
        A.mult(x, r)
        squares.append(np.linalg.norm([b - r.array_r, b], axis=1) ** 2)
    residuals, sizes = np.sqrt(COMM.allreduce(np.array(squares))).T
    return bool((residuals <= tolerance * sizes).all())


def _on_operands(A: PETSc.Mat, solve: Callable, cleanup: ExitStack) -> Solve:
    """Adapt a function that takes and returns a dense Mat, or a Vec for one column."""

    def on_arrays(B: NDArray) -> tuple[NDArray, Run]:
        if B.ndim == 1:
            given = PETSc.Vec().createWithArray(B, comm=COMM)
        else:
            given = PETSc.Mat().createDense((A.getSizes()[0], (None, B.shape[1])), array=B)
            given.assemble()
        found, run = solve(given)
        cleanup.callback(given.destroy)
        cleanup.callback(found.destroy)
        return (found.array_r if B.ndim == 1 else found.getDenseArray()).copy(), run

    return on_arrays
