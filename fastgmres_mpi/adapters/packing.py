"""Keeps a packed copy of a Mat and a PC, if one of our preconditioners can stand in for that."""

from petsc4py import PETSc

from ..machine.reductions import Reducer
from ..petsc import compat
from ..petsc.rows import indexable, local_rows
from ..precond.base import Packable, Unfit
from ..sparse.copies.factored import Factored
from ..sparse.copies.jacobi import Jacobi, Unpreconditioned
from ..sparse.halo import Halo
from ..sparse.matrix import PackedMatrix
from ..sparse.packed import PackedOperator
from ..sparse.rows import Rows
from .blocks import FACTORED, Apply, Blocks

# Python's share of packing, in nanoseconds.
_PYTHON = 2e6
# For new values on the same pattern: the share of the C code's work that is left, and of Python's.
_REFRESH, _PYTHON_REFRESH = 0.7, 0.2


def stand_in(pc: PETSc.PC, inner: PETSc.PC | None) -> type[Packable] | None:
    """The one of ours that may be able to copy it, on this rank."""
    if inner and inner.getType() in FACTORED:
        return Factored
    return {"none": Unpreconditioned, "jacobi": Jacobi}.get(pc.getType())


class Packing:
    """For one pattern and one PC. Every method is collective."""

    def __init__(self, kind: type[Packable], reducer: Reducer, entries: float) -> None:
        """`entries` are those that a product reads on a rank."""
        self.operator: PackedOperator | None = None
        """None unless it is up to date."""
        self._kind, self._reducer, self._entries = kind, reducer, entries
        self._parts: tuple[Packable, Halo, PackedMatrix] | None = None
        self._original, self._retry = Blocks(reducer), 0.0

    @property
    def cost(self) -> float:
        if self.operator:
            return 0.0
        if self._parts:
            return _REFRESH * self._kind.cost * self._entries + _PYTHON_REFRESH * _PYTHON
        return max(self._kind.cost, self._retry) * self._entries + _PYTHON

    def update(
        self, A: PETSc.Mat, pc: PETSc.PC, apply: Apply, on_left: bool, horizon: float
    ) -> None:
        """Afterwards `operator` is a true copy, or None."""
        if not self._parts and horizon < self._retry:
            return
        refreshing, self._lagged = bool(self._parts), compat.is_lagged(pc)
        try:
            with self._original.of(pc, apply, horizon):
                self._pack(A, pc, on_left)
        except Unfit as unfit:
            self.free()
            self._retry = 0.0 if refreshing else unfit.pays_after

    def follows(self, pc: PETSc.PC, apply: Apply) -> bool:
        """With its matrices unchanged, only a PC that has lagged behind them can have changed."""
        assert self._parts
        was_lagged, self._lagged = self._lagged, compat.is_lagged(pc)
        if not (was_lagged or self._lagged):
            return True
        with self._original.of(pc, apply, 0):
            return self._parts[0].matches_original()

    def free(self) -> None:
        if self._parts:
            self._parts[0].free()
            self._parts[1].free()
        self._parts = self.operator = None

    def _pack(self, A: PETSc.Mat, pc: PETSc.PC, on_left: bool) -> None:
        self.operator = None
        if not (self._parts or self._reducer.everywhere(indexable(A))):
            raise Unfit("a rank holds too many nonzeros")
        pc.setUp()  # PETSc may leave that to the next application
        with local_rows(A) as rows:
            if self._parts:
                self._parts[0].refresh(rows)
            M, halo, matrix = self._parts = self._parts or self._build(rows)
            if not M.matches_original():
                raise Unfit("the copy is unlike PETSc's")
            self.operator = M.packed(matrix, rows, halo, on_left)

    def _build(self, rows: Rows) -> tuple[Packable, Halo, PackedMatrix]:
        M = self._kind(rows, self._original)
        halo = Halo(self._original.comm, rows.ghosts, rows.ranges, rows.own.single)
        return M, halo, PackedMatrix(rows, M.layout, halo.exchange)
