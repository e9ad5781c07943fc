"""Reads an assembled matrix in place, through PETSc's public C interface.

petsc4py's `getValuesCSR` copies row by row, which costs more than all the rest of packing.
"""

import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import byref, c_int64, c_void_p

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.collectives import anywhere
from ..sparse.rows import CSR, Rows
from .compat import call, identity, view

_FORMATS = "aij", "baij", "sbaij", "sell", "aijperm", "aijcrl", "aijsell", "aijmkl"
ASSEMBLED = {where + name for where in ("seq", "mpi") for name in _FORMATS}
_Index = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_WIDE = np.result_type(PETSc.ScalarType, np.float64)


def nonzeros(A: PETSc.Mat) -> float:
    """Return the number of entries that this rank stores."""
    return A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]


def is_readable(A: PETSc.Mat) -> bool:
    """Return whether its entries can be read as it is. `conversion` has copies of others."""
    return A.getType() in ASSEMBLED or A.getType() in ("seqdense", "mpidense")


def indexable(A: PETSc.Mat) -> bool:
    """Whether this rank's share fits the packed streams, which 32-bit integers index."""
    return nonzeros(A) < 2**29


def pattern_state(A: PETSc.Mat) -> tuple[int, int, float]:
    """Return a value that changes, on some rank, when A is replaced or gets another pattern.

    MatEliminateZeros may leave PETSc's nonzero state alone, so the nonzeros are counted too.
    """
    call("MatGetNonzeroState", c_void_p(A.handle), byref(state := c_int64()))
    return identity(A), state.value, nonzeros(A) if A.getType() in ASSEMBLED else 0


def pattern_key(A: PETSc.Mat) -> tuple:
    """The same, but equal for all AIJ matrices with one pattern. It takes a pass over that."""
    if A.getType() not in ("seqaij", "mpiaij"):
        return pattern_state(A)
    with local_rows(A) as M:
        arrays = M.ranges, M.ghosts, M.own.starts, M.own.columns, M.ghost.starts, M.ghost.columns
        return tuple((len(array), zlib.crc32(array.data)) for array in arrays)


def near_null_vectors(A: PETSc.Mat) -> NDArray | None:
    """Return this rank's rows of them, unless there is no more than a constant."""
    near = A.getNearNullSpace()
    if not (near.handle and (vectors := near.getVecs())):
        return None
    columns = [vector.getArray(readonly=True) for vector in vectors]
    constant = [np.ones(len(columns[0]))] * bool(near.hasConstant())
    return np.stack(constant + columns, axis=1)


def _shape(block: c_void_p) -> tuple[int, int]:
    rows, columns = _Index(), _Index()
    call("MatGetSize", block, byref(rows), byref(columns))
    return rows.value, columns.value


def _rows(block: c_void_p, arrays: list[c_void_p], count: int | None = None) -> CSR:
    offsets = view(arrays[0], _shape(block)[0] + 1, PETSc.IntType)
    count = count or offsets.item(-1)
    return CSR(
        offsets.astype(np.int32, copy=False),
        view(arrays[1], count, PETSc.IntType).astype(np.int32, copy=False),
        view(arrays[2], count, PETSc.ScalarType).astype(_WIDE, copy=False),
    )


def aij(block: c_void_p, count: int | None = None) -> CSR:
    """Of a sequential matrix. A factor has a `count` of entries that go on beyond its last row."""
    arrays = [c_void_p(), c_void_p(), c_void_p()]
    call("MatSeqAIJGetCSRAndMemType", block, *map(byref, arrays), None)
    return _rows(block, arrays, count)


@contextmanager
def sbaij(block: c_void_p) -> Iterator[CSR]:
    """The upper triangle of a sequential matrix without blocks."""
    arrays, zero = [c_void_p() for _ in range(3)], c_int64(0)
    pattern = zero, zero, zero, byref(c_int64()), *map(byref, arrays[:2]), byref(c_int64())
    call("MatGetRowIJ", block, *pattern)
    call("MatSeqSBAIJGetArray", block, byref(arrays[2]))
    try:
        yield _rows(block, arrays)
    finally:
        call("MatSeqSBAIJRestoreArray", block, byref(arrays[2]))
        call("MatRestoreRowIJ", block, *pattern)


def as_aij(A: PETSc.Mat) -> PETSc.Mat:
    """A itself, or a copy that the caller must destroy."""
    if A.getType() in ("seqaij", "mpiaij"):
        return A
    return A.convert(A.getType()[:3] + "aij", PETSc.Mat())


@contextmanager
def in_aij(A: PETSc.Mat) -> Iterator[PETSc.Mat]:
    """The same for the length of a block."""
    plain = as_aij(A)
    try:
        yield plain
    finally:
        if plain is not A:
            plain.destroy()


@contextmanager
def local_rows(A: PETSc.Mat, transposed: bool = False) -> Iterator[Rows]:
    """Collective. The arrays are PETSc's own, and valid only inside the block."""
    if A.getType() in ("seqaij", "mpiaij") and not transposed:
        yield _rows_of_aij(A)
        return
    with in_aij(A) as plain, ExitStack() as stack:
        if transposed:
            stack.callback((plain := plain.transpose(PETSc.Mat())).destroy)
        yield _rows_of_aij(plain)


def _rows_of_aij(A: PETSc.Mat) -> Rows:
    where = np.asarray(A.getOwnershipRangesColumn(), np.int64), A.getOwnershipRange()[0]
    if A.getType() == "seqaij":
        own = aij(c_void_p(A.handle))
        nothing = CSR(np.zeros(len(own) + 1, np.int32), own.columns[:0], own.values[:0])
        return Rows(own, nothing, np.empty(0, np.int64), *where)
    inside, outside, ghosts = c_void_p(), c_void_p(), c_void_p()
    call("MatMPIAIJGetSeqAIJ", c_void_p(A.handle), byref(inside), byref(outside), byref(ghosts))
    indices = view(ghosts, _shape(outside)[1], PETSc.IntType)
    return Rows(aij(inside), aij(outside), indices.astype(np.int64), *where)


def vector_for(A: PETSc.Mat, columns: bool = False) -> PETSc.Vec:
    """Collective. Return a new one like its rows or its columns.

    `createVecs` would spend two collectives on a layout, and then drop that for the matrix's own.
    """
    if A.getType() not in ASSEMBLED:
        return A.createVecRight() if columns else A.createVecLeft()
    layouts, vector = (c_void_p(), c_void_p()), PETSc.Vec().create(A.getComm())
    call("MatGetLayouts", c_void_p(A.handle), *map(byref, layouts))
    call("VecSetLayout", c_void_p(vector.handle), layouts[columns])
    vector.setType(A.getVecType())
    return vector


def take_values(A: PETSc.Mat, new: PETSc.Mat) -> bool:
    """Collective. Copy them if both are AIJ with the same pattern. Returns whether it has."""
    if anywhere(A.getComm().tompi4py(), pattern_key(A) != pattern_key(new)):
        return False
    new.copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return True


def matrix_on(rows: Rows, comm: PETSc.Comm) -> PETSc.Mat:
    """Collective. Return a square Mat that takes over the values, without a copy."""
    columns = rows.own.columns, rows.ghosts[rows.ghost.columns]
    parts = tuple(
        (
            A.starts.astype(PETSc.IntType),
            j.astype(PETSc.IntType),
            A.values.astype(PETSc.ScalarType, copy=False),
        )
        for A, j in zip((rows.own, rows.ghost), columns, strict=True)
    )
    sizes = len(rows.own), int(rows.ranges[-1])
    return PETSc.Mat().createAIJWithArrays((sizes, sizes), parts, comm=comm)
