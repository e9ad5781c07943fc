"""Reads an assembled matrix in place, through PETSc's public C interface.

petsc4py's `getValuesCSR` copies row by row, which costs more than all the rest of packing.
"""

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from ctypes import byref, c_int64, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..sparse.rows import CSR, Rows
from .compat import call

_FORMATS = "aij", "baij", "sbaij", "sell", "aijperm", "aijcrl", "aijsell", "aijmkl"
ASSEMBLED = {where + name for where in ("seq", "mpi") for name in _FORMATS}


def indexable(A: PETSc.Mat) -> bool:
    """Whether this rank's share fits the packed streams, which 32-bit integers index."""
    return A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] < 2**29


def _view(pointer: c_void_p, count: int, dtype: Any) -> NDArray:
    if not (count and pointer.value):
        return np.zeros(count, dtype)
    size = count * np.dtype(dtype).itemsize
    return np.frombuffer((ctypes.c_char * size).from_address(pointer.value), dtype)


def _shape(block: c_void_p) -> NDArray:
    shape = np.zeros(2, PETSc.IntType)
    call("MatGetSize", block, *(c_void_p(shape[i:].ctypes.data) for i in range(2)))
    return shape


@contextmanager
def csr(block: c_void_p, count: int | None = None, kind: str = "SeqAIJ") -> Iterator[CSR]:
    """Of a sequential matrix. A factor may have a `count` of entries beyond its last row."""
    access = "ArrayRead" if kind == "SeqAIJ" else "Array"
    starts, columns, values = c_void_p(), c_void_p(), c_void_p()
    zero = c_int64(0)
    pattern = zero, zero, zero, byref(c_int64()), byref(starts), byref(columns), byref(c_int64())
    call("MatGetRowIJ", block, *pattern)
    call(f"Mat{kind}Get{access}", block, byref(values))
    try:
        offsets = _view(starts, int(_shape(block)[0]) + 1, PETSc.IntType)
        count, wide = count or int(offsets[-1]), np.result_type(PETSc.ScalarType, np.float64)
        yield CSR(
            offsets.astype(np.int32, copy=False),
            _view(columns, count, PETSc.IntType).astype(np.int32, copy=False),
            _view(values, count, PETSc.ScalarType).astype(wide, copy=False),
        )
    finally:
        call(f"Mat{kind}Restore{access}", block, byref(values))
        call("MatRestoreRowIJ", block, *pattern)


def as_aij(A: PETSc.Mat) -> PETSc.Mat:
    """A itself, or a copy that the caller must destroy."""
    if A.getType() in ("seqaij", "mpiaij"):
        return A
    return A.convert(A.getType()[:3] + "aij", PETSc.Mat())


@contextmanager
def local_rows(A: PETSc.Mat) -> Iterator[Rows]:
    """Collective. The arrays are PETSc's own, and valid only inside the block."""
    where = np.asarray(A.getOwnershipRangesColumn(), np.int64), A.getOwnershipRange()[0]
    with ExitStack() as stack:
        if (plain := as_aij(A)) is not A:
            stack.callback((A := plain).destroy)
        if A.getType() == "seqaij":
            own = stack.enter_context(csr(c_void_p(A.handle)))
            nothing = CSR(np.zeros(len(own) + 1, np.int32), own.columns[:0], own.values[:0])
            yield Rows(own, nothing, np.empty(0, np.int64), *where)
            return
        inside, outside, ghosts = c_void_p(), c_void_p(), c_void_p()
        call("MatMPIAIJGetSeqAIJ", c_void_p(A.handle), *map(byref, (inside, outside, ghosts)))
        own, ghost = (stack.enter_context(csr(block)) for block in (inside, outside))
        names = _view(ghosts, int(_shape(outside)[1]), PETSc.IntType)
        yield Rows(own, ghost, names.astype(np.int64), *where)
