"""Keeps a packed copy of a Mat and a PC, if the PC is of a kind that can be copied."""

import math

from petsc4py import PETSc

from ..costs import COSTS
from ..machine import memory
from ..machine.node import ranks_on_node
from ..machine.reductions import Reducer
from ..petsc.pcs import FACTORED
from ..petsc.rows import indexable, local_rows
from ..sparse.copies.base import Copy, NotCopied
from ..sparse.copies.factored import Factored
from ..sparse.copies.jacobi import Jacobi, Unpreconditioned
from ..sparse.halo import Halo
from ..sparse.matrix import PackedMatrix
from ..sparse.packed import PackedOperator
from ..sparse.rows import CSR, Rows
from .blocks import Apply, Blocks

# Making a copy takes up to so many bytes for each entry that a product reads. It may have this
# share of the free memory, as the vectors of the solve have been promised the rest.
_PEAK_BYTES, _SHARE = 20, 0.5


def copy_for(pc: PETSc.PC, inner: PETSc.PC | None) -> type[Copy] | None:
    """Return the kind of copy that may serve for this rank's part of the PC."""
    if inner and inner.getType() in FACTORED:
        return Factored
    return {"none": Unpreconditioned, "jacobi": Jacobi}.get(pc.getType())


class Packing:
    """For one pattern and one PC, or for their transposes. Every method is collective."""

    def __init__(
        self, kind: type[Copy], reducer: Reducer, entries: float, transposed: bool
    ) -> None:
        """`entries` are those that a product reads on a rank."""
        self.operator: PackedOperator | None = None
        """None unless it is up to date."""
        self._kind, self._reducer, self._entries = kind, reducer, entries
        self._parts: tuple[Copy, Halo, PackedMatrix] | None = None
        self._original, self._retry = Blocks(reducer, transposed), 0.0

    def cost(self, horizon: float) -> float | None:
        if self.operator:
            return 0.0
        if not self._parts and (horizon < self._retry or self._retry == math.inf):
            return None
        return (COSTS.repack if self._parts else self._kind.cost).of(0, self._entries)

    def update(
        self,
        A: PETSc.Mat,
        pc: PETSc.PC,
        inverses: CSR | None,
        apply: Apply,
        on_left: bool,
        horizon: float,
    ) -> None:
        """Afterwards `operator` is a true copy, or None."""
        refreshing = bool(self._parts)
        try:
            with self._original.of(pc, inverses, apply, horizon):
                self._pack(A, on_left)
        except NotCopied as refusal:
            self.free()
            self._retry = 0.0 if refreshing else refusal.pays_after

    def matches(self, pc: PETSc.PC, inverses: CSR | None, apply: Apply) -> bool:
        assert self._parts
        with self._original.of(pc, inverses, apply, 0):
            return self._parts[0].matches_original()

    def free(self) -> None:
        self._parts = self.operator = None

    def _pack(self, A: PETSc.Mat, on_left: bool) -> None:
        self.operator = None
        if not (self._parts or self._reducer.everywhere(indexable(A))):
            raise NotCopied("a rank holds too many nonzeros")
        if not (self._parts or self._fits()):
            raise NotCopied("the copy would not fit in memory")
        with local_rows(A, self._original.transposed) as rows:
            if self._parts:
                self._parts[0].refresh(rows)
            M, halo, matrix = self._parts = self._parts or self._build(rows)
            if not M.matches_original():
                raise NotCopied("the copy is unlike PETSc's")
            self.operator = M.packed(matrix, rows, halo, on_left)

    def _fits(self) -> bool:
        nbytes = _PEAK_BYTES * self._entries
        if nbytes < memory.NEGLIGIBLE_BYTES:
            return True
        free = memory.touchable_bytes(ranks_on_node(self._reducer.comm))
        return self._reducer.everywhere(nbytes < _SHARE * free)

    def _build(self, rows: Rows) -> tuple[Copy, Halo, PackedMatrix]:
        M = self._kind(rows, self._original)
        halo = Halo(self._original.comm, rows.ghosts, rows.ranges, rows.own.single)
        return M, halo, PackedMatrix(rows, M.layout, halo.exchange)
