"""Algebraic multigrid as a preconditioner."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...facts.record import Facts
from ...machine.comms import private
from ...petsc.events import events
from ...petsc.rows import local_rows
from ...sparse.halo import Routes
from ...sparse.rows import Rows
from ..base import Maker, Preconditioner, Recipe, recipe_of
from ..requirements import require_rows
from .aggregation import PairwiseAggregation
from .hierarchy import Hierarchy, NoCoarsening, Parts
from .nodes import NodalData, nodes_of
from .plugged import PluggedCoarseSolver, PluggedLevel, PluggedSmoother
from .rigid import seek_rigid_body_modes
from .skew import NodeScaling, has_skew_mass_term

# Kept aggregates are stale once a solve takes this many times the cycles of fresh ones, plus a few.
_STALE, _GRACE = 1.5, 2


class Multigrid(Preconditioner):
    """Any preconditioner may be its `smoother`, or its `coarse` solver. Its own run wholly in C.

    The coarse solver takes the first coarse level of at most `coarse_rows`. With
    `separate_components`, the entries between the components of a vector field are left out.
    """

    title, strong = "multilevel", True
    peak_bytes = 40, 200

    def __init__(
        self,
        smoother: Maker | None = None,
        coarse: Maker | None = None,
        coarse_rows: int | None = None,
        separate_components: bool = False,
    ) -> None:
        self._smoother, self._coarse = smoother, coarse
        self._coarse_rows = coarse_rows
        self._separates = separate_components
        self._labels: NDArray | None = None
        self._scaling: NodeScaling | None = None
        self._plugged: list[PluggedLevel] = []
        self.hierarchy: Hierarchy | None = None
        self.builds = self.refreshes = self._reductions = 0
        self._cycles = self._usual = 0
        """In this solve, and the most that a solve took with fresh aggregates."""
        self._fresh = True

    def set_up(self, P: PETSc.Mat) -> None:
        require_rows(P)
        facts = self.facts or Facts(P)
        self._labels = _components(facts) if self._separates else None
        with events()["MLSetUp"]:
            nodes = self._nodes(facts)
            is_skew = nodes.block > 1 and nodes.modes is None and has_skew_mass_term(P)
            nodes = NodalData() if is_skew else nodes
            parts = self._parts(facts, nodes)
            with self._rows(P) as rows:
                self._scaling = NodeScaling(rows) if is_skew else None
                rows = self._scaling.of(rows) if self._scaling else rows
                self.hierarchy = Hierarchy(rows, facts.comm, nodes, parts)
        self._plugged = [each for each in self.hierarchy.solvers if isinstance(each, PluggedLevel)]
        self.children = [level.preconditioner for level in self._plugged]
        for depth, solver in enumerate(self.hierarchy.solvers):
            if isinstance(solver, PluggedLevel):
                solver.preconditioner.subject = f"level {depth}"
        self.set_usage(self.usage)
        self.builds += 1
        self._cycles = 0

    def recipe(self) -> Recipe:
        return recipe_of(
            "multilevel",
            smoother=self._smoother and self._smoother(),
            coarse=self._coarse and self._coarse(),
            coarse_rows=self._coarse_rows,
            separate_components=self._separates or None,
        )

    def refresh(self, P: PETSc.Mat) -> None:
        """It keeps the prolongators until they are stale. Scaling the nodes changes the pattern."""
        if self.stale or self._scaling or not self.hierarchy:
            usual = self._usual
            super().refresh(P)
            self._usual = usual
            return
        with events()["MLSetUp"], self._rows(P) as rows:
            self.hierarchy.refresh(rows)
        self.refreshes += 1
        self._cycles = 0
        self._fresh = False

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle(x, y, False)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle(x, y, True)

    @property
    def takes_panels(self) -> bool:
        return self.strong and not (self._plugged or self._scaling)

    def apply_panel(self, v: NDArray, z: NDArray) -> None:
        """z = M^-1 v for each column of a panel, by the cycle that a flexible method may use."""
        assert self.hierarchy
        with events()["MLCycle"]:
            self._reductions += self.hierarchy.apply_panel(v, z)

    def _nodes(self, facts: Facts) -> NodalData:
        if self._labels is not None:
            return NodalData()
        seek_rigid_body_modes(facts)
        return nodes_of(facts)

    def _parts(self, facts: Facts, nodes: NodalData) -> Parts:
        parts = Parts(coarsening=partial(PairwiseAggregation, nodes.may_smooth(facts)))
        if self._smoother:
            parts = parts._replace(smoother=partial(PluggedSmoother, self._smoother, facts.P.comm))
        if self._coarse:
            coarsest = partial(PluggedCoarseSolver, self._coarse, facts.P.comm)
            parts = parts._replace(coarsest=coarsest, coarsest_is_serial=False)
        return parts._replace(coarsest_rows=self._coarse_rows or parts.coarsest_rows)

    @contextmanager
    def _rows(self, P: PETSc.Mat) -> Iterator[Rows]:
        with local_rows(P) as rows:
            labels = self._labels
            if labels is not None:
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
        if self._scaling and not transposed:
            v = self._scaling.times(v, transposed)
        with events()["MLCycle"]:
            try:
                self._reductions += hierarchy.apply(v, z, self.usage, transposed)
            finally:
                for level in self._plugged:
                    level.raise_pending()
        if self._scaling and transposed:
            z = self._scaling.times(z, transposed)
        if z is not out:
            out[:] = z

    def begin_solve(self) -> None:
        super().begin_solve()
        self._cycles = 0

    def free(self) -> None:
        if self.hierarchy:
            self.hierarchy.free()
        self.hierarchy = None
        self.children = ()
        self._plugged = []
        self._usual = 0
        self._fresh = True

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
    def cost(self) -> float | None:
        """A cycle reads each level's matrix about twice."""
        if super().cost is None:
            return None
        facts = self.hierarchy.facts if self.hierarchy else []
        return sum(2 * level.nonzeros * level.cycles / facts[0].ranks for level in facts)

    @property
    def nbytes(self) -> float:
        return super().nbytes + (self.hierarchy.nbytes if self.hierarchy else 0)

    @property
    def reductions(self) -> int:
        return self._reductions + super().reductions


class Relaxation(Multigrid):
    """The smoother alone, for a matrix that is well conditioned."""

    title, strong = "symmetric Gauss-Seidel", False

    def recipe(self) -> Recipe:
        return recipe_of("gauss_seidel")

    def _nodes(self, facts: Facts) -> NodalData:
        return nodes_of(facts)

    def _parts(self, facts: Facts, nodes: NodalData) -> Parts:
        return Parts(coarsening=NoCoarsening)

    def describe(self) -> list[str]:
        return []

    @property
    def levels(self) -> list[dict[str, int]]:
        return []

    @property
    def stale(self) -> bool:
        return False


def _components(facts: Facts) -> NDArray:
    """A block has those that were found in the whole matrix."""
    inherited = facts.inherited.components
    if inherited is not None:
        return inherited
    everywhere = np.ones(facts.P.getLocalSize()[0], bool)
    declared = facts.unknowns.declared
    if declared.number > 1:
        return declared.labels.astype(np.int32)
    return facts.unknowns.components_of(everywhere, ~everywhere)[0]
