"""Builds the levels from its parts, of which it knows only the interfaces."""

from collections.abc import Callable, Iterator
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
from .coarsest import PseudoInverse
from .cycle import KCycle, Level, LevelFacts, LevelSolver
from .equations import Equations
from .nodes import NodalData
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
    coarsest: Callable[[Equations, Halo], LevelSolver] = PseudoInverse
    coarsest_rows: float = COARSEST_ROWS
    coarsest_is_serial: bool = True
    """Whether its solver needs all rows on one rank."""
    cycle: Callable[[], KCycle] = KCycle


class _Step(NamedTuple):
    """One level, as coarsening reaches it."""

    equations: Equations
    halo: Halo
    facts: LevelFacts
    above: Prolongator | None
    visits: int
    """The cycles that it takes in each visit."""
    is_coarsest: bool


class Hierarchy:
    def __init__(self, rows: Rows, comm: Any, nodes: NodalData, parts: Parts) -> None:
        self.dtype = rows.own.values.dtype
        self.block = nodes.block
        self.facts: list[LevelFacts] = []
        self.prolongators: list[Prolongator] = []
        self._comm = private(comm)
        self._cycle = parts.cycle()
        self._levels: list[Level] = []
        self._of_panels: list[Level] = []
        try:
            for step in _descend(_finest(rows, comm, nodes), self._comm, parts):
                self._add(step, parts)
        except BaseException:
            self.free()
            raise

    @property
    def solvers(self) -> list[LevelSolver]:
        return [level.solver for level in self._levels]

    def refresh(self, rows: Rows) -> None:
        """The prolongators, the orderings and the messages stay."""
        self._of_panels = []
        equations = _finest(rows, self._comm, NodalData(self.block))
        self._levels[0].fill(equations)
        for P, level in zip(self.prolongators, self._levels[1:], strict=True):
            equations = P.coarsen(equations)
            level.fill(equations)

    def apply(self, v: NDArray, z: NDArray, usage: Usage, transposed: bool = False) -> int:
        """Return the number of global reductions."""
        return self._cycle.apply(self._levels, self.facts, v, z, usage, transposed)

    def apply_panel(self, v: NDArray, z: NDArray) -> int:
        """The same for a panel, with a flexible usage."""
        for level in () if self._of_panels else reversed(self._levels):
            self._of_panels.insert(0, level.for_panels(next(iter(self._of_panels), None)))
        return self._cycle.apply(self._of_panels, self.facts, v, z, Usage(flexible=True), False)

    def free(self) -> None:
        for level in self._levels:
            level.solver.free()

    @property
    def nbytes(self) -> int:
        return sum(level.nbytes for level in self._levels) + sum(
            P.nbytes for P in self.prolongators
        )

    def _add(self, step: _Step, parts: Parts) -> None:
        make = parts.coarsest if step.is_coarsest else parts.smoother
        comm = self._comm if step.facts.ranks > 1 else mpi().COMM_SELF
        level = Level(make(step.equations, step.halo), self.dtype, step.above, step.visits, comm)
        if step.above:
            self._levels[-1].connect(level, step.above)
            self.prolongators.append(step.above)
        self._levels.append(level)
        self.facts.append(step.facts)
        level.fill(step.equations)


def coarsened(
    rows: Rows, comm: Any, nodes: NodalData, coarsening: Callable[[], Coarsening], most_rows: float
) -> list[Prolongator]:
    """Collective. Return the prolongators alone, down to a level of at most so many rows."""
    parts = Parts(coarsening, coarsest_rows=most_rows, coarsest_is_serial=False)
    steps = _descend(_finest(rows, comm, nodes), private(comm), parts)
    return [step.above for step in steps if step.above]


def _descend(equations: Equations, comm: Any, parts: Parts) -> Iterator[_Step]:
    """Every rank takes part in every level, with or without rows, on one communicator."""
    coarsening, cycle = parts.coarsening(), parts.cycle()
    above: list[LevelFacts] = []
    P = None
    while True:
        rows = equations.rows
        entries = len(rows.own.values) + len(rows.ghost.values)
        local = len(equations), entries, not P or len(equations) > 0
        halo = Halo(comm, rows.ghosts, rows.ranges, equations.diagonal.dtype, local)
        size, nonzeros, ranks = map(int, halo.totals)
        fits = size <= parts.coarsest_rows and (ranks == 1 or not parts.coarsest_is_serial)
        is_coarsest = bool(P) and fits
        visits = cycle.steps(above, nonzeros, P) if P and not is_coarsest else 1
        above.append(LevelFacts(size, nonzeros, ranks, visits * above[-1].cycles if P else 1))
        yield _Step(equations, halo, above[-1], P, visits, is_coarsest)
        P = None if is_coarsest else coarsening.prolongator(equations, halo, above[-1])
        if not P:
            return
        equations = P.coarsen(equations)


def _finest(rows: Rows, comm: Any, nodes: NodalData) -> Equations:
    modes = None if nodes.modes is None else nodes.modes.astype(rows.own.values.dtype)
    equations = Equations(rows, None, nodes.block, modes)
    if nodes.of_rows is not None:
        equations.nodes = np.unique(nodes.of_rows, return_inverse=True)[1].astype(np.int32)
    zeros = np.flatnonzero(equations.sizes == 0) if equations.has_zeros else np.empty(0, int)
    count, spoilt = totals(comm, len(zeros), not equations.is_finite)
    if spoilt:
        raise Unfit(Cause.MATRIX_NOT_FINITE)
    if count:
        first = first_found(comm, rows.first + int(zeros[0]) if len(zeros) else None)
        raise Unfit(Cause.ZERO_DIAGONAL_AT, int(count), rows.ranges[-1], first)
    return equations
