"""Races fastGMRES with gmres and bcgs under a program's own preconditioner, set up beforehand.

mpiexec -n 2 python apps/benchmark/drop_in.py MATRIX... --pc hypre ilu1 [--solves 5 --changing]

A file NAME_b.npy beside the matrix is its right-hand side.
"""

import argparse
import contextlib
import math
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import fastgmres_mpi
from fastgmres_mpi.cli.cases import load

COMM = MPI.COMM_WORLD
PCS = {
    **{name: f"-pc_type {name}" for name in ("none", "bjacobi", "sor", "asm", "hypre", "gamg")},
    "ilu1": "-pc_type bjacobi -sub_pc_factor_levels 1",
    "ilu2": "-pc_type bjacobi -sub_pc_factor_levels 2",
    "rcm": "-pc_type bjacobi -sub_pc_factor_levels 1 -sub_pc_factor_mat_ordering_type rcm",
    "icc": "-pc_type bjacobi -sub_pc_type icc",
    "asm-lu": "-pc_type asm -sub_pc_type lu",
    "mumps": "-pc_type lu -pc_factor_mat_solver_type mumps -mat_mumps_icntl_14 60",
}


def solves(kind, A, b, options, args):
    """Seconds and iterations for all solves. Seconds are infinite if one fails."""
    database = PETSc.Options()
    words = f"-ksp_type {kind} {options}".split()
    database.insertString(" ".join(words))
    A, x, rhs = A.copy(), b.duplicate(), b.copy()
    x.zeroEntries()
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(A)
    ksp.setTolerances(rtol=args.rtol, divtol=1e30, max_it=args.max_it)
    ksp.setInitialGuessNonzero(args.stepping)
    ksp.setFromOptions()
    seconds = work = 0
    try:
        for _ in range(args.solves):
            ksp.setUp()
            ksp.setUpOnBlocks()
            COMM.Barrier()
            began = time.perf_counter()
            ksp.solve(rhs, x)
            seconds += max(COMM.allgather(time.perf_counter() - began))
            work += ksp.getPythonContext().matvecs if kind == "fastgmres" else ksp.its
            if ksp.getConvergedReason() < 0:
                return math.inf, work
            if args.stepping:
                rhs.waxpy(args.shift, x, b)
            if args.changing:
                A.setDiagonal(1.001 * A.getDiagonal())
    except PETSc.Error:
        return math.inf, work
    finally:
        for item in (ksp, A, x, rhs):
            item.destroy()
        for name in words[::2]:
            del database[name]
    return seconds, work


def race(A, b, options, args):
    """Each solver's median time, and its count. They take turns, as the machine's speed wanders."""
    runs = {kind: [] for kind in (*args.peers.split(","), "fastgmres")}
    for _ in range(args.repeat):
        for kind, earlier in runs.items():
            best = min((r[0][0] for r in runs.values() if r), default=0)
            if kind == "fastgmres" and best == math.inf:
                return {}
            if not earlier or earlier[0][0] < 3 * best:
                earlier.append(solves(kind, A, b, options, args))
    return {kind: sorted(results)[len(results) // 2] for kind, results in runs.items()}


def main(args):
    fastgmres_mpi.register()
    ratios = []
    for spec in args.matrices:
        rhs = Path(spec).with_name(Path(spec).stem + "_b.npy")
        A, b, _ = load(spec, str(rhs) if rhs.exists() else None, COMM)
        if args.shift:
            A.shift(args.shift)
        for pc, side in ((pc, side) for pc in args.pc for side in args.sides):
            label = f"{Path(spec).stem:16} {pc:7} {side:5}"
            if not (results := race(A, b, f"{PCS[pc]} -ksp_pc_side {side}", args)):
                PETSc.Sys.Print(label, "no peer solves it")
                continue
            *peers, ours = (seconds for seconds, _ in results.values())
            cells = (f"{kind} {1e3 * s:9.2f} ms ({n:5})" for kind, (s, n) in results.items())
            ratios.append(ours / min(peers))
            PETSc.Sys.Print(label, *cells, f" {ratios[-1]:.2f}")
        A.destroy()
    with contextlib.suppress(ValueError):
        worst = max(ratios)
        PETSc.Sys.Print(f"geometric mean {np.exp(np.log(ratios).mean()):.2f}, worst {worst:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("matrices", nargs="+")
    parser.add_argument("--pc", nargs="+", choices=PCS, default=["bjacobi"])
    parser.add_argument("--sides", nargs="+", default=["left", "right"])
    parser.add_argument("--peers", default="gmres,bcgs")
    parser.add_argument("--solves", type=int, default=1)
    parser.add_argument("--changing", action="store_true", help="new values for each solve")
    parser.add_argument("--stepping", action="store_true", help="implicit Euler, from the last x")
    parser.add_argument("--shift", type=float, default=0, help="added to the diagonal: 1 / dt")
    parser.add_argument("--rtol", type=float, default=1e-6)
    parser.add_argument("--max-it", type=int, default=10000)
    parser.add_argument("--repeat", type=int, default=3)
    main(parser.parse_args())
