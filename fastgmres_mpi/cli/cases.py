"""Turns one of bench's MATRIX arguments into PETSc's A and b."""

from typing import Any

from petsc4py import PETSc

from .. import io, problems
from ..petsc import assembly
from . import system


def load(spec: str, rhs: str | None, comm: Any) -> tuple[PETSc.Mat, PETSc.Vec, dict[str, Any]]:
    """With the facts for the report. Collective."""
    local = system.load(spec, comm)
    A = assembly.matrix_from_rows(local.rows, local.n, comm)
    start, stop = A.getOwnershipRange()
    columns = io.read_vectors(rhs, comm, local.n, start, stop)[0] if rhs else local.b
    if columns is None:
        system.warn_of_random_b(local, comm)
    b = problems.random_vector(start, stop) if columns is None else columns[:, 0]
    origin = rhs or ("random" if columns is None else "from the matrix file")
    facts = {"matrix": spec, "rhs": origin, "n": local.n, "nnz": local.nnz}
    return A, assembly.vector_from_rows(b, A), facts
