"""Measures what `fastgmres bench` does not: memory, small sizes, recycling, growth with n, nesting.

mpiexec -n 2 python apps/benchmark/targets.py memory|small|recycle|growth|ablation|nest [MATRIX...]
"""

import statistics
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

from mpi4py import MPI
from petsc4py import PETSc

from fastgmres_mpi import FastGMRES, problems
from fastgmres_mpi.adapters.controls import Controls
from fastgmres_mpi.cli.system import load
from fastgmres_mpi.krylov.method import arnoldi, nested, space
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


def ablation(specs=MODELS):
    """Each column's time is over that of the last, which is the default."""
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
            shown = (f"{seconds / cells[-1][0]:.1f} ({products})" for seconds, products in cells)
            show(" | ".join([spec, pc, *shown]))


@contextmanager
def counting_passes():
    """Yields a list that grows by the vectors of V and Z that each kernel of a loop reads."""
    reads = {
        (arnoldi, "dots"): lambda V, count: len(V),
        (space, "recombine"): lambda weights, V: len(V),
        (space.SearchSpace, "_against_z"): lambda self, W: len(W) + self.m,
        **{(m, "combine"): lambda weights, V, out: len(V) for m in (arnoldi, nested, space)},
    }
    passes = []

    def counted(kernel, count):
        return lambda *arguments: passes.append(count(*arguments)) or kernel(*arguments)

    def in_c(self, *arguments, call=arnoldi.Arnoldi._call):
        before, error = self.m, call(self, *arguments)
        passes.extend(2 * (j + 2) for j in range(before, self.m))
        return error

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(arnoldi.Arnoldi, "_call", in_c))
        for (owner, name), count in reads.items():
            stack.enter_context(
                mock.patch.object(owner, name, counted(getattr(owner, name), count))
            )
        yield passes


def capped_solve(A, most_products=30000, **options):
    """A cell of the table. The limit is on products, since a nested step holds many more."""
    ksp = PETSc.KSP().createPython(context := FastGMRES(**options), COMM)
    ksp.setOperators(A)
    ksp.setPCSide(PETSc.PC.Side.RIGHT)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-6)
    b = assembly.vector_from_rows(problems.random_vector(*A.getOwnershipRange()), A)
    x, controls = b.duplicate(), Controls(lambda: (context.matvecs >= most_products, False))
    with counting_passes() as passes, controls.steering(ksp):
        began = time.perf_counter()
        ksp.solve(b, x)
        seconds = max(COMM.allgather(time.perf_counter() - began))
    cell = f"{seconds:.2f} ({context.matvecs}, {sum(passes)})"
    ksp.destroy()
    residual = (b - A * x).norm() / b.norm()
    return cell if residual <= 1e-6 else f"{cell} only to {residual:.0e}"


def nest(specs=("convdiff3d:40", "recirculating:150", "helmholtz:100", "oseen:70")):
    """Nested loops against the deflated restart, which is nest 1, in the same memory."""
    show("seconds (products, passes over the loops' vectors)")
    show("matrix | max_vectors | nest 1 | nest 2 | nest 3")
    for spec in specs:
        A = matrix(spec)
        for cap in (40, 80, 160):
            cells = [capped_solve(A, max_vectors=cap, nest=loops) for loops in (1, 2, 3)]
            show(" | ".join([spec, str(cap), *cells]))


if __name__ == "__main__":
    measures = {f.__name__: f for f in (memory, small, recycle, growth, ablation, nest)}
    if len(sys.argv) < 2 or sys.argv[1] not in measures:
        sys.exit(__doc__)
    measures[sys.argv[1]](*([sys.argv[2:]] if sys.argv[2:] else []))
