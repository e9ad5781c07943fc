"""Refuses a set-up that would not fit in memory. Every function is collective."""

from typing import Any

from petsc4py import PETSc

from ..machine import memory
from ..machine.collectives import maxima, minimum
from ..machine.node import ranks_on_node
from ..notes import Cause
from ..petsc.rows import ASSEMBLED, nonzeros
from .base import Preconditioner, Unfit

# The share of the free memory that a set-up may take.
_SHARE = 0.8


def room(comm: Any) -> float:
    """Return the bytes that a set-up may take on every rank."""
    return _SHARE * minimum(comm, memory.available_bytes(ranks_on_node(comm)))


def need(nbytes: float, comm: Any) -> None:
    if nbytes <= memory.NEGLIGIBLE_BYTES:
        return
    free = room(comm)
    if nbytes > free:
        raise Unfit(Cause.NO_MEMORY, nbytes / 1e6, free / 1e6)


def need_peak_of(M: Preconditioner, P: PETSc.Mat) -> None:
    need_for(P, *M.peak_bytes)


def need_for(P: PETSc.Mat, for_each_nonzero: float, for_each_row: float) -> None:
    """The rank with the largest share of P decides."""
    if not (for_each_nonzero or for_each_row) or P.getType() not in ASSEMBLED:
        return
    comm = P.getComm().tompi4py()
    (nbytes,) = maxima(comm, for_each_nonzero * nonzeros(P) + for_each_row * P.getLocalSize()[0])
    if nbytes > memory.NEGLIGIBLE_BYTES:
        free = _SHARE * minimum(comm, memory.touchable_bytes(ranks_on_node(comm)))
        if nbytes > free:
            raise Unfit(Cause.NO_MEMORY, nbytes / 1e6, free / 1e6)
