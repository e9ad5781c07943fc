"""Stand-ins for the solvers of `scipy.sparse.linalg`. Each process solves alone.

A solution has a backward error at the level of rounding, whichever method was chosen. Otherwise
`numpy.linalg.LinAlgError` is raised, with the diagnosis.
"""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from .api import operands
from .api.fixed import FixedPreconditioner
from .api.refined import RefinedSolver
from .errors import InputError

__all__ = ["factorized", "inverse", "preconditioner", "spsolve"]


def spsolve(A: Any, b: Any, permc_spec: Any = None, use_umfpack: bool = True) -> Any:
    """Solve A x = b. The last two arguments are SciPy's, and are ignored.

    One column of b gives a vector. Several give an array, or a sparse matrix if b is one.

    >>> spsolve([[4.0, 1.0], [2.0, 3.0]], [6.0, 8.0])
    array([1., 2.])
    """
    matrix, dtype = _checked(A)
    with closing(RefinedSolver(matrix)) as solver:
        x = _solve(solver, matrix.shape[0], dtype, b)
    if x.shape[1:] in ((), (1,)):
        return x.ravel()
    if not sp.issparse(b):
        return x
    return type(A)(x) if getattr(A, "format", "") in ("csr", "csc") else sp.csc_matrix(x)


def factorized(A: Any) -> Callable[[Any], NDArray]:
    """Return a function that solves A x = b, for one column or several. x has the shape of b.

    The set-up is made in the first call, and a better one later if the calls repay it.
    """
    matrix, dtype = _checked(A)
    return partial(_solve, RefinedSolver(matrix), matrix.shape[0], dtype)


def inverse(A: Any) -> LinearOperator:
    """Return A^-1 as an operator, such as `eigsh` takes for `OPinv`."""
    matrix, dtype = _checked(A)
    solve = partial(_solve, RefinedSolver(matrix), matrix.shape[0], dtype)

    def adjoint(b: NDArray) -> NDArray:
        return solve(b.conj(), transposed=True).conj()

    return LinearOperator(matrix.shape, solve, adjoint, solve, dtype, adjoint)


def preconditioner(A: Any, symmetric: bool = False) -> LinearOperator:
    """Return a fixed linear operator near A^-1, such as SciPy's Krylov methods take for `M`.

    With `symmetric` it is Hermitian and positive definite, as `cg` and `minres` need.
    """
    matrix, dtype = _checked(A)
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("A has entries that are not finite")
    M = FixedPreconditioner(matrix, bool(symmetric))

    def apply(v: NDArray, adjoint: bool = False) -> NDArray:
        return _as(M.apply(np.ravel(v), adjoint), np.result_type(dtype, v.dtype))

    return LinearOperator(matrix.shape, apply, partial(apply, adjoint=True), dtype=dtype)


def _checked(A: Any) -> tuple[Any, np.dtype]:
    """Return a CSR copy in double precision, and the type that SciPy would compute in."""
    if hasattr(A, "matvec"):
        raise InputError("A must have entries; for a LinearOperator, use fastgmres_mpi.solve")
    matrix = operands.whole_matrix(A)
    dtype = np.result_type(getattr(A, "dtype", matrix.dtype), np.float32)
    return matrix.astype(np.result_type(dtype, np.float64)), dtype


def _solve(
    solver: RefinedSolver, n: int, dtype: np.dtype, b: Any, transposed: bool = False
) -> NDArray:
    given = b.toarray() if sp.issparse(b) else b
    array = operands.columns_of_length(n, given, "b")
    X = solver.solve(array if array.ndim == 2 else array[:, None], transposed)
    return _as(X.reshape(array.shape), np.result_type(dtype, np.asarray(given).dtype))


def _as(values: NDArray, dtype: np.dtype) -> NDArray:
    """A complex PETSc gives complex results for real input."""
    return (values if dtype.kind == "c" else values.real).astype(dtype, copy=False)
