"""Measures the table of fastgmres_mpi/costs.py, and prints it beside the one in use.

mpiexec -n 2 python apps/benchmark/fit_costs.py [MATRIX...]

Each kind of work is timed on every matrix. The terms that the table has for it are then fitted by
nonnegative least squares on the relative errors. Every third matrix is held out, and the last
column is the factor by which the fit misses those, in the geometric mean.
"""

import sys
import time
from collections import defaultdict
from contextlib import suppress

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.optimize import nnls

from fastgmres_mpi import FastGMRES
from fastgmres_mpi.adapters.packing import Packing, copy_for
from fastgmres_mpi.cli.cases import load
from fastgmres_mpi.costs import COSTS, Cost
from fastgmres_mpi.facts.record import Facts
from fastgmres_mpi.machine.reductions import Reducer
from fastgmres_mpi.native.dense import combine, dots
from fastgmres_mpi.native.storage import block
from fastgmres_mpi.petsc import pcs
from fastgmres_mpi.precond.base import Unfit, Usage
from fastgmres_mpi.precond.builtin import Builtin
from fastgmres_mpi.precond.direct import libraries, superlu
from fastgmres_mpi.precond.multilevel.multigrid import Multigrid
from fastgmres_mpi.precond.schur.schur import BlockPreconditioner

COMM = MPI.COMM_WORLD
MATRICES = [
    *(f"recirculating:{side}" for side in (30, 100, 400)),
    *(f"convdiff3d:{side}" for side in (10, 24, 60)),
    *(f"oseen:{side}" for side in (20, 60, 200)),
    *(f"stokes:{side}" for side in (8, 16, 36)),
]
# Larger matrices are not factored. Above the second limit, dense arithmetic is most of the time.
MOST_FACTORED, DENSE_OPERATIONS = 50_000, 5e9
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
    if first is last:  # it was solved at once
        return 0, 0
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
        try:
            seconds = timed((M := Builtin(name)).set_up, A)
        except Unfit:
            return
        if name == "ilu":
            yield "ilu", rows, entries, seconds
            yield "one_level", rows, entries, timed(M.apply, b, x, repeat=20)
        pc = M.petsc_pc
        packing = Packing(copy_for(pc, pcs.inner_pc(pc)), Reducer(COMM), read * entries, False)
        for kind in (packs, "repack"):
            yield (
                kind,
                rows,
                read * entries,
                timed(packing.update, A, pc, None, apply, False, np.inf),
            )
        packing.free()
        M.free()


def multigrid(A, b, rows, entries):
    coupled = Facts(A).saddle_point
    name, M = ("schur", BlockPreconditioner()) if coupled else ("multigrid", Multigrid())
    M.set_usage(Usage(flexible=True))
    with suppress(Unfit):
        yield f"{name}_set_up", rows, entries, timed(M.set_up, A)
        yield f"{name}_refresh", rows, entries, timed(M.refresh, A)
        x, y = A.createVecs()
        yield f"{name}_step", rows, entries, timed(lambda: (M.apply(b, x), A.mult(x, y)), repeat=5)
    M.free()


def direct(A, b, rows, entries):
    n, nonzeros = rows * COMM.size, entries * COMM.size
    if n > MOST_FACTORED:
        return
    orderings = {"amd": "lu_analysis", "automatic": "lu_dissection"}
    for ordering in orderings if libraries.has("mumps") else ():
        M = libraries.Mumps(ordering=ordering, workspace=300)
        yield orderings[ordering], n, nonzeros, timed(M.analyse, A)
        with suppress(Unfit):
            seconds = timed(M.set_up, A) * COMM.size
            dense = M.operations > DENSE_OPERATIONS
            yield (
                ("lu_flop", 0, 0, seconds / M.operations) if dense else ("lu", n, nonzeros, seconds)
            )
            yield "lu_step", n, M.cost, timed(M.apply, b, b.duplicate(), repeat=3)
        M.free()
    (M := superlu.SuperLU()).analyse(A)
    if M.operations < 3 * DENSE_OPERATIONS:
        seconds = timed(M.set_up, A)
        dense = M.operations > DENSE_OPERATIONS / 3
        yield (
            ("superlu_flop", 0, 0, seconds / M.operations)
            if dense
            else ("superlu", n, nonzeros, seconds)
        )
        yield "superlu_step", n, M.entries, timed(M.apply, b, b.duplicate(), repeat=3)
    M.free()


def fitted(samples, in_use):
    rows, entries, seconds = np.array(samples).T
    terms = np.stack([np.ones_like(rows), rows, entries], axis=1) * np.sign(in_use[:3])
    return Cost(*nnls(terms / seconds[:, None], np.ones_like(rows))[0])


def miss(cost, samples):
    errors = [np.log(cost.of(rows, entries) / seconds) for rows, entries, seconds in samples]
    return f"{np.exp(np.mean(np.abs(errors))):.2f}" if errors else ""


def main(specs):
    samples, held_out = defaultdict(list), defaultdict(list)
    for number, spec in enumerate(specs):
        A, b, facts = load(spec, None, COMM)
        for measure in (krylov, one_level, multigrid, direct):
            for name, *sample in measure(A, b, facts["n"] / COMM.size, facts["nnz"] / COMM.size):
                if sample[2] > 0:
                    (held_out if number % 3 == 2 else samples)[name].append(sample)
        A.destroy()
    PETSc.Sys.Print(f"{'Seconds for':18}{'a call, a row and an entry':30}{'In use':30}Miss")
    for name, in_use in COSTS._asdict().items():
        found = fitted(samples[name], in_use) if samples[name] else ()
        cells = ("".join(f"{value:<9.2g}" for value in cost[:3]) for cost in (found, in_use))
        PETSc.Sys.Print(
            "{:18}{:30}{:30}{}".format(name, *cells, (found and miss(found, held_out[name])) or "")
        )


if __name__ == "__main__":
    main(sys.argv[1:] or MATRICES)
