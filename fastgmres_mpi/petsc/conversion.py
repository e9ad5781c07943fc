"""Copies any Mat that stores its entries into host AIJ. Every function is collective."""

from ctypes import byref, c_int, c_void_p

import numpy as np
from petsc4py import PETSc

from ..machine.collectives import anywhere, totals
from ..native.storage import noise_of
from . import compat
from .algebra import Owner, times
from .rows import is_readable, local_rows

_AIJ = "seqaij", "mpiaij"
_MATOP_GET_ROW = 1
# Each gives the matrix inside a virtual one.
_UNWRAPPERS = "MatTransposeGetMat", "MatHermitianTransposeGetMat", "MatNormalGetMat"
# The products of a matrix and of its copy agree to this share of their norm.
_AGREEMENT = float(np.sqrt(np.finfo(PETSc.RealType).eps))


def readable_copy(A: PETSc.Mat) -> PETSc.Mat | None:
    """Return a new AIJ matrix, or None if A can be read as it is, or can't be converted."""
    if is_readable(A):
        return _in_order(A) if A.getType() in _AIJ and _is_unsorted(A) else None
    if not has_entries(A):
        return None
    with compat.catching():
        try:
            copy = _converted(A)
        except PETSc.Error:
            return None
    if _is_unsorted(copy):
        with Owner() as own:
            copy = _in_order(own(copy))
    if not _acts_alike(A, copy):
        copy.destroy()
    return copy or None


def has_entries(A: PETSc.Mat) -> bool:
    """PETSc would convert a matrix-free one too, but by a product for each column."""
    if A.getType() == "nest":
        return all(has_entries(block) for row in _blocks(A) for block in row if block)
    for unwrapper in _UNWRAPPERS:
        if compat.has_method(A, unwrapper):
            compat.call(unwrapper, c_void_p(A.handle), byref(inner := c_void_p()))
            return has_entries(compat.wrapped(inner.value or 0, A))
    if compat.has_method(A, "MatShellGetContext") or A.getType() == "shell":
        return False
    compat.call("MatHasOperation", c_void_p(A.handle), _MATOP_GET_ROW, byref(has_rows := c_int()))
    converters = (f"MatConvert_{A.getType()}_{kind}" for kind in ("aij", *_AIJ))
    return bool(has_rows) or any(compat.has_method(A, name) for name in converters)


def _blocks(nest: PETSc.Mat) -> list[list[PETSc.Mat | None]]:
    rows, columns = nest.getNestSize()
    return [[nest.getNestSubMatrix(i, j) or None for j in range(columns)] for i in range(rows)]


def _converted(A: PETSc.Mat) -> PETSc.Mat:
    """PETSc's conversion of a nest is sure only of AIJ blocks."""
    with Owner() as own:
        if A.getType() == "nest":
            blocks = [
                [B if not B or B.getType() in _AIJ else own(_converted(B)) for B in row]
                for row in _blocks(A)
            ]
            A = own(PETSc.Mat().createNest(blocks, *A.getNestISs(), A.comm))
        return A.convert("aij", PETSc.Mat())


def _is_unsorted(A: PETSc.Mat) -> bool:
    """Some of PETSc's own operations leave the columns of a row out of order."""
    with local_rows(A) as rows:
        in_order = rows.own.is_sorted() and rows.ghost.is_sorted()
        in_order = in_order and bool((rows.ghosts[1:] > rows.ghosts[:-1]).all())
    return anywhere(A.comm.tompi4py(), not in_order)


def _in_order(A: PETSc.Mat) -> PETSc.Mat:
    starts, columns, values = A.getValuesCSR()
    order = np.lexsort((columns, np.repeat(np.arange(len(starts) - 1), np.diff(starts))))
    csr = starts, columns[order], values[order]
    copy = PETSc.Mat().createAIJ(A.getSizes(), A.getBlockSizes(), csr=csr, comm=A.comm)
    copy.assemble()
    return copy


def _acts_alike(A: PETSc.Mat, copy: PETSc.Mat) -> bool:
    """A conversion may leave out a shift or a scaling. Values that are not finite pass."""
    x = noise_of(A.getLocalSize()[1])
    given, copied = times(A, x), times(copy, x)
    with np.errstate(all="ignore"):
        squares = np.linalg.norm([given - copied, given], axis=1) ** 2
    difference, size = totals(A.comm.tompi4py(), *squares)
    return not difference > _AGREEMENT**2 * size
