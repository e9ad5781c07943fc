"""Compile and run PETSc's tutorials from Debian's package, for the `petsc_` scripts."""

import subprocess
import tempfile
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

SOURCES = Path("/usr/share/petsc/3.18/share/petsc/examples/src")


def newton(steps: int) -> str:
    """Return the options for this many Newton steps, each solved by a factorisation."""
    return (
        f"-snes_max_it {steps} -snes_rtol 0 -snes_stol 0 -snes_monitor "
        "-ksp_type preonly -pc_type lu -pc_factor_mat_solver_type mumps"
    )


def last_system(source: str, options: str, prefix: str = "") -> tuple[sp.csr_matrix, NDArray]:
    """Return the last system that the tutorial gives to the KSP with this options prefix."""
    flags = subprocess.check_output(["pkg-config", "--cflags", "--libs", "petsc"], text=True)
    build = ["mpicc", "-O1", "-w", SOURCES / source, "-o", "tutorial", *flags.split(), "-lm"]
    dumps = f"-{prefix}ksp_view_mat binary:matrices -{prefix}ksp_view_rhs binary:vectors"
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(build, cwd=scratch, check=True)
        subprocess.run(["./tutorial", *options.split(), *dumps.split()], cwd=scratch, check=True)
        with Path(scratch, "matrices").open("rb") as file:
            A = _next_matrix(file)
            while file.peek(1):
                A = _next_matrix(file)
        values = Path(scratch, "vectors").read_bytes()[-8 * A.shape[0] :]
    return A, np.frombuffer(values, ">f8").astype(float)


def _next_matrix(file: BinaryIO) -> sp.csr_matrix:
    """Read PETSc's big-endian format: a header, the rows' lengths, the columns and the values."""

    def read(kind: str, count: int) -> NDArray:
        dtype = np.dtype(kind)
        return np.frombuffer(file.read(count * dtype.itemsize), f">{kind}").astype(dtype)

    _, rows, columns, nonzeros = read("i4", 4).tolist()
    starts = np.concatenate([[0], read("i4", rows).cumsum()])
    indices = read("i4", nonzeros)
    return sp.csr_matrix((read("f8", nonzeros), indices, starts), (rows, columns))
