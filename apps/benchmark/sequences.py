"""Races Auto with whole solvers over a sequence of solves, with one matrix or with drifting values.

mpiexec -n 2 python apps/benchmark/sequences.py MATRIX... [--solves 30] [--drift 0.01]

A file NAME_b.npy beside the matrix is its right-hand side, whose entries each solve scales at
random. All set-up counts, and a peer is set up again for new values.
"""

import argparse
import math
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fastgmres_mpi.bench.solvers import PEERS
from fastgmres_mpi.cli.cases import load
from fastgmres_mpi.petsc.algebra import is_symmetric

COMM = MPI.COMM_WORLD
OURS = (
    "-ksp_type python -ksp_python_type fastgmres_mpi.FastGMRES "
    "-pc_type python -pc_python_type fastgmres_mpi.Auto"
)
FACTORED = "-ksp_type preonly -pc_factor_mat_solver_type mumps -mat_mumps_icntl_14 60 -pc_type"
RTOL = 1e-6
# A peer is stopped once it has taken this many times as long as we did.
CUTOFF = 4


def drift(A, first, share):
    """A becomes D A D, where D differs from I by up to half of this share, smoothly."""
    D = A.createVecLeft()
    D.setArray(1 + share / 2 * np.sin(7 * np.arange(*A.getOwnershipRange()) / A.getSize()[0]))
    first.copy(A)
    A.diagonalScale(D, D)
    D.destroy()


def run(options, first, given, args, limit):
    """Return the seconds for all solves: infinite if one fails, or if they pass the limit."""
    database, rng = PETSc.Options(), np.random.default_rng(COMM.rank)
    words = options.split() + ["-ksp_pc_side", "right"] * ("preonly" not in options)
    database.insertString(" ".join(words))
    A, ksp, (x, b) = first.copy(), PETSc.KSP().create(COMM), first.createVecs()
    ksp.setOperators(A)
    ksp.setTolerances(rtol=RTOL, atol=0, divtol=1e30, max_it=300)
    ksp.setFromOptions()
    r, seconds = b.duplicate(), 0.0
    for k in range(args.solves):
        if args.drift:
            drift(A, first, k * args.drift)
        b.setArray(given * rng.uniform(0.5, 1.5, len(given)))
        COMM.Barrier()
        began = time.perf_counter()
        ksp.solve(b, x)
        seconds += max(COMM.allgather(time.perf_counter() - began))
        A.mult(x, r)
        r.axpy(-1, b)
        if seconds > limit or not r.norm() <= 2 * RTOL * b.norm():
            seconds = math.inf
            break
    for item in (ksp, A, x, b, r):
        item.destroy()
    for name in words[::2]:
        del database[name]
    return seconds


def main(args):
    ratios = []
    for spec in args.matrices:
        rhs = Path(spec).with_name(Path(spec).stem + "_b.npy")
        A, b, _ = load(spec, str(rhs) if rhs.exists() else None, COMM)
        case = A, b.getArray(), args
        peers = PEERS | {"mumps": f"{FACTORED} lu"}
        if is_symmetric(A):
            peers["cholesky"] = f"{FACTORED} cholesky"
        times, limit = {}, CUTOFF * run(OURS, *case, math.inf)
        for name, options in peers.items():
            times[name] = run(options, *case, min([limit, *times.values()]))
        best = min(times, key=times.get)
        turns = [[run(o, *case, limit) for o in (OURS, peers[best])] for _ in range(3)]
        ours, theirs = np.median(turns, axis=0)
        ratios.append(ours / theirs)
        PETSc.Sys.Print(
            f"{Path(spec).stem:20} ours {ours:6.2f} s, {best} {theirs:6.2f} s: {ratios[-1]:.2f}"
        )
        A.destroy()
    PETSc.Sys.Print(f"geometric mean {np.exp(np.log(ratios).mean()):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("matrices", nargs="+")
    parser.add_argument("--solves", type=int, default=30)
    parser.add_argument("--drift", type=float, default=0, help="the change of A in each step")
    main(parser.parse_args())
