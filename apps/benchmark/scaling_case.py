"""Times whole solvers by MPI_Wtime, on a grid that a DMDA deals out in boxes.

    mpiexec -n N python apps/benchmark/scaling_case.py ROWS [--problems ...] [--solvers ...]

It prints a line of JSON for each solve. Under the virtual clock, that has the counts too.
"""

import argparse
import ctypes
import json

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

COMM = MPI.COMM_WORLD
FASTGMRES = "-ksp_type python -ksp_python_type fastgmres_mpi.FastGMRES"
BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
SOLVERS = {
    "auto": f"{FASTGMRES} -pc_type python -pc_python_type fastgmres_mpi.Auto",
    "multilevel": f"{FASTGMRES} -pc_type python -pc_python_type fastgmres_mpi.Multilevel",
    "fastgmres-ilu": f"{FASTGMRES} -pc_type bjacobi",
    "hypre": "-ksp_type gmres -ksp_gmres_restart 60 -pc_type hypre"
    + "".join(f" -pc_hypre_boomeramg_{name} {value}" for name, value in BOOMERAMG.items()),
    "bcgs-ilu": "-ksp_type bcgs -pc_type bjacobi",
}
# In the order of virtual_clock.c.
COUNTS = "work", "messages", "collectives", "bytes", "dense", "communicators"


def inclusions(x, axis):
    """Diffusion in a cube, with 125 balls that conduct 1,000 times better."""
    inside = ((5 * x % 1 - 0.5) ** 2).sum(axis=0) < 0.1
    return np.where(inside, 1e3, 1.0), 0.0


def swirl(x, axis):
    """Convection and diffusion in a square, with one eddy at a Peclet number of 100."""
    angle = np.pi * x
    return 1.0, (100, -100)[axis] * np.sin(angle[axis]) * np.cos(angle[1 - axis])


PROBLEMS = {"inclusions": (3, inclusions), "swirl": (2, swirl)}


def assemble(dimension, coefficients, rows):
    """Central differences, with zeros on the boundary. A DMDA's first axis runs fastest."""
    side = round(rows ** (1 / dimension))
    grid = PETSc.DMDA().create(sizes=(side,) * dimension, stencil_type="star", stencil_width=1)
    (corner, shape), (ghost_corner, ghost_shape) = grid.getCorners(), grid.getGhostCorners()
    points = np.indices(shape).reshape(dimension, -1) + np.array(corner)[:, None]

    def local(at):
        offsets = at - np.array(ghost_corner)[:, None]
        indices = np.ravel_multi_index(offsets, ghost_shape, "clip", "F")
        return np.where(((at >= 0) & (at < side)).all(axis=0), indices, -1)

    columns, values = [local(points)], [np.zeros(points.shape[1])]
    for axis, step in enumerate(np.eye(dimension, dtype=int)[:, :, None]):
        for sign in (-1, 1):
            diffusion, wind = coefficients((points + 1 + sign * step / 2) / (side + 1), axis)
            values[0] += diffusion
            values.append(sign * wind / (2 * side + 2) - diffusion)
            columns.append(local(points + sign * step))
    A, columns = grid.createMatrix(), np.stack(columns, axis=1).astype(PETSc.IntType)
    A.setValuesLocalRCV(columns[:, :1].copy(), columns, np.stack(values, axis=1))
    A.assemble()
    return A


def counts():
    try:
        counters = (ctypes.c_double * len(COUNTS)).in_dll(ctypes.CDLL(None), "virtual_clock_counts")
    except ValueError:
        return np.zeros(len(COUNTS))
    return np.array(counters)


def timed(work):
    """The seconds and the counts of the rank that has most of each."""
    COMM.Barrier()
    began, before = MPI.Wtime(), counts()
    work()
    used = np.append(MPI.Wtime() - began, counts() - before)
    COMM.Allreduce(MPI.IN_PLACE, used, MPI.MAX)
    return dict(zip(("seconds", *COUNTS), used.tolist(), strict=True))


def solve(A, b, solver):
    options, ksp, x = PETSc.Options(), PETSc.KSP().create(), b.duplicate()
    words = f"{SOLVERS[solver]} -ksp_pc_side right -ksp_rtol 0.9e-6 -ksp_max_it 5000"
    options.insertString(words)
    ksp.setOperators(A)
    ksp.setFromOptions()
    set_up, solving = timed(ksp.setUp), timed(lambda: ksp.solve(b, x))
    record = {
        "seconds": set_up["seconds"] + solving["seconds"],
        "converged": (b - A * x).norm() <= 1e-6 * b.norm(),
        "iterations": ksp.getIterationNumber(),
    }
    ksp.destroy()
    for name in words.split()[::2]:
        options.delValue(name)
    return record | {"set_up": set_up, "solve": solving}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", type=int)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=["inclusions"])
    parser.add_argument(
        "--solvers", nargs="+", choices=SOLVERS, default=["auto", "hypre", "bcgs-ilu"]
    )
    parser.add_argument("--repeat", type=int, default=2, help="the fastest counts")
    args = parser.parse_args()
    for problem in args.problems:
        A = assemble(*PROBLEMS[problem], args.rows)
        b = A.createVecLeft()
        b.setArray(np.random.default_rng(COMM.rank).standard_normal(b.getLocalSize()))
        for solver in args.solvers:
            best = min(
                (solve(A, b, solver) for _ in range(args.repeat)), key=lambda r: r["seconds"]
            )
            case = {"problem": problem, "rows": A.size[0], "ranks": COMM.size, "solver": solver}
            PETSc.Sys.Print(json.dumps(case | best))
        A.destroy()
