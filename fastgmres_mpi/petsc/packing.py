"""Builds the packed operator from a Mat and a PC, if one of our preconditioners can stand in."""

import math
from contextlib import ExitStack

from mpi4py import MPI
from petsc4py import PETSc

from .. import native
from ..precond.base import Original, Packable, Unfit
from ..sparse.halo import Halo
from ..sparse.packed import PackedOperator
from .rows import ASSEMBLED, indexable, local_rows


def cost(A: PETSc.Mat, P: PETSc.Mat, kind: type[Packable] | None) -> float:
    """Products that packing must serve to repay itself."""
    if not (native.compiled and kind and A.getType() in ASSEMBLED):
        return math.inf
    if kind.from_pmat and P.getType() not in ASSEMBLED:
        return math.inf
    rows_a_rank = A.getSize()[0] / A.getComm().size
    return kind.pays_after + 1e5 / (rows_a_rank + 2000)  # the second term is Python's share


class Packing:
    """Collective. If `operator` is None, `cost` says how many products would justify a retry."""

    def __init__(
        self, A: PETSc.Mat, P: PETSc.Mat, kind: type[Packable], original: Original, on_left: bool
    ) -> None:
        self.cost = math.inf
        self.operator: PackedOperator | None = None
        self._halo: Halo | None = None
        P = P if kind.from_pmat else A
        if not original.reducer.everywhere(indexable(A) and indexable(P)):
            return
        with ExitStack() as stack:
            rows = stack.enter_context(local_rows(A))
            try:
                M = kind(rows if P == A else stack.enter_context(local_rows(P)), original)
            except Unfit as unfit:
                self.cost = unfit.pays_after
                return
            self._comm = original.reducer.comm.Dup()
            self._halo = Halo(self._comm, rows, rows.own.single)
            self.operator = M.packed(rows, self._halo, on_left)

    def free(self) -> None:
        if self._halo and not MPI.Is_finalized():
            self._halo.free()
            self._comm.Free()
        self._halo = self.operator = None
