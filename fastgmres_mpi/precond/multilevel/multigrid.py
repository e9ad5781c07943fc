"""Algebraic multigrid as a preconditioner."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ... import native
from ...machine.collectives import first_found
from ...notes import Cause, Note
from ...petsc.events import events
from ...petsc.rows import ASSEMBLED, indexable, local_rows
from ..base import Preconditioner, Unfit
from .hierarchy import Hierarchy, Parts

# Kept aggregates are stale once a solve takes this many times the cycles of fresh ones, plus a few.
_STALE, _GRACE = 1.5, 2


class Multigrid(Preconditioner):
    """The keywords replace its `Parts`."""

    title, strong = "multilevel", True

    def __init__(self, **parts: object) -> None:
        self._parts = Parts()._replace(**parts)  # type: ignore[arg-type]
        self.hierarchy: Hierarchy | None = None
        self.builds = self.refreshes = self._reductions = 0
        self._cycles = self._usual = 0
        """In this solve, and the most that a solve took with fresh aggregates."""
        self._fresh = True

    def set_up(self, P: PETSc.Mat) -> None:
        comm = P.getComm().tompi4py()
        if obstacle := first_found(comm, _obstacle(P)):
            raise Unfit(obstacle.cause, *obstacle.values)
        with events()["MLSetUp"], local_rows(P) as rows:
            block = P.getBlockSize() if P.getBlockSize() > 1 else None
            modes = _modes(P.getNearNullSpace(), rows.own.values.dtype)
            self.hierarchy = Hierarchy(rows, comm, block, modes, self._parts)
        self.builds, self._cycles = self.builds + 1, 0

    def refresh(self, P: PETSc.Mat) -> None:
        """It keeps the prolongators until they are stale."""
        if self.stale or not self.hierarchy:
            usual = self._usual
            super().refresh(P)
            self._usual = usual
            return
        with events()["MLSetUp"], local_rows(P) as rows:
            self.hierarchy.refresh(rows)
        self.refreshes, self._cycles, self._fresh = self.refreshes + 1, 0, False

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle(x, y, False)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle(x, y, True)

    def _cycle(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        hierarchy = self.hierarchy
        assert hierarchy
        self._cycles += 1
        if self._fresh:
            self._usual = max(self._usual, self._cycles)
        v, out = x.getArray(readonly=True).astype(hierarchy.dtype, copy=False), y.getArray()
        z = out.astype(hierarchy.dtype, copy=False)
        with events()["MLCycle"]:
            self._reductions += hierarchy.apply(v, z, self.usage, transposed)
        if z is not out:
            out[:] = z

    def begin_solve(self) -> None:
        self._cycles = 0

    def free(self) -> None:
        if self.hierarchy:
            self.hierarchy.free()
        self.hierarchy, self._usual, self._fresh = None, 0, True

    def describe(self) -> list[str]:
        assert self.hierarchy
        lines = [
            f"{len(self.levels)} levels, block size {self.hierarchy.block}",
            f"set-ups: {self.builds} with new aggregates, {self.refreshes} with kept ones",
        ]
        for depth, level in enumerate(self.levels):
            lines.append(f"level {depth}: " + ", ".join(f"{key} {level[key]}" for key in level))
        return lines

    @property
    def levels(self) -> list[dict[str, int]]:
        return [level._asdict() for level in self.hierarchy.facts] if self.hierarchy else []

    @property
    def stale(self) -> bool:
        return not self._fresh and self._cycles >= _STALE * self._usual + _GRACE

    @property
    def cost(self) -> float:
        """A cycle reads each level's matrix about twice."""
        facts = self.hierarchy.facts if self.hierarchy else []
        return sum(2 * level.nonzeros * level.cycles / facts[0].ranks for level in facts)

    @property
    def nbytes(self) -> float:
        return self.hierarchy.nbytes if self.hierarchy else 0

    @property
    def reductions(self) -> int:
        return self._reductions


def _obstacle(P: PETSc.Mat) -> Note | None:
    if not native.compiled:
        return Note(Cause.NO_KERNELS, (native.describe(),))
    if P.getType() not in ASSEMBLED:
        return Note(Cause.NOT_ASSEMBLED, (P.getType(),))
    if P.getOwnershipRange() != P.getOwnershipRangeColumn():
        return Note(Cause.NOT_SQUARE)
    return None if indexable(P) else Note(Cause.TOO_MANY_NONZEROS)


def _modes(near: PETSc.NullSpace, dtype: np.dtype) -> NDArray | None:
    """A constant alone is what plain aggregation keeps."""
    if not (near.handle and (vectors := near.getVecs())):
        return None
    columns = [vector.getArray(readonly=True) for vector in vectors]
    constant = [np.ones(len(columns[0]))] * bool(near.hasConstant())
    return np.stack(constant + columns, axis=1).astype(dtype)
