"""`solve(A, b)`, for PETSc objects or for SciPy and NumPy ones."""

import dataclasses
from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator

from .driver.result import Result
from .driver.solve import Driver
from .errors import InputError
from .petsc.assembly import matrix_from_rows, vector_from_rows


def solve(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-6,
    atol: float = 0.0,
    max_it: int = 10000,
    pc: str = "auto",
    comm: Any = None,
    ritz_values: bool = False,
    **options: Any,
) -> Result:
    """Find x with ||b - A x|| <= max(rtol ||b||, atol), preconditioning on the right.

    A is a PETSc Mat, a SciPy sparse matrix or LinearOperator, or a dense array. b and x0 are PETSc
    Vecs or whole arrays, and x comes back as b came. None of them is changed. With a Mat, the call
    is collective on its communicator. With any other A, each process solves alone, unless all the
    ranks of `comm` pass the same matrix and share the work.

    `pc` is "auto", "none", "ilu", "multilevel", "direct" or a PETSc PC type. `options` are the
    `-ksp_fastgmres_` options without that prefix. PETSc's options database overrides the arguments.

    Raises InputError for arguments that can't be used. Not converging is no error: see `converged`.

    >>> solve([[4.0, 1.0], [2.0, 3.0]], [6.0, 8.0]).x.real.round(6)
    array([1., 2.])
    """
    with ExitStack() as cleanup:
        if not isinstance(A, PETSc.Mat):
            A = _matrix(A, MPI.COMM_SELF if comm is None else _mpi(comm))
            cleanup.callback(A.destroy)
        elif not (A and A.isAssembled()):
            raise InputError("A must be assembled")
        driver = Driver(A, pc=pc, rtol=rtol, atol=atol, max_it=max_it, **options)
        cleanup.callback(driver.destroy)
        rhs = _vector(b, A, "b")
        cleanup.callback(rhs.destroy)
        if x0 is None:
            x = rhs.duplicate()
            x.zeroEntries()
        else:
            x = _vector(x0, A, "x0")
        result = driver.solve(rhs, x, ritz_values=ritz_values)
        if isinstance(b, PETSc.Vec):
            return result
        cleanup.callback(x.destroy)
        whole = np.concatenate(_mpi(A.getComm()).allgather(x.getArray(readonly=True)))
        return dataclasses.replace(result, x=whole.reshape(np.shape(b)))


def _mpi(comm: Any) -> MPI.Comm:
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm


def _numbers(values: Any, name: str) -> NDArray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, but it is a {type(values).__name__}")
    return array.astype(np.result_type(array, np.float64), copy=False)


class _Product:
    """A LinearOperator as a PETSc shell matrix."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator

    def mult(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self._operator.matvec(x.getArray(readonly=True).copy()))  # it may write to it


def _matrix(A: Any, comm: MPI.Comm) -> PETSc.Mat:
    if matrix_free := hasattr(A, "matvec"):
        A = aslinearoperator(A)
    elif not sp.issparse(A):
        A = _numbers(A, "A")
    if len(A.shape) != 2 or A.shape[0] != A.shape[1] or not A.shape[0]:
        raise InputError(f"A must be square and not empty, but its shape is {A.shape}")
    n = A.shape[0]
    if matrix_free:
        if comm.size > 1 or not np.can_cast(A.dtype, PETSc.ScalarType, "same_kind"):
            raise InputError(
                "a LinearOperator needs one rank, and a complex PETSc if it is complex"
            )
        shell = PETSc.Mat().createPython((n, n), _Product(A), comm=comm)
        shell.setUp()
        return shell
    start, stop = (n * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    rows = sp.csr_matrix(A)[start:stop].astype(np.result_type(A.dtype, np.float64))
    rows.sum_duplicates()
    return matrix_from_rows(rows, n, comm)


def _vector(values: Any, A: PETSc.Mat, name: str) -> PETSc.Vec:
    n = A.getSize()[0]
    if isinstance(values, PETSc.Vec):
        if not np.array_equal(values.getOwnershipRanges(), A.getOwnershipRanges()):
            raise InputError(f"{name} must have {n} entries, distributed like the rows of A")
        return values.copy()
    array = _numbers(values.toarray() if sp.issparse(values) else values, name)
    if array.shape not in ((n,), (n, 1)):
        raise InputError(f"{name} must have {n} entries, but its shape is {array.shape}")
    return vector_from_rows(array.reshape(n)[slice(*A.getOwnershipRange())], A)
