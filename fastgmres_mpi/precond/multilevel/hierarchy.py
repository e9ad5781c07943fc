"""Builds the levels from five parts, of which it knows only the interfaces."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...machine.collectives import first_found, totals
from ...machine.comms import private
from ...native.mpi import mpi
from ...notes import Cause
from ...sparse.halo import Halo
from ...sparse.rows import Rows
from ..base import Unfit, Usage
from .agglomeration import COARSEST_ROWS
from .aggregation import PairwiseAggregation
from .blocks import block_size
from .coarsest import PseudoInverse
from .cycle import KCycle, Level, LevelFacts, LevelSolver
from .equations import Equations
from .prolongator import Prolongator
from .smoother import GaussSeidel


class Coarsening(Protocol):
    def prolongator(
        self, equations: Equations, halo: Halo, facts: LevelFacts
    ) -> Prolongator | None:
        """Collective, and called for each level in turn. None leaves the level to its smoother."""


class NoCoarsening:
    def prolongator(self, equations: Equations, halo: Halo, facts: LevelFacts) -> None:
        return None


class Parts(NamedTuple):
    coarsening: Callable[[], Coarsening] = PairwiseAggregation
    smoother: Callable[[Equations, Halo], LevelSolver] = GaussSeidel
    coarsest: Callable[[Equations], LevelSolver] = PseudoInverse
    cycle: Callable[[], KCycle] = KCycle


class Hierarchy:
    """`block` is the unknowns at each node, or None to find out. `modes` is a near-null space.

    With those, `nodes` may tell each row's node, if a node's rows need not follow each other.
    """

    def __init__(
        self,
        rows: Rows,
        comm: Any,
        block: int | None,
        modes: NDArray | None,
        parts: Parts,
        nodes: NDArray | None = None,
    ) -> None:
        self.dtype, self._comm, self._cycle = rows.own.values.dtype, private(comm), parts.cycle()
        self._levels: list[Level] = []
        self.prolongators: list[Prolongator] = []
        equations = _finest(rows, comm, block)
        self.block = equations.block
        equations.modes = None if modes is None else modes.astype(self.dtype)
        if nodes is not None:
            equations.nodes = np.unique(nodes, return_inverse=True)[1].astype(np.int32)
        self.facts: list[LevelFacts] = []
        self._build(equations, parts)

    def refresh(self, rows: Rows) -> None:
        """The prolongators, the orderings and the messages stay."""
        equations = _finest(rows, self._comm, self.block)
        self._levels[0].fill(equations)
        for P, level in zip(self.prolongators, self._levels[1:], strict=True):
            level.fill(equations := P.coarsen(equations))

    def apply(self, v: NDArray, z: NDArray, usage: Usage, transposed: bool = False) -> int:
        """Return the number of global reductions."""
        return self._cycle.apply(self._levels, self.facts, v, z, usage, transposed)

    def free(self) -> None:
        for level in self._levels:
            level.free()

    @property
    def nbytes(self) -> int:
        return sum(level.nbytes for level in self._levels) + sum(
            P.nbytes for P in self.prolongators
        )

    def _build(self, equations: Equations, parts: Parts) -> None:
        """Every rank takes part in every level, with or without rows, on one communicator."""
        comm, coarsening, facts, P = self._comm, parts.coarsening(), self.facts, None
        while True:
            rows = equations.rows
            local = len(equations), len(rows.own.values) + len(rows.ghost.values)
            size, nonzeros, ranks = map(int, totals(comm, *local, not P or len(equations) > 0))
            last = P and size <= COARSEST_ROWS and ranks == 1
            halo = None if last else Halo(comm, rows.ghosts, rows.ranges, self.dtype)
            solver = parts.smoother(equations, halo) if halo else parts.coarsest(equations)
            steps = self._cycle.steps(facts, nonzeros, P) if halo and P else 1
            facts.append(LevelFacts(size, nonzeros, ranks, steps * facts[-1].cycles if P else 1))
            level = Level(solver, self.dtype, P, steps, comm if ranks > 1 else mpi().COMM_SELF)
            level.fill(equations)
            if P:
                self._levels[-1].connect(level, P)
            self._levels.append(level)
            if not (halo and (P := coarsening.prolongator(equations, halo, facts[-1]))):
                return
            self.prolongators.append(P)
            equations = P.coarsen(equations)


def _finest(rows: Rows, comm: Any, block: int | None) -> Equations:
    equations = Equations(rows)
    zeros = np.flatnonzero(equations.sizes == 0)
    count, spoilt = totals(comm, len(zeros), not np.isfinite(equations.row_norms).all())
    if spoilt:
        raise Unfit(Cause.MATRIX_NOT_FINITE)
    if count:
        first = first_found(comm, rows.first + int(zeros[0]) if len(zeros) else None)
        raise Unfit(Cause.ZERO_DIAGONAL_AT, int(count), rows.ranges[-1], first)
    equations.block = block or block_size(rows, comm)
    return equations
