"""Refuses a matrix whose rows our own code can't work on. Every function is collective."""

import numpy as np
from petsc4py import PETSc

from .. import native
from ..machine.collectives import anywhere, first_found
from ..notes import Cause, Note
from ..petsc.algebra import times
from ..petsc.rows import ASSEMBLED, indexable
from .base import Unfit


def require_rows(P: PETSc.Mat) -> None:
    obstacle = first_found(P.comm.tompi4py(), _obstacle(P))
    if obstacle:
        raise Unfit(obstacle.cause, *obstacle.values)


def require_finite(P: PETSc.Mat) -> None:
    if anywhere(P.comm.tompi4py(), not np.isfinite(times(P, 1.0)).all()):
        raise Unfit(Cause.MATRIX_NOT_FINITE)


def _obstacle(P: PETSc.Mat) -> Note | None:
    if not native.compiled:
        return Note(Cause.NO_KERNELS, (native.describe(),))
    if P.getType() not in ASSEMBLED:
        return Note(Cause.NOT_ASSEMBLED, (P.getType(),))
    if P.getOwnershipRange() != P.getOwnershipRangeColumn():
        return Note(Cause.NOT_SQUARE)
    return None if indexable(P) else Note(Cause.TOO_MANY_NONZEROS)
