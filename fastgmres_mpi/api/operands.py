"""Turns the arguments of `solve` into PETSc's objects, and its results back."""

import copy
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..errors import InputError, checked_block_size, on_all_ranks
from ..machine.collectives import anywhere
from ..native.storage import noise_of
from ..petsc import compat, vectors
from ..petsc.assembly import as_scalars, matrix_from_rows, vector_from_rows
from ..petsc.real_form import PETSC_IS_REAL, Form, is_too_complex, real_modes, real_rows
from .agreement import require_same, require_same_values


def mpi(comm: Any) -> MPI.Comm:
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm


def held(given: Any, name: str) -> Any:
    """Return a reference of our own to a PETSc object, which its owner may then destroy."""
    if not isinstance(given, PETSc.Object):
        return given
    if not given:
        raise InputError(f"{name} has been destroyed, or was never created")
    return copy.copy(given)


def check_assembled(A: PETSc.Mat) -> None:
    """Collective. Values may have been set on one rank only."""
    if not A:
        raise InputError("A must be assembled, but it has been destroyed or was never created")
    with on_all_ranks(mpi(A.getComm())):
        if not A.isAssembled():
            raise InputError("A must be assembled")


class Properties(NamedTuple):
    """What a Mat carries itself, and any other matrix can be given."""

    block_size: Any = None
    near_nullspace: Any = None


def matrix(
    A: Any, comm: MPI.Comm, properties: Properties, form: Form = Form.AS_GIVEN
) -> tuple[PETSc.Mat, Form]:
    """Collective. Return a reference to a Mat, or else a new one. The caller must destroy it.

    A new one is in real form if it must be, or if `form` says so.
    """
    if isinstance(A, PETSc.Mat):
        check_assembled(A)
        with on_all_ranks(mpi(A.getComm())):
            if any(value is not None for value in properties):
                raise InputError(
                    "block_size and near_nullspace are not for a Mat; "
                    "use its setBlockSize and setNearNullSpace"
                )
        compat.set_up_layouts(A)
        return held(A, "A"), Form.AS_GIVEN
    with on_all_ranks(comm):
        A = whole_matrix(A)
        if not sp.issparse(A) and comm.size > 1:
            raise InputError("a LinearOperator needs one rank")
        n = A.shape[0]
        block_size = checked_block_size(properties.block_size, n)
        modes = _near_nullspace(properties.near_nullspace, n)
    if not sp.issparse(A):
        form = Form.TWO_ROWS if PETSC_IS_REAL and np.dtype(A.dtype).kind == "c" else form
        A = _real_operator(A) if form is Form.TWO_ROWS else A
        shell = PETSc.Mat().createPython(A.shape, _Product(A), comm=comm)
        shell.setUp()
        return shell, form
    if comm.size > 1:
        shape = None if modes is None else modes.shape
        forms = {"the size of A": n, "block_size": block_size, "the shape of near_nullspace": shape}
        require_same(comm, forms)
        require_same_values(comm, A @ noise_of(n), "A")
    nodes = n // block_size
    start, stop = (nodes * rank // comm.size * block_size for rank in (comm.rank, comm.rank + 1))
    rows = A[start:stop].astype(np.result_type(A.dtype, np.float64))
    rows.sum_duplicates()
    modes = None if modes is None else modes[start:stop]
    if form is Form.AS_GIVEN and not anywhere(comm, is_too_complex(rows.data)):
        return matrix_from_rows(rows, n, comm, block_size, modes), form
    modes = None if modes is None else real_modes(modes)
    return matrix_from_rows(real_rows(rows), 2 * n, comm, 2 * block_size, modes), Form.TWO_ROWS


def _real_operator(A: LinearOperator) -> LinearOperator:
    def in_real_form(product: Any) -> Any:
        return lambda v: np.asarray(product(v.view(complex)), complex).ravel().view(float)

    shape = 2 * A.shape[0], 2 * A.shape[1]
    return LinearOperator(shape, in_real_form(A.matvec), in_real_form(A.rmatvec), dtype=float)


def _near_nullspace(given: Any, n: int) -> NDArray | None:
    if given is None:
        return None
    modes = _numbers(given.toarray() if sp.issparse(given) else given, "near_nullspace")
    if modes.shape[:1] != (n,) or modes.ndim > 2:
        raise InputError(
            f"near_nullspace must have {n} rows, and a column for each vector, "
            f"but its shape is {modes.shape}"
        )
    return modes.reshape(n, -1)


def whole_matrix(A: Any) -> Any:
    """Return a LinearOperator, or a matrix in CSR."""
    if matrix_free := hasattr(A, "matvec"):
        A = aslinearoperator(A)
    elif not sp.issparse(A):
        A = _numbers(A, "A")
    if len(A.shape) != 2 or A.shape[0] != A.shape[1] or not A.shape[0]:
        raise InputError(f"A must be square and not empty, but its shape is {A.shape}")
    return A if matrix_free else sp.csr_matrix(A)


def columns_of_length(n: int, given: Any, name: str) -> NDArray:
    array = _numbers(given.toarray() if sp.issparse(given) else given, name)
    if array.shape[:1] != (n,) or array.ndim > 2:
        raise InputError(f"{name} must have {n} entries, but its shape is {array.shape}")
    return array


class Columns:
    """Right-hand sides or guesses: a Vec, a dense Mat, or a whole array of one or more columns.

    Constructing it takes no communication. Its methods are collective. They count rows and columns
    as PETSc gets them, which for complex input may be twice as many.
    """

    def __init__(self, given: Any, A: PETSc.Mat, comm: MPI.Comm, name: str, form: Form) -> None:
        """`form` is that of A, or for a guess that of b."""
        self._given, self._A, self._name, self.form = given, A, name, form
        self._comm, n, self._own = comm, A.getSize()[0], slice(*A.getOwnershipRange())
        if isinstance(given, PETSc.Vec | PETSc.Mat):
            if form is not Form.AS_GIVEN:
                raise InputError(
                    f"{name} must be an array, as the system is complex and PETSc is real"
                )
            self._check_object()
            self.kind = type(given).__name__
            self._shape = (n,) if isinstance(given, PETSc.Vec) else given.getSize()
            self.count = (*self._shape, 1)[1]
        else:
            array = columns_of_length(n // 2 if form is Form.TWO_ROWS else n, given, name)
            if form is Form.AS_GIVEN and is_too_complex(array):
                # The solution of a real system is real, whatever the guess.
                array, self.form = (array, Form.TWO_COLUMNS) if name == "b" else (array.real, form)
            self.kind, self._shape = "array", array.shape
            self._whole = self.form.for_petsc(array if array.ndim == 2 else array[:, None])
            self.count = self._whole.shape[1]
        self.given_count = (*self._shape, 1)[1]
        if not self.count:
            raise InputError(f"{name} has no columns")

    def norms(self) -> list[float]:
        """Of an array's columns."""
        return [float(scipy.linalg.norm(v, check_finite=False)) for v in self._whole.T]

    def conjugate(self) -> None:
        """Of a real form."""
        self._whole[1::2] *= -1

    def require_same_on_all_ranks(self) -> None:
        for column in self._whole.T if self.kind == "array" and self._comm.size > 1 else ():
            require_same_values(self._comm, column, self._name)

    def vector(self, column: int) -> PETSc.Vec:
        """Return a copy."""
        if isinstance(self._given, PETSc.Vec):
            return self._given.copy()
        if isinstance(self._given, PETSc.Mat):
            return self._given.getColumnVector(column)
        return vector_from_rows(self._whole[self._own, column], self._A)

    def rows(self, first: int, count: int) -> NDArray:
        """Return this rank's entries of so many columns, a row for each. A single one repeats."""
        given, columns = self._given, range(first, first + count) if self.count > 1 else range(1)
        if isinstance(given, PETSc.Vec):
            rows = vectors.local(given)[None]
        elif isinstance(given, PETSc.Mat):
            rows = vectors.columns_of(given, columns)
        else:
            own = self._whole[self._own, [k % self.count for k in columns]]
            rows = np.ascontiguousarray(as_scalars(own, "vector").T)
        return rows if len(rows) == count else np.repeat(rows, count, axis=0)

    def like(self, solutions: NDArray) -> Any:
        """Return a Vec, a dense Mat or a whole array, as these came, from this rank's rows."""
        given = self._given
        if isinstance(given, PETSc.Vec):
            vectors.write(solutions[:, 0], x := given.duplicate())
            return x
        if isinstance(given, PETSc.Mat):
            X = given.duplicate()
            X.getDenseArray()[:] = solutions
            X.assemble()
            return X
        if self._comm.size == 1:
            return self.form.for_user(solutions).reshape(self._shape)
        counts = np.diff(self._A.getOwnershipRanges())
        X = np.empty((self._A.getSize()[0], self.count), PETSc.ScalarType)
        whole = np.empty(len(X), X.dtype)
        for k, own in enumerate(solutions.T):  # all at once could pass MPI's limit on a message
            self._comm.Allgatherv(own.copy(), (whole, counts))
            X[:, k] = whole
        return self.form.for_user(X).reshape(self._shape)

    def _check_object(self) -> None:
        given, name, A = self._given, self._name, self._A
        if not given:
            raise InputError(f"{name} has been destroyed, or was never created")
        if isinstance(given, PETSc.Mat) and not given.getType().endswith("dense"):
            raise InputError(f"{name} must be a Vec or a dense Mat, but it is {given.getType()}")
        if not np.array_equal(given.getOwnershipRanges(), A.getOwnershipRanges()):
            n = A.getSize()[0]
            raise InputError(f"{name} must have {n} entries, distributed like the rows of A")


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
