"""Builds the levels from five parts, of which it knows only the interfaces."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...machine.comms import private
from ...notes import Cause
from ...sparse.halo import Halo
from ...sparse.rows import Rows
from ..base import Unfit, Usage
from .aggregation import PairwiseAggregation
from .blocks import block_size
from .coarsest import PseudoInverse
from .cycle import KCycle, Level, LevelFacts, LevelSolver
from .equations import Equations
from .prolongator import Prolongator
from .smoother import GaussSeidel

# The rows up to which a level is the coarsest.
_COARSEST = 120


class Coarsening(Protocol):
    def prolongator(self, equations: Equations, halo: Halo) -> Prolongator | None:
        """Collective, and called for each level in turn. None leaves the level to its smoother."""


class Parts(NamedTuple):
    coarsening: Callable[[], Coarsening] = PairwiseAggregation
    smoother: Callable[[Equations, Halo], LevelSolver] = GaussSeidel
    coarsest: Callable[[Equations], LevelSolver] = PseudoInverse
    cycle: Callable[[], KCycle] = KCycle


class Hierarchy:
    """`block` is the unknowns at each node, or None to find out. `modes` is a near-null space."""

    def __init__(
        self, rows: Rows, comm: Any, block: int | None, modes: NDArray | None, parts: Parts
    ) -> None:
        self.dtype, self._comm, self._cycle = rows.own.values.dtype, private(comm), parts.cycle()
        self._levels: list[Level] = []
        self.prolongators: list[Prolongator] = []
        equations = _finest(rows, comm, block)
        self.block, equations.modes = equations.block, modes
        # Ranks drop out on the way down, so the longest list is the whole one.
        self.facts: list[LevelFacts] = comm.allreduce(self._build(equations, parts), _longer)

    def refresh(self, rows: Rows) -> None:
        """The prolongators, the orderings and the messages stay."""
        equations: Equations | None = _finest(rows, self._comm, self.block)
        for depth, level in enumerate(self._levels):
            if equations is not None and level.solver:
                level.solver.fill(equations)
                if depth < len(self.prolongators):
                    equations = self.prolongators[depth].coarsen(equations)

    def apply(self, v: NDArray, z: NDArray, usage: Usage) -> int:
        """Return the number of global reductions."""
        return self._cycle.apply(self._levels, self.facts, v, z, usage)

    def free(self) -> None:
        for level in self._levels:
            level.free()

    @property
    def nbytes(self) -> int:
        return sum(level.nbytes for level in self._levels) + sum(
            P.nbytes for P in self.prolongators
        )

    def _build(self, equations: Equations | None, parts: Parts) -> list[LevelFacts]:
        comm, coarsening, P = self._comm, parts.coarsening(), None
        facts: list[LevelFacts] = []
        while equations is not None:
            rows = equations.rows
            size = int(rows.ranges[-1])
            halo = (
                None
                if P and size <= _COARSEST
                else Halo(comm, rows.ghosts, rows.ranges, self.dtype)
            )
            solver = parts.smoother(equations, halo) if halo else parts.coarsest(equations)
            solver.fill(equations)
            nonzeros = comm.allreduce(len(rows.own.values) + len(rows.ghost.values))
            steps = self._cycle.steps(facts, nonzeros) if halo else 1
            cycles = steps * facts[-1].cycles if facts else 1
            facts.append(LevelFacts(size, nonzeros, comm.size, cycles))
            self._append(Level(solver, self.dtype, P, steps, comm))
            if not (halo and (P := coarsening.prolongator(equations, halo))):
                return facts
            self.prolongators.append(P)
            equations, comm = P.coarsen(equations), P.comm
        self._append(Level(None, self.dtype, P, 1, None))
        return facts

    def _append(self, level: Level) -> None:
        if self._levels:
            self._levels[-1].connect(level, self.prolongators[-1])
        self._levels.append(level)


def _finest(rows: Rows, comm: Any, block: int | None) -> Equations:
    equations = Equations(rows)
    zeros = np.flatnonzero(equations.sizes == 0)
    found = rows.first + zeros[:1], len(zeros), np.isfinite(equations.row_norms).all()
    firsts, counts, finite = zip(*comm.allgather(found), strict=True)
    if not all(finite):
        raise Unfit(Cause.MATRIX_NOT_FINITE)
    if sum(counts):
        raise Unfit(Cause.ZERO_DIAGONAL_AT, sum(counts), rows.ranges[-1], np.concatenate(firsts)[0])
    equations.block = block or block_size(rows, comm)
    return equations


def _longer(a: list, b: list) -> list:
    return max(a, b, key=len)
