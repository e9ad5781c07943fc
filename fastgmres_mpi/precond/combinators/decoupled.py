"""A preconditioner for D^-1 A, where D has the diagonal blocks of the nodes.

This is the alternate block factorisation of Bank, Chan, Coughran and Smith (1989). It takes the
units out of the equations, and puts ones on the diagonal in whatever order they came.
"""

import numpy as np
from petsc4py import PETSc

from ...facts.record import Facts, Inherited
from ...fields.hints import Carried, Hints
from ...fields.nodes import Nodes
from ...machine.collectives import anywhere
from ...partition.policy import by_node
from ...partition.reordering import Reordering
from ...petsc import vectors
from ...petsc.algebra import Owner
from ...petsc.rows import in_aij, local_rows, matrix_on, pattern_key
from ...sparse.blocks import BlockInverse
from ...sparse.rows import Rows
from ..base import Maker, Preconditioner, Recipe, ScaledPC, recipe_of
from ..memory import need_peak_of
from ..requirements import require_finite, require_rows
from .composite import Composite


class Decoupled(Composite):
    """Where the rows of a node are apart, its part gets a copy in which they follow each other."""

    title, symmetric = "decoupled", False
    peak_bytes: tuple[float, float] = 20, 150

    def __init__(self, solver: Maker) -> None:
        super().__init__()
        self._maker = solver
        self._order: Reordering | None = None
        self._pattern: tuple = ()
        self._inverse: BlockInverse | None = None

    def recipe(self) -> Recipe:
        return recipe_of("decoupled", solver=self._solver)

    def free(self) -> None:
        super().free()
        self._order = self._inverse = None

    def describe(self) -> list[str]:
        return [f"unknowns at a node: {self._size}"]

    @property
    def scaled_pc(self) -> ScaledPC | None:
        pc = self.children[0].petsc_pc if self.children and not self._order else None
        return ScaledPC(pc, self._inverse.matrix) if pc and self._inverse else None

    @property
    def cost(self) -> float | None:
        of_part = super().cost
        return of_part and self._inverse and of_part + len(self._inverse.matrix.values)

    @property
    def nbytes(self) -> float:
        return super().nbytes + (self._nbytes if self._inverse else 0)

    @property
    def _solver(self) -> Preconditioner:
        return self.children[0] if self.children else self._maker()

    def _build(self, P: PETSc.Mat) -> None:
        require_rows(P)
        assert self.facts
        nodes = self.facts.nodes
        with in_aij(P) as A, Owner() as own:
            require_finite(A)
            self._order = by_node(A, nodes)
            if self._order:
                A, nodes = own(self._order.A), self._order.nodes
            with local_rows(A) as rows:
                inverse = self._inverse = BlockInverse.of(rows.own, nodes.starts)
                scaled = self._own(matrix_on(inverse.times(rows), P.comm))
                self._D = self._own(matrix_on(Rows.local(inverse.matrix, rows), P.comm))
                nodes = _without_false_nodes(nodes, inverse, rows.first)
                self._nbytes = 12 * (len(rows.own.values) + len(inverse.matrix.values))
        need_peak_of(self, scaled)  # whose blocks may have filled
        self._size = nodes.size
        self._x, self._y = map(self._own, scaled.createVecs())
        self._work = self._own(self._x.duplicate())
        self._drop_parts_for_another_pattern(scaled)
        hints, inherited = Hints(carried=Carried(nodes)), Inherited(sizes=inverse.column_sums)
        self._part(self._maker, scaled, "D^-1 A", Facts(scaled, hints, inherited=inherited))

    def _drop_parts_for_another_pattern(self, scaled: PETSc.Mat) -> None:
        """The pattern follows the values, as blocks of zeros are left out."""
        before, self._pattern = self._pattern, pattern_key(scaled)
        if anywhere(scaled.comm.tompi4py(), before != self._pattern):
            for key in list(self._parts):
                self._drop(key)

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        if not self._order:
            self._solve_by_node(x, y, transposed)
            return
        vectors.write(self._order.forward(vectors.local(x)), self._x)
        self._solve_by_node(self._x, self._y, transposed)
        vectors.write(self._order.back(vectors.local(self._y)), y)

    def _solve_by_node(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        if transposed:
            self.children[0].apply_transpose(x, self._work)
            self._D.multTranspose(self._work, y)
        else:
            self._D.mult(x, self._work)
            self.children[0].apply(self._work, y)


def _without_false_nodes(nodes: Nodes, inverse: BlockInverse, first: int) -> Nodes:
    """Rows that have nothing to do with each other, such as a few wells, are nodes of their own."""
    sizes, coupled = np.diff(inverse.starts), inverse.coupled
    lengths = np.repeat(np.where(coupled, sizes, 1), np.where(coupled, 1, sizes))
    return Nodes.of_lengths(nodes.size, lengths, first)
