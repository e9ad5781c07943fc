"""Solve A x = b.

Options with one dash, such as -ksp_max_it 100 or -ksp_fastgmres_kmax 50, go to PETSc.
Exit status: 0 converged, 1 not converged, 2 bad input, 3 stopped early, 4 any other failure.
"""

import argparse
import math

from ..arguments import count, name, seconds, tolerance
from ..session import petsc_session
from .signals import StopSignals

TAKES_PETSC_OPTIONS = True
EXAMPLE = """\
mpiexec -n 4 fastgmres solve A.mtx --rhs b.npy --out x.npy --json report.json
fastgmres solve recirculating:200 --pc none --rtol 1e-8 -ksp_monitor"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "matrix",
        metavar="MATRIX",
        type=name,
        help="a file, or a model problem with an optional grid size, as in oseen:100 "
        "(convdiff3d, recirculating, helmholtz, oseen, stokes)",
    )

    add = parser.add_argument_group("input").add_argument
    add(
        "-b",
        "--rhs",
        metavar="FILE",
        type=name,
        help="b; each column is a solve (default: the matrix file's b, else a seeded random one)",
    )
    add(
        "--x0",
        metavar="FILE",
        type=name,
        help="the initial guess (default: the matrix file's, else zero)",
    )
    add("--variable", metavar="NAME", help="the matrix's name in a file of several arrays")
    add(
        "--petsc-scalar",
        metavar="TYPE",
        help="the scalar type of a PETSc binary file whose length allows two readings, "
        "such as complex64",
    )

    add = parser.add_argument_group("hints, for what a matrix can't show").add_argument
    add("--fields", metavar="FILE", type=name, help="an integer for each row: its field")
    add(
        "--coordinates",
        metavar="FILE",
        type=name,
        help="a row for each node of a vector field, which then gets its rigid body modes; "
        "with --components, a row for each row; with --gradient, a row for each vertex",
    )
    add(
        "--components",
        metavar="FILE",
        type=name,
        help="an integer for each row: its displacement or rotation, counted from 0",
    )
    add("--gradient", metavar="FILE", type=name, help="the discrete gradient of edge elements")
    add("--block-size", metavar="N", type=count, default=1, help="the unknowns at each node")
    add("--near-nullspace", metavar="FILE", type=name, help="a column for each near-null vector")

    add = parser.add_argument_group("solver").add_argument
    add(
        "--rtol",
        type=tolerance,
        help="stop when ||b - A x|| <= RTOL ||b|| (default: the checkpoint's; else go on from 1e-6 "
        "until the estimated error of x is below 1e-4)",
    )
    add(
        "--pc",
        default="auto",
        help="none, ilu (on each rank's block), block_ilu, multilevel, schur, cpr, direct, "
        "any PETSc type, a recipe in FILE.json, or auto (the default), which chooses among them",
    )

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--out",
        metavar="FILE",
        type=name,
        help="write x, in the format that the suffix names",
    )
    add("--json", metavar="FILE", type=name, help="write a report")
    add("--estimate-error", action="store_true", help="measure x's error, by a second solve")
    add("--ritz", action="store_true", help="add Ritz values of A to the report")
    add("--quiet", action="store_true", help="print no progress, only the outcome")

    add = parser.add_argument_group("stopping and resuming").add_argument
    add(
        "--time-limit",
        metavar="SECONDS",
        type=seconds,
        default=math.inf,
        help="stop after solving for this long, as on SIGUSR1 or SIGTERM",
    )
    add(
        "--checkpoint",
        metavar="FILE",
        type=name,
        help="save here at intervals and at the end; resume from it if it exists",
    )
    add(
        "--checkpoint-interval",
        metavar="SECONDS",
        type=seconds,
        default=300.0,
        help="the time between saves (default: 300)",
    )


def run(args: argparse.Namespace) -> int:
    # A signal that comes while the matrix loads must stop the solve, not kill it.
    with StopSignals() as signals, petsc_session(args.petsc_options, args.flags) as comm:
        from .job import Job

        return Job(args, comm, signals).run()
