"""A user's function, or SciPy's LinearOperator, as a preconditioner."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..errors import InputError
from ..notes import Cause
from ..petsc import vectors
from ..petsc.assembly import as_scalars
from ..petsc.real_form import Form
from .base import Preconditioner, Unfit

Function = Callable[[NDArray], NDArray]


class UserFunction(Preconditioner):
    """Every rank calls it with the whole vector, and keeps its own rows of the result."""

    title = "user"

    def __init__(self, function: Function) -> None:
        self._function = function
        self.form = Form.AS_GIVEN
        """That of the matrix."""

    def set_up(self, P: PETSc.Mat) -> None:
        n = P.getSize()[0] // (2 if self.form is Form.TWO_ROWS else 1)
        shape = getattr(self._function, "shape", (n, n))
        if shape != (n, n):
            raise InputError(f"pc must be {n} x {n}, as A is, but its shape is {shape}")

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._run(self._function, x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        adjoint = getattr(self._function, "rmatvec", None)
        if not adjoint:
            raise Unfit(Cause.NO_TRANSPOSE)
        try:
            # The transpose of a real form is the real form of the adjoint.
            is_adjoint = self.form is Form.TWO_ROWS
            self._run(adjoint if is_adjoint else lambda v: adjoint(v.conj()).conj(), x, y)
        except NotImplementedError:
            raise Unfit(Cause.NO_TRANSPOSE) from None

    @property
    def linear(self) -> bool | None:
        return None

    @property
    def cost(self) -> float | None:
        return None

    def _run(self, function: Function, x: PETSc.Vec, y: PETSc.Vec) -> None:
        whole = np.empty(x.getSize(), PETSc.ScalarType)
        counts = np.diff(x.getOwnershipRanges())
        x.getComm().tompi4py().Allgatherv(vectors.local(x), (whole, counts))
        v = self.form.for_user(whole[:, None])[:, 0]
        z = np.asarray(function(v))
        if z.size != len(v) or z.dtype.kind not in "iufc":
            raise InputError(f"pc must return {len(v)} numbers, not {z.size} of the type {z.dtype}")
        own = slice(*y.getOwnershipRange())
        vectors.write(as_scalars(self.form.for_petsc(z.reshape(-1, 1)), "result of pc")[own, 0], y)
