"""Turns the complex input of `fastgmres solve` into real input, where PETSc is real."""

from typing import Any

from numpy.typing import NDArray

from ...io import LocalSystem
from ...machine.collectives import anywhere
from ...petsc.real_form import Form, is_too_complex, real_rows


def form_of(system: LocalSystem, b: NDArray, comm: Any) -> Form:
    """Collective."""
    if anywhere(comm, is_too_complex(system.rows.data)):
        return Form.TWO_ROWS
    return Form.TWO_COLUMNS if anywhere(comm, is_too_complex(b)) else Form.AS_GIVEN


def for_petsc(system: LocalSystem, form: Form) -> LocalSystem:
    """Return the matrix that is solved with."""
    if form is not Form.TWO_ROWS:
        return system
    return LocalSystem(2 * system.n, 4 * system.nnz, 2 * system.start, real_rows(system.rows))
