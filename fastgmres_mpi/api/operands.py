"""Turns the arguments of `solve` into PETSc's objects, and its results back."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator

from ..errors import InputError
from ..petsc.assembly import matrix_from_rows, vector_from_rows


def mpi(comm: Any) -> MPI.Comm:
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm


def matrix(A: Any, comm: MPI.Comm) -> PETSc.Mat:
    """Return a Mat itself, or else a new one that the caller must destroy."""
    if isinstance(A, PETSc.Mat):
        if not (A and A.isAssembled()):
            raise InputError("A must be assembled")
        return A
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


class Columns:
    """Right-hand sides or guesses: a Vec, a dense Mat, or a whole array of one or more columns."""

    def __init__(self, given: Any, A: PETSc.Mat, name: str) -> None:
        self._given, self._A, n = given, A, A.getSize()[0]
        if isinstance(given, PETSc.Mat) and not given.getType().endswith("dense"):
            raise InputError(f"{name} must be a Vec or a dense Mat, but it is {given.getType()}")
        if isinstance(given, PETSc.Vec | PETSc.Mat):
            if not np.array_equal(given.getOwnershipRanges(), A.getOwnershipRanges()):
                raise InputError(f"{name} must have {n} entries, distributed like the rows of A")
            self._shape = (n,) if isinstance(given, PETSc.Vec) else given.getSize()
        else:
            array = _numbers(given.toarray() if sp.issparse(given) else given, name)
            if array.shape[:1] != (n,) or array.ndim > 2:
                raise InputError(f"{name} must have {n} entries, but its shape is {array.shape}")
            self._shape, self._own = (
                array.shape,
                array.reshape(n, array.size // n)[slice(*A.getOwnershipRange())],
            )
        self.count = (*self._shape, 1)[1]
        if not self.count:
            raise InputError(f"{name} has no columns")

    def vector(self, column: int) -> PETSc.Vec:
        """Return a copy."""
        if isinstance(self._given, PETSc.Vec):
            return self._given.copy()
        if isinstance(self._given, PETSc.Mat):
            return self._given.getColumnVector(column)
        return vector_from_rows(self._own[:, column], self._A)

    def like(self, own: NDArray) -> Any:
        """Return a dense Mat or a whole array, as these came, from this rank's rows."""
        if isinstance(self._given, PETSc.Mat):
            X = self._given.duplicate()
            X.getDenseArray()[:] = own
            X.assemble()
            return X
        return np.concatenate(mpi(self._A.getComm()).allgather(own)).reshape(self._shape)


class _Product:
    """A LinearOperator as a PETSc shell matrix. It gets copies, as it may write to them."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator

    def mult(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.setArray(self._operator.matvec(x.getArray(readonly=True).copy()))

    def multTranspose(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            y.setArray(np.conj(self._operator.rmatvec(np.conj(x.getArray(readonly=True)))))
        except NotImplementedError:
            raise InputError("a transposed solve needs the LinearOperator's rmatvec") from None


def _numbers(values: Any, name: str) -> NDArray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, but it is a {type(values).__name__}")
    return array.astype(np.result_type(array, np.float64), copy=False)
