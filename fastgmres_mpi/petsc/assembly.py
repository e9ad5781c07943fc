"""PETSc objects from each rank's rows."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc

from ..errors import InputError, on_all_ranks
from .algebra import Owner
from .real_form import PETSC_IS_REAL, is_too_complex
from .rows import vector_for

# Less than this share of a near-null vector is no new direction.
_DEPENDENT = 1e-12
_MOST_VECTORS = 64


def matrix_from_rows(
    rows: Any, n: int, comm: Any, block_size: int = 1, near_nullspace: NDArray | None = None
) -> PETSc.Mat:
    """Collective. `rows` is a SciPy CSR block of n columns, sorted and without duplicates.

    `near_nullspace` has the same rows, and a column for each vector.
    """
    rows = _with_diagonal(rows, comm.exscan(rows.shape[0]) or 0)
    with on_all_ranks(comm):
        values = np.ascontiguousarray(as_scalars(rows.data, "matrix"))
        if max(n, rows.nnz) > np.iinfo(PETSc.IntType).max:
            raise InputError(
                "the matrix is too large for this PETSc's 32-bit indices: use more ranks, or a "
                "PETSc with 64-bit indices (FASTGMRES_STACK=apt-64)"
            )
    starts, columns = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    sizes = (rows.shape[0], n)
    A = PETSc.Mat().createAIJ((sizes, sizes), csr=(starts, columns, values), comm=comm)
    A.assemble()
    if block_size > 1:
        A.setBlockSize(block_size)
    try:
        if near_nullspace is not None:
            _set_near_nullspace(A, near_nullspace)
    except InputError:
        A.destroy()
        raise
    return A


def vector_from_rows(local: NDArray, A: PETSc.Mat) -> PETSc.Vec:
    """Collective. A copy of this rank's entries, distributed like A's rows."""
    with on_all_ranks(A.getComm().tompi4py()):
        values = as_scalars(local, "vector")
    vec = vector_for(A)
    vec.setArray(np.ascontiguousarray(values))
    return vec


def _set_near_nullspace(A: PETSc.Mat, columns: NDArray) -> None:
    """PETSc wants the vectors orthonormal. Those that depend on earlier ones are left out."""
    with on_all_ranks(A.getComm().tompi4py()):
        if not (0 < columns.shape[1] <= _MOST_VECTORS and np.isfinite(columns).all()):
            raise InputError(
                f"near_nullspace must have from 1 to {_MOST_VECTORS} columns of finite numbers"
            )
    with Owner() as own:
        basis: list[PETSc.Vec] = []
        for column in columns.T:
            v = own(vector_from_rows(column, A))
            size = v.norm()
            for q in 2 * basis:  # a second pass removes what rounding has left
                v.axpy(-v.dot(q), q)
            if v.normalize() > _DEPENDENT * size:
                basis.append(v)
        if not basis:
            raise InputError("near_nullspace has only zeros")
        A.setNearNullSpace(own(PETSc.NullSpace().create(False, basis, A.getComm())))


def _with_diagonal(rows: Any, first: int) -> Any:
    """PETSc's ILU refuses a pattern with gaps on the diagonal, though fill may close them."""
    if not rows.shape[0]:
        return rows
    gaps = np.flatnonzero(rows.diagonal(first) == 0)
    if not len(gaps):
        return rows
    old = rows.tocoo()
    where = np.append(old.row, gaps), np.append(old.col, gaps + first)
    return sp.csr_matrix((np.append(old.data, np.zeros(len(gaps))), where), rows.shape)


def as_scalars(values: NDArray, what: str) -> NDArray:
    if is_too_complex(values):
        raise InputError(
            f"the {what} is complex, but this PETSc is real. Use a complex one: set "
            "FASTGMRES_STACK=apt-complex, or configure PETSc --with-scalar-type=complex"
        )
    if PETSC_IS_REAL:
        values = values.real
    return values.astype(PETSc.ScalarType, copy=False)
