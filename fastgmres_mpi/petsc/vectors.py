"""Between a Vec and this rank's entries of it."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.reductions import Reducer


def read(vec: PETSc.Vec, out: NDArray) -> None:
    if vec.getType() == "nest":  # petsc4py can't lend a nested vector's array
        at = 0
        for part in vec.getNestSubVecs():
            read(part, out[at : (at := at + part.getLocalSize())])
    else:
        out[:] = vec.getArray(readonly=True)


def write(values: NDArray, vec: PETSc.Vec) -> None:
    if vec.getType() == "nest":
        at = 0
        for part in vec.getNestSubVecs():
            write(values[at : (at := at + part.getLocalSize())], part)
        vec.stateIncrease()
    else:
        with vec as array:
            array[:] = values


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
