"""Algebraic multigrid as a preconditioner."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ... import native
from ...fields.modes import Modes
from ...machine.collectives import anywhere, first_found
from ...machine.comms import private
from ...notes import Cause, Note
from ...petsc.algebra import times
from ...petsc.events import events
from ...petsc.rows import ASSEMBLED, indexable, local_rows, near_null_vectors
from ...sparse.halo import Routes
from ...sparse.rows import Rows
from ..base import Preconditioner, Unfit
from .hierarchy import Hierarchy, NoCoarsening, Parts

# Kept aggregates are stale once a solve takes this many times the cycles of fresh ones, plus a few.
_STALE, _GRACE = 1.5, 2


class Multigrid(Preconditioner):
    """The further keywords replace its `Parts`.

    With `labels`, one for each row, it drops the entries between rows whose labels differ. `modes`
    take the place of the matrix's near-null space.
    """

    title, strong = "multilevel", True
    peak_bytes = 40, 200

    def __init__(
        self, labels: NDArray | None = None, modes: Modes | None = None, **parts: object
    ) -> None:
        self._labels, self._modes = labels, modes
        self._parts = Parts()._replace(**parts)  # type: ignore[arg-type]
        self.hierarchy: Hierarchy | None = None
        self.builds = self.refreshes = self._reductions = 0
        self._cycles = self._usual = 0
        """In this solve, and the most that a solve took with fresh aggregates."""
        self._fresh = True

    def set_up(self, P: PETSc.Mat) -> None:
        check(P)
        with events()["MLSetUp"], self._rows(P) as rows:
            block = P.getBlockSize() if P.getBlockSize() > 1 else None
            vectors, nodes = near_null_vectors(P), None
            if modes := self._modes or (self.unknowns and self.unknowns.modes_of_all):
                vectors, nodes, block = modes
            block = block if self._labels is None else 1
            self.hierarchy = Hierarchy(rows, P.comm.tompi4py(), block, vectors, self._parts, nodes)
        self.builds, self._cycles = self.builds + 1, 0

    def refresh(self, P: PETSc.Mat) -> None:
        """It keeps the prolongators until they are stale."""
        if self.stale or not self.hierarchy:
            usual = self._usual
            super().refresh(P)
            self._usual = usual
            return
        with events()["MLSetUp"], self._rows(P) as rows:
            self.hierarchy.refresh(rows)
        self.refreshes, self._cycles, self._fresh = self.refreshes + 1, 0, False

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle(x, y, False)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle(x, y, True)

    @contextmanager
    def _rows(self, P: PETSc.Mat) -> Iterator[Rows]:
        with local_rows(P) as rows:
            if (labels := self._labels) is not None:
                halo = Routes(private(P.comm.tompi4py()), rows.ghosts, rows.ranges)
                ghost = rows.ghost.within(labels, halo.ghost_values(labels))
                rows = replace(rows, own=rows.own.within(labels, labels), ghost=ghost)
            yield rows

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
    def cycles(self) -> float:
        return self._cycles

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


class Relaxation(Multigrid):
    """The smoother alone, for a matrix that is well conditioned."""

    title, strong = "symmetric Gauss-Seidel", False

    def __init__(self) -> None:
        super().__init__(coarsening=NoCoarsening)

    def describe(self) -> list[str]:
        return []

    @property
    def levels(self) -> list[dict[str, int]]:
        return []

    @property
    def stale(self) -> bool:
        return False


def check(P: PETSc.Mat) -> None:
    """Collective. Raise Unfit for a kind of matrix that multigrid can't take."""
    if obstacle := first_found(P.comm.tompi4py(), _obstacle(P)):
        raise Unfit(obstacle.cause, *obstacle.values)


def check_finite(P: PETSc.Mat) -> None:
    """Collective."""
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
