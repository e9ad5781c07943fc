"""Measures what `fastgmres bench` does not: memory, small sizes, recycling, growth with n.

mpiexec -n 2 python apps/benchmark/targets.py memory|small|recycle|growth|levers [MATRIX...]
"""

import statistics
import sys
import time
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

from fastgmres_mpi import FastGMRES, problems
from fastgmres_mpi.cli.system import load
from fastgmres_mpi.petsc import assembly

COMM = MPI.COMM_WORLD
MODELS = "convdiff3d", "recirculating", "helmholtz", "oseen"
show = PETSc.Sys.Print


def matrix(spec):
    system = load(spec, COMM)
    return assembly.matrix_from_rows(system.rows, system.n, COMM)


def solves(A, count=1, pc="none", max_it=10000, **options):
    """Seconds and products of one KSP's solves, for random right-hand sides."""
    ksp = PETSc.KSP().createPython(context := FastGMRES(**options), COMM)
    ksp.setOperators(A)
    ksp.setPCSide(PETSc.PC.Side.RIGHT)
    ksp.getPC().setType(pc)
    ksp.setTolerances(rtol=1e-6, max_it=max_it)
    seconds, products, x = 0.0, 0, A.createVecRight()
    for seed in range(count):
        b = assembly.vector_from_rows(problems.random_vector(*A.getOwnershipRange(), seed), A)
        COMM.Barrier()
        began = time.perf_counter()
        ksp.solve(b, x)
        seconds += max(COMM.allgather(time.perf_counter() - began))
        products += context.matvecs
        if max_it == 10000 and (b - A * x).norm() > 1e-6 * b.norm():
            sys.exit("not converged")
    ksp.destroy()
    return seconds, products


def median_solve(A, **options):
    return sorted(solves(A, **options) for _ in range(3))[1]


def with_peak(work):
    """Also returns the rise of this process's peak resident memory, in bytes. Linux only."""

    def status(key):
        words = Path("/proc/self/status").read_text().split()
        return 1024 * int(words[words.index(key) + 1])

    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS:")
    return work(), status("VmHWM:") - before


def memory(specs=MODELS):
    for spec in specs:
        A = matrix(spec)
        (seconds, products), rise = with_peak(lambda A=A: solves(A, max_vectors=150))
        nonzeros = A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
        allowed = 1.1 * 150 * 8 * A.getLocalSize()[0] + 12 * nonzeros + 30e6
        rise, allowed = max(COMM.allgather((rise, allowed)))
        show(
            f"{spec}: {products} products, {seconds:.2f} s, "
            f"{rise / 1e6:.0f} of {allowed / 1e6:.0f} MB"
        )


def small(specs=None):
    """The whole solve, set-up and outer steps included, less PETSc's time for its products."""
    side = round((1000 * COMM.size) ** 0.5)
    for spec in specs or (f"recirculating:{side}", f"helmholtz:{side}"):
        A = matrix(spec)
        x, y = A.createVecs()
        began = time.perf_counter()
        for _ in range(5000):
            A.mult(x, y)
        product = (time.perf_counter() - began) / 5000
        for pack in (True, False):
            seconds, products = median_solve(A, pack=pack)
            beyond = 1e6 * (seconds / products - product)
            show(f"{spec}, pack {pack}: {beyond:.1f} us a step beyond {1e6 * product:.1f} us")


def recycle(specs=("recirculating",)):
    for spec in specs:
        A = matrix(spec)
        without, kept = (solves(A, 10, recycle=recycle) for recycle in (False, True))
        show(
            f"{spec}: {kept[1]} of {without[1]} products ({kept[1] / without[1]:.2f}), "
            f"{kept[0]:.1f} of {without[0]:.1f} s"
        )


def growth(specs=("recirculating:632", "recirculating:2000")):
    for spec in specs:
        A = matrix(spec)
        runs = [with_peak(lambda A=A: solves(A, max_it=40, max_vectors=80)) for _ in range(3)]
        each = statistics.median(seconds / products for (seconds, products), _ in runs)
        rise = max(COMM.allgather(runs[0][1]))
        show(f"{spec}: {1e6 * each:.0f} us a product, {rise / 1e6:.0f} MB")


def levers(specs=MODELS):
    steps = {
        "the paper's": {"basis": "arnoldi", "batch": 1},
        "batches": {"basis": "arnoldi"},
        "fitted bases": {"pack": False},
        "packing": {},
    }
    show(" | ".join(["matrix", "pc", *steps]))
    for spec in specs:
        A = matrix(spec)
        for pc in ("none", "bjacobi"):
            cells = [median_solve(A, pc=pc, **options) for options in steps.values()]
            show(" | ".join([spec, pc, *(f"{s:.2f} ({products})" for s, products in cells)]))


if __name__ == "__main__":
    measures = {f.__name__: f for f in (memory, small, recycle, growth, levers)}
    if len(sys.argv) < 2 or sys.argv[1] not in measures:
        sys.exit(__doc__)
    measures[sys.argv[1]](*([sys.argv[2:]] if sys.argv[2:] else []))
