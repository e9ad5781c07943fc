"""Measures the multilevel preconditioner: cycles, memory, set-up, and the refresh for new values.

mpiexec -n 2 python apps/benchmark/multilevel.py MATRIX... [--rhs FILE] [--modes FILE]

With a near-null space, as the columns of an .npy file, it also races GAMG given the same.
"""

import argparse
import time

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fastgmres_mpi import FastGMRES, Multilevel
from fastgmres_mpi.adapters.pc import PythonPC
from fastgmres_mpi.cli.cases import load
from fastgmres_mpi.petsc.assembly import vector_from_rows

COMM = MPI.COMM_WORLD


def timed(work, *arguments):
    COMM.Barrier()
    began = time.perf_counter()
    work(*arguments)
    return max(COMM.allgather(time.perf_counter() - began))


def solve(ksp, A, b):
    """Seconds of set-up, and of the solve after it."""
    ksp.setOperators(A)
    ksp.setPCSide(PETSc.PC.Side.RIGHT)
    ksp.setTolerances(rtol=1e-6, max_it=1000)
    x = b.duplicate()
    seconds = timed(ksp.setUp), timed(ksp.solve, b, x)
    return seconds if (b - A * x).norm() <= 1e-6 * b.norm() else (np.nan, np.nan)


def ours(A, b):
    ksp = PETSc.KSP().createPython(FastGMRES(), COMM)
    pc = ksp.getPC()
    pc.setType("python")
    pc.setPythonContext(Multilevel())
    first, solving = solve(ksp, A, b)
    held = COMM.allreduce(PythonPC.preconditioner_of(pc).nbytes)
    index = np.dtype(PETSc.IntType).itemsize
    copy = A.getInfo()["nz_used"] * (index + b.array_r.itemsize) + A.size[0] * index
    A.scale(1.1)
    facts = first + solving, ksp.getIterationNumber(), first, timed(pc.setUp) / first, held / copy
    ksp.destroy()
    return facts


def gamg(A, b):
    ksp = PETSc.KSP().create(COMM)
    ksp.setGMRESRestart(60)
    ksp.getPC().setType("gamg")
    seconds = sum(solve(ksp, A, b))
    ksp.destroy()
    return seconds


def with_modes(A, b, path):
    """Three unknowns at each node, so the rows are dealt out again."""
    modes, n = np.linalg.qr(np.load(path))[0], A.size[0]
    first, end = (n // 3 * rank // COMM.size * 3 for rank in (COMM.rank, COMM.rank + 1))
    rows = PETSc.IS().createStride(end - first, first, 1, COMM)
    rows.setBlockSize(3)
    A = A.createSubMatrix(rows, rows)
    vectors = [vector_from_rows(column[first:end], A) for column in modes.T]
    A.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    return A, vector_from_rows(np.concatenate(COMM.allgather(b.array_r))[first:end], A)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("matrices", nargs="+")
    parser.add_argument("--rhs")
    parser.add_argument("--modes")
    parser.add_argument("--repeat", type=int, default=3)
    args = parser.parse_args()
    for spec in args.matrices:
        A, b, _ = load(spec, args.rhs, COMM)
        if args.modes:
            A, b = with_modes(A, b, args.modes)
        facts = np.median([ours(A, b) for _ in range(args.repeat)], axis=0)
        line = "{:.2f} s, {:.0f} steps, set-up {:.2f} s, refresh {:.2f} of it, memory {:.2f} of A"
        PETSc.Sys.Print(f"{spec}: {line.format(*facts)}")
        if args.modes:
            PETSc.Sys.Print(f"GAMG: {np.median([gamg(A, b) for _ in range(args.repeat)]):.2f} s")
        A.destroy()
