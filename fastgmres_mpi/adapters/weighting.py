"""Another norm for the residual, ||W (b - A x)||, with a right preconditioner of A as it is."""

from numpy.typing import NDArray
from petsc4py import PETSc

from ..petsc.vectors import write
from .chains import VecMap


class Weighting:
    """The system becomes W A M^-1 W^-1, which has the spectrum of A M^-1."""

    def __init__(self, weights: NDArray, like: PETSc.Vec, precondition: VecMap | None) -> None:
        self._weights, self._between = like.duplicate(), like.duplicate()
        self._precondition = precondition
        write(weights, self._weights)

    def left(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        out.pointwiseMult(v, self._weights)

    def right(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        assert self._precondition
        self._between.pointwiseDivide(v, self._weights)
        self._precondition(self._between, out)

    def destroy(self) -> None:
        self._weights.destroy()
        self._between.destroy()
