"""Gives our preconditioners the entries of a MatNest or a MatIS, and plain vectors."""

from ctypes import byref, c_void_p

from petsc4py import PETSc

from ..petsc import compat
from ..petsc.algebra import Owner
from ..petsc.rows import ASSEMBLED, take_values
from ..petsc.vectors import local, write
from .chains import VecMap

_AIJ = "seqaij", "mpiaij"
_TRANSPOSES = {
    "transpose": "MatTransposeGetMat",
    "hermitiantranspose": "MatHermitianTransposeGetMat",
}


class Assembled:
    """Holds an AIJ copy of such a matrix. Every method is collective."""

    def __init__(self) -> None:
        self._copy = PETSc.Mat()

    def of(self, P: PETSc.Mat) -> PETSc.Mat:
        """Return P or its copy. New values on the same pattern go into the same copy."""
        if P.getType() not in ("nest", "is") or not _has_entries(P):
            self.free()
            return P
        new = _converted(P)
        if self._copy and take_values(self._copy, new):
            new.destroy()
        else:
            self.free()
            self._copy = new
        if near := P.getNearNullSpace():
            self._copy.setNearNullSpace(near)
        return self._copy

    def run(self, apply: VecMap, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if not (self._copy and "nest" in (x.getType(), y.getType())):
            return apply(x, y)
        with Owner() as own:
            v, w = map(own, self._copy.createVecs())
            write(local(x), v)
            apply(v, w)
            write(local(w), y)

    def free(self) -> None:
        self._copy.destroy()


def _blocks(nest: PETSc.Mat) -> list[list[PETSc.Mat | None]]:
    rows, columns = nest.getNestSize()
    return [[nest.getNestSubMatrix(i, j) or None for j in range(columns)] for i in range(rows)]


def _has_entries(A: PETSc.Mat) -> bool:
    """PETSc would convert a matrix-free block by a product for each column, or crash."""
    if (kind := A.getType()) == "nest":
        return all(_has_entries(block) for row in _blocks(A) for block in row if block)
    if getter := _TRANSPOSES.get(kind):
        compat.call(getter, c_void_p(A.handle), byref(inner := c_void_p()))
        return _has_entries(compat.wrapped(inner.value or 0, A))
    return kind in ASSEMBLED or kind == "is" or kind.endswith(("aij", "dense", "diagonal"))


def _converted(A: PETSc.Mat) -> PETSc.Mat:
    """Return a new AIJ matrix. PETSc's conversion of a nest is sure only of AIJ blocks."""
    if A.getType() != "nest":
        return A.convert("aij", PETSc.Mat())
    with Owner() as own:
        blocks = [
            [B if not B or B.getType() in _AIJ else own(_converted(B)) for B in row]
            for row in _blocks(A)
        ]
        plain = own(PETSc.Mat().createNest(blocks, *A.getNestISs(), A.comm))
        return plain.convert("aij", PETSc.Mat())
