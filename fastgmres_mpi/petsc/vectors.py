"""Between a Vec and this rank's entries of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_void_p

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.reductions import Reducer
from .compat import call, view


def is_plain(vec: PETSc.Vec) -> bool:
    """Return whether it is one array on the host."""
    return vec.getType() in ("seq", "mpi")


def read(vec: PETSc.Vec, out: NDArray) -> None:
    if is_plain(vec):
        out[:] = vec.getArray(readonly=True)
        return
    with _entries(vec, "Read") as entries:
        out[:] = entries


def write(values: NDArray | float, vec: PETSc.Vec) -> None:
    with vec if is_plain(vec) else _entries(vec, "") as entries:
        entries[:] = values


@contextmanager
def _entries(vec: PETSc.Vec, access: str) -> Iterator[NDArray]:
    """In PETSc's own order, which a nest's index sets give. petsc4py lends no nest's array."""
    arguments = c_void_p(vec.handle), byref(pointer := c_void_p())
    call(f"VecGetArray{access}", *arguments)
    try:
        yield view(pointer, vec.getLocalSize(), PETSc.ScalarType)
    finally:
        call(f"VecRestoreArray{access}", *arguments)


def local(vec: PETSc.Vec) -> NDArray:
    """A copy."""
    read(vec, entries := np.empty(vec.getLocalSize(), PETSc.ScalarType))
    return entries


def columns_of(X: PETSc.Mat, columns: range) -> NDArray:
    """Collective. Return a copy of this rank's part of a dense Mat, with a row for each column."""
    rows = np.empty((len(columns), X.getLocalSize()[0]), PETSc.ScalarType)
    for k, row in zip(columns, rows, strict=True):
        read(X.getDenseColumnVec(k, "r"), row)
        X.restoreDenseColumnVec(k, "r")
    return rows


def norm(vec: PETSc.Vec) -> float:
    """Collective. Over the whole exponent range, which PETSc's sum of squares is not."""
    with np.errstate(all="ignore"):
        return Reducer(vec.getComm().tompi4py()).norm(local(vec))
