"""Builds the levels, and applies their cycle."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...machine.alike import power
from ...machine.comms import private
from ...native import address
from ...native.mpi import mpi
from ...sparse.layout import Layout
from ...sparse.rows import Rows
from ..base import NotFinite, Preconditioner, Unfit
from .aggregates import Aggregates, aggregate
from .blocks import block_size
from .equations import Equations
from .level import Coarsest, Level, Smoothed
from .transfer import Transfer

# Notay's bound on the quality of a pair. It is doubled where coarsening is slow, up to the loosest.
_BOUND, _LOOSEST = 10.0, 160.0
# Shares of its rows that a level may pass on: gladly, without trying again, and at all.
_BRISK, _SLOW, _STALLED = 0.5, 0.7, 0.8
# A level gets two steps if a cycle then spends at most this power of its depth there, in units of
# the finest level's work. So a cycle's work is linear in the size.
_WORK_DECAY = 0.8
# Rows that are solved densely.
_COARSEST = 120
# A linear cycle has a fixed weight for the second of two steps. A flexible one finds about 2 for
# diffusion. That saves a third of the cycles, but where coarse corrections overshoot, the error
# compounds from level to level. A short trial shows that, and the W-cycle's 1 then serves.
_WEIGHTS, _TRIAL, _UNSTABLE = (1.8, 1.0), 3, 1.5


@dataclass(frozen=True)
class LevelFacts:
    rows: int
    nonzeros: int
    ranks: int
    cycles: int
    """On this level, for one on the finest."""


class Hierarchy(Preconditioner):
    """`block` is the unknowns at each node, or None to find out. `modes` is a near-null space."""

    petsc_types = ("fastgmres_mpi.Multilevel",)

    def __init__(
        self, rows: Rows, comm: Any, block: int | None = None, modes: NDArray | None = None
    ) -> None:
        self.flexible = False
        """Whether the cycle may depend on its vector, which makes it better but not linear."""
        self.symmetric = False
        """Whether it smooths on the way down too, so that it is Hermitian if A is."""
        self.dtype = rows.own.values.dtype
        self._levels: list[Level] = []
        self._transfers: list[Transfer] = []
        equations = _finest(rows, comm, block)
        self.block = equations.block
        equations.modes = modes
        self._comm = private(comm)
        # Ranks drop out on the way down, so the longest list is the whole one.
        self.facts: list[LevelFacts] = comm.allreduce(self._build(equations), _longer)
        self.nbytes = sum(part.nbytes for part in self._parts)

    @property
    def reductions(self) -> int:
        """Over all ranks, in one application."""
        pairs = pairwise(self.facts)
        doubled = (a for a, b in pairs if b.cycles > a.cycles and b.ranks == self._comm.size)
        return sum(level.cycles for level in doubled) if self.flexible else 0

    def refresh(self, rows: Rows) -> None:
        """The aggregates, the orderings and the messages stay."""
        equations: Equations | None = _finest(rows, self._comm, self.block)
        for depth, level in enumerate(self._levels):
            if equations is not None:
                level.fill(equations)
                if depth < len(self._transfers):
                    equations = self._transfers[depth].coarsen(equations)

    def apply(self, v: NDArray, z: NDArray) -> None:
        top, style = self._levels[0], self.flexible + 2 * self.symmetric
        if not (self.flexible or top.struct.weight):
            self._choose_weight(style)
        vectors = len(v), address(top.layout.place), address(v), address(z)
        native.check(native.kernel("apply_levels", self.dtype)(top.pointer, style, *vectors))

    def free(self) -> None:
        if not mpi().Is_finalized():
            for level in self._levels:
                level.free()
        self._levels, self._transfers = [], []

    @property
    def _parts(self) -> list[Level | Transfer]:
        return [*self._levels, *self._transfers]

    def _choose_weight(self, style: int) -> None:
        top = self._levels[0]
        assert isinstance(top, Smoothed)
        for weight in _WEIGHTS:
            for level in self._levels:
                level.struct.weight = weight
            if weight == _WEIGHTS[-1] or top.amplification(style, _TRIAL) < _UNSTABLE:
                return

    def _build(self, equations: Equations) -> list[LevelFacts]:
        comm, bound, cycles = self._comm, _BOUND, 1
        level: Level = Smoothed(equations, comm, None)
        self._levels.append(level)
        facts: list[LevelFacts] = []
        while True:
            level.fill(equations)
            rows = equations.rows
            nonzeros = comm.allreduce(len(rows.own.values) + len(rows.ghost.values))
            allowed = power(_WORK_DECAY, len(facts)) * facts[0].nonzeros if facts else 0
            if isinstance(level, Smoothed) and 2 * cycles * nonzeros <= allowed:
                level.struct.steps, cycles = 2, 2 * cycles
            facts.append(LevelFacts(int(rows.ranges[-1]), nonzeros, comm.size, cycles))
            if not isinstance(level, Smoothed):
                return facts
            aggregates, bound = _aggregates(equations, level, bound)
            if not aggregates:
                return facts
            transfer = Transfer(equations, aggregates, level.halo)
            coarse, comm, fine = transfer.coarsen(equations), transfer.comm, level
            if coarse is None or coarse.rows.ranges[-1] <= _COARSEST:
                kind = Level if coarse is None else Coarsest
                level = kind(Layout(np.arange(transfer.rows), 0), self.dtype, transfer)
            else:
                level = Smoothed(coarse, comm, transfer)
            fine.descend_to(level, transfer.P)
            self._transfers.append(transfer)
            self._levels.append(level)
            if coarse is None:
                return facts
            equations = coarse


def _finest(rows: Rows, comm: Any, block: int | None) -> Equations:
    equations = Equations(rows)
    zeros = np.flatnonzero(equations.sizes == 0)
    found = rows.first + zeros[:1], len(zeros), np.isfinite(equations.row_norms).all()
    firsts, counts, finite = zip(*comm.allgather(found), strict=True)
    if not all(finite):
        raise NotFinite("the matrix has entries that are not finite")
    if sum(counts):
        raise Unfit(
            f"the diagonal has zeros: {sum(counts)} of {rows.ranges[-1]}, "
            f"the first in row {np.concatenate(firsts)[0]} (counted from 0)"
        )
    equations.block = block or block_size(rows, comm)
    return equations


def _aggregates(
    equations: Equations, level: Smoothed, bound: float
) -> tuple[Aggregates | None, float]:
    """None if the smoother must do alone. Also returns the bound for the next level."""
    while True:
        found = aggregate(equations, level.halo, bound)
        share = found.ranges[-1] * equations.width / equations.rows.ranges[-1]
        if share < _BRISK or bound >= _LOOSEST:
            break
        bound *= 2
        if share < _SLOW:
            break
    return found if 0 < share < _STALLED else None, bound


def _longer(a: list, b: list) -> list:
    return max(a, b, key=len)
