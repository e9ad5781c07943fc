"""Measures the table of fastgmres_mpi/costs.py, and prints it beside the one in use.

mpiexec -n 2 python apps/benchmark/costs.py [MATRIX...]

Each kind of work is timed on every matrix. The terms that the table has for it are then fitted by
nonnegative least squares on the relative errors.
"""

import sys
import time
from collections import defaultdict

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.optimize import nnls

from fastgmres_mpi import FastGMRES
from fastgmres_mpi.adapters.packing import Packing, copy_for
from fastgmres_mpi.cli.cases import load
from fastgmres_mpi.costs import COSTS, Cost
from fastgmres_mpi.machine.reductions import Reducer
from fastgmres_mpi.native.dense import combine, dots
from fastgmres_mpi.native.storage import block
from fastgmres_mpi.petsc import pcs
from fastgmres_mpi.precond.base import Usage
from fastgmres_mpi.precond.builtin import Builtin
from fastgmres_mpi.precond.direct import libraries, superlu
from fastgmres_mpi.precond.multilevel.multigrid import Multigrid

COMM = MPI.COMM_WORLD
MATRICES = [
    *(f"recirculating:{side}" for side in (30, 100, 400)),
    *(f"convdiff3d:{side}" for side in (10, 24, 60)),
    *(f"oseen:{side}" for side in (20, 60, 200)),
]
# Larger matrices are not factored. Above the second limit, dense arithmetic is most of the time.
MOST_FACTORED, DENSE_OPERATIONS = 50_000, 1e9
VECTORS = 20


def timed(work, *arguments, repeat=1):
    COMM.Barrier()
    began = time.perf_counter()
    for _ in range(repeat):
        work(*arguments)
    return COMM.allreduce(time.perf_counter() - began, MPI.MAX) / repeat


def inner_solves(A, b, **options):
    """Return the seconds for each product once a solve is under way, and the overhead before."""
    ksp = PETSc.KSP().createPython(solver := FastGMRES(basis="chebyshev", **options), COMM)
    ksp.setOperators(A)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-12, max_it=8)
    ksp.solve(b, b.duplicate())
    first, last = solver.steps[min(2, len(solver.steps) - 2)], solver.steps[-1]
    ksp.destroy()
    each = (last.seconds - first.seconds) / (last.matvecs - first.matvecs)
    return COMM.bcast((each, first.seconds - each * first.matvecs))


def krylov(A, b, rows, entries):
    """Yield the name, the rows, the entries and the seconds of each kind of work."""
    yield "product", rows, entries, (product := timed(A.mult, b, b.duplicate(), repeat=20))
    V = block(VECTORS + 1, b.getLocalSize(), b.array_r.dtype)
    V[:] = b.array_r
    seconds = timed(lambda: combine(dots(V, 1)[0, :-1], V[:-1], V[-1]), repeat=3)
    yield "orthogonalize", rows, entries, seconds / VECTORS
    each, overhead = inner_solves(A, b, pack=False)
    yield "sketch", rows, entries, each - product
    yield "inner_solves", rows, entries, overhead
    yield "packed_step", rows, entries, inner_solves(A, b)[0]


def one_level(A, b, rows, entries):
    def apply(v):
        pc.apply(PETSc.Vec().createWithArray(v.astype(b.array_r.dtype), comm=COMM), x)
        return x.array_r.copy()

    x = b.duplicate()
    for name, packs, read in (("none", "pack_matrix", 1), ("ilu", "pack_factors", 2)):
        seconds = timed((M := Builtin(name)).set_up, A)
        if name == "ilu":
            yield "ilu", rows, entries, seconds
            yield "one_level", rows, entries, timed(M.apply, b, x, repeat=20)
        pc = M.petsc_pc
        packing = Packing(copy_for(pc, pcs.inner_pc(pc)), Reducer(COMM), read * entries, False)
        for kind in (packs, "repack"):
            yield kind, rows, read * entries, timed(packing.update, A, pc, apply, False, np.inf)
        packing.free()
        M.free()


def multigrid(A, b, rows, entries):
    (M := Multigrid()).set_usage(Usage(flexible=True))
    yield "multigrid_set_up", rows, entries, timed(M.set_up, A)
    x, y = A.createVecs()
    yield "multigrid_step", rows, entries, timed(lambda: (M.apply(b, x), A.mult(x, y)), repeat=5)
    M.free()


def direct(A, b, rows, entries):
    n, nonzeros = rows * COMM.size, entries * COMM.size
    if n > MOST_FACTORED:
        return
    if libraries.has("mumps"):
        M = libraries.Mumps(strict=False, spare=60)
        yield "lu_analysis", n, nonzeros, timed(M.analyse, A)
        seconds = timed(M.set_up, A) * COMM.size
        dense = M.operations > DENSE_OPERATIONS
        yield ("lu_flop", 0, 0, seconds / M.operations) if dense else ("lu", n, nonzeros, seconds)
        yield "lu_step", rows, entries, timed(M.apply, b, b.duplicate(), repeat=3)
        M.free()
    (M := superlu.SuperLU()).analyse(A)
    seconds = timed(M.set_up, A)
    if M.operations > DENSE_OPERATIONS:
        yield "superlu_flop", 0, 0, seconds / M.operations
    else:
        yield "superlu", n, nonzeros, seconds
    M.free()


def fitted(samples, in_use):
    rows, entries, seconds = np.array([sample for sample in samples if sample[2] > 0]).T
    terms = np.stack([np.ones_like(rows), rows, entries], axis=1) * np.sign(in_use[:3])
    return Cost(*nnls(terms / seconds[:, None], np.ones_like(rows))[0])


def main(specs):
    samples = defaultdict(list)
    for spec in specs:
        A, b, facts = load(spec, None, COMM)
        for measure in (krylov, one_level, multigrid, direct):
            for name, *sample in measure(A, b, facts["n"] / COMM.size, facts["nnz"] / COMM.size):
                samples[name].append(sample)
        A.destroy()
    PETSc.Sys.Print(f"{'Seconds for':18}{'a call, a row and an entry':30}In use")
    for name, in_use in COSTS._asdict().items():
        found = fitted(samples[name], in_use) if any(s[2] > 0 for s in samples[name]) else ()
        cells = ("".join(f"{value:<9.2g}" for value in cost[:3]) for cost in (found, in_use))
        PETSc.Sys.Print("{:18}{:30}{}".format(name, *cells))


if __name__ == "__main__":
    main(sys.argv[1:] or MATRICES)
