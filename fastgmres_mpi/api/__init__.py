"""`solve(A, b)`, for PETSc objects or for SciPy and NumPy ones."""

from collections.abc import Callable
from typing import Any

from ..driver.result import Result
from .solver import Solver


def solve(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    max_it: int = 10000,
    pc: str | dict[str, Any] | Callable[[Any], Any] = "auto",
    exclude: Any = None,
    comm: Any = None,
    ritz_values: bool = False,
    fields: Any = None,
    coordinates: Any = None,
    gradient: Any = None,
    components: Any = None,
    block_size: int | None = None,
    near_nullspace: Any = None,
    estimate_error: bool = False,
    time_limit: float | None = None,
    callback: Callable[[float], Any] | None = None,
    **options: Any,
) -> Result:
    """Solve A x = b, preconditioning on the right.

    With `rtol` or `atol`, it stops when ||b - A x|| <= max(rtol ||b||, atol). With neither, it goes
    on from rtol = 1e-6 until `error_estimate` is below 1e-4 in each field, or a note says why not.

    A is a PETSc Mat, a SciPy sparse matrix or LinearOperator, or a dense array. b and x0 are PETSc
    Vecs or whole arrays, and x comes back as b came. None of them is changed. Several right-hand
    sides are the columns of an array or of a dense Mat.

    With a Mat, the call is collective on its communicator. With any other A, each process solves
    alone, unless all the ranks of `comm` pass the same matrix and share the work.

    `pc` is "auto", "none", "ilu", "block_ilu", "multilevel", "schur", "cpr", "direct" or a PETSc PC
    type. It may also be a recipe, such as a result's `recipe`, or a LinearOperator or a
    function that approximates the inverse of A. `exclude` names methods that "auto" may not choose.

    After `time_limit` seconds the solve returns its best x, with the reason STOPPED. `callback` is
    called after each outer step with the relative residual norm.

    `options` are the `-ksp_fastgmres_` options without that prefix. PETSc's options database
    overrides the arguments, and a note then says so.

    Hints tell what a matrix can't show. `fields` has an integer for each row. `coordinates` has a
    row for each node of a vector field. With `components`, which has an integer for each row, it
    has a row for each row. `gradient` is the discrete gradient of edge elements, and `coordinates`
    are then its vertices'. With a Mat each rank passes its own part of them, and with any other A
    the whole. A matrix that is no Mat may be given a `block_size`, and a `near_nullspace` with a
    column for each vector.

    With `estimate_error`, a second solve gives the result a surer `error_estimate`.

    Raises InputError for arguments that can't be used. Not converging is no error: see `converged`
    and `diagnosis`.

    >>> solve([[4.0, 1.0], [2.0, 3.0]], [6.0, 8.0]).x.real.round(6)
    array([1., 2.])
    """
    limits: dict[str, Any] = {"rtol": rtol, "atol": atol, "max_it": max_it}
    hints = {"fields": fields, "coordinates": coordinates, "gradient": gradient}
    hints |= {"components": components, "block_size": block_size, "near_nullspace": near_nullspace}
    extras: dict[str, Any] = {"ritz_values": ritz_values, "estimate_error": estimate_error}
    extras |= {"time_limit": time_limit, "callback": callback}
    choice: dict[str, Any] = {"pc": pc, "exclude": exclude}
    with Solver(A, comm=comm, **choice, **extras, **limits, **hints, **options) as one:
        return one.solve(b, x0)
