"""Gives our preconditioners a matrix that they can read, and plain vectors."""

from petsc4py import PETSc

from ..petsc import compat
from ..petsc.algebra import Owner
from ..petsc.conversion import readable_copy
from ..petsc.rows import take_values, vector_for
from ..petsc.vectors import is_plain, local, write
from .chains import VecMap


class Assembled:
    """Holds an AIJ copy of any other matrix. Every method is collective."""

    def __init__(self) -> None:
        self._copy = PETSc.Mat()

    def of(self, P: PETSc.Mat) -> PETSc.Mat:
        """Return P or its copy. New values on the same pattern go into the same copy."""
        compat.set_up_layouts(P)
        new = readable_copy(P)
        if not new:
            self.free()
            return P
        if self._copy and take_values(self._copy, new):
            new.destroy()
        else:
            self.free()
            self._copy = new
        if near := P.getNearNullSpace():
            self._copy.setNearNullSpace(near)
        return self._copy

    def free(self) -> None:
        self._copy.destroy()


def on_plain_vectors(apply: VecMap, P: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
    """Nested vectors, and those on a device, are copied to and from vectors like P's."""
    if is_plain(x) and is_plain(y):
        return apply(x, y)
    with Owner() as own:
        v, w = own(vector_for(P)), own(vector_for(P))
        write(local(x), v)
        apply(v, w)
        write(local(w), y)
