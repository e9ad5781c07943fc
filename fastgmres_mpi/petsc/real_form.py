"""A complex system on a real PETSc, in the K formulation of Day and Heroux (2001)."""

from enum import Enum, auto
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc

from ..notes import Cause, Note

PETSC_IS_REAL = not np.issubdtype(PETSc.ScalarType, np.complexfloating)


class Form(Enum):
    """How the vectors of a system become PETSc's. An array has a column for each."""

    AS_GIVEN = auto()
    TWO_COLUMNS = auto()
    """A is real. The real and the imaginary part of a vector stand side by side."""
    TWO_ROWS = auto()
    """A is complex. Each entry of a vector is followed by its imaginary part."""

    def for_petsc(self, V: NDArray) -> NDArray:
        if self is Form.AS_GIVEN:
            return V
        if self is Form.TWO_ROWS:
            return np.stack([V.real, V.imag], axis=1).reshape(2 * len(V), V.shape[1])
        return np.stack([V.real, V.imag], axis=2).reshape(len(V), 2 * V.shape[1])

    def for_user(self, V: NDArray) -> NDArray:
        if self is Form.AS_GIVEN:
            return V
        return V[::2] + 1j * V[1::2] if self is Form.TWO_ROWS else V[:, ::2] + 1j * V[:, 1::2]

    @property
    def notes(self) -> list[Note]:
        causes = {Form.TWO_COLUMNS: Cause.COMPLEX_B, Form.TWO_ROWS: Cause.REAL_FORM}
        return [Note(causes[self])] if self in causes else []


def is_too_complex(values: NDArray) -> bool:
    """Return whether this PETSc could not hold them."""
    return PETSC_IS_REAL and np.iscomplexobj(values) and bool(values.imag.any())


def real_rows(rows: Any) -> Any:
    """Return CSR rows with the block [[a, -b], [b, a]] for each entry a + ib.

    The blocks keep their zeros, so that ILU(0) is that of the complex matrix.
    """
    a, b = rows.data.real, rows.data.imag
    blocks = np.stack([a, -b, b, a], axis=1).reshape(-1, 2, 2)
    shape = 2 * rows.shape[0], 2 * rows.shape[1]
    return sp.bsr_matrix((blocks, rows.indices, rows.indptr), shape).tocsr()


def real_modes(V: NDArray) -> NDArray:
    """Return real columns that span what the complex ones do."""
    return Form.TWO_ROWS.for_petsc(np.hstack([V, 1j * V]))
