"""The fields that a program has declared to PETSc."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.collectives import anywhere
from ..petsc import compat

MOST_FIELDS = 64


class Declared(NamedTuple):
    labels: NDArray
    """Each row's field, counted from 0."""
    number: int
    source: str


def declared(P: PETSc.Mat, dm: PETSc.DM | None) -> Declared:
    """Collective. A MatNest has the first word, then a DM, and then the block size."""
    nested = [rows.getIndices() for rows in P.getNestISs()[0]] if P.getType() == "nest" else []
    if found := _of_sets(P, nested, "the MatNest"):
        return found
    if (dm := dm or compat.dm_of(P)) and (found := _of_sets(P, compat.fields_of(dm), "the DM")):
        return found
    rows, size = np.arange(P.getLocalSize()[0], dtype=np.int32), P.getBlockSize()
    if 1 < size <= MOST_FIELDS:
        return Declared(rows % size, size, "the block size")
    return Declared(0 * rows, 1, "the matrix")


def _of_sets(P: PETSc.Mat, sets: Sequence[NDArray], source: str) -> Declared | None:
    """Inside another preconditioner, a DM may describe some other matrix."""
    if not 1 < len(sets) <= MOST_FIELDS:
        return None
    first, end = P.getOwnershipRange()
    labels, fits = np.full(end - first, -1, np.int32), True
    for label, rows in enumerate(each - first for each in sets):
        if fits := fits and bool(((rows >= 0) & (rows < len(labels))).all()):
            labels[rows] = label
    if anywhere(P.getComm().tompi4py(), not fits or (labels < 0).any()):
        return None
    return Declared(labels, len(sets), source)
