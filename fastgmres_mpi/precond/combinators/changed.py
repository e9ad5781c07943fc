"""A preconditioner that is set up on another matrix than the one that it serves."""

from abc import abstractmethod

from petsc4py import PETSc

from ...facts.record import Facts
from ...partition.carrying import facts_for
from ...partition.policy import reordering
from ...petsc import algebra, vectors
from ...petsc.algebra import Owner
from ...petsc.rows import in_aij, vector_for
from ..base import Maker, Preconditioner, Recipe, recipe_of
from ..requirements import require_rows
from .composite import Composite


class OnChangedMatrix(Composite):
    def __init__(self, solver: Maker) -> None:
        super().__init__()
        self._maker = solver

    @abstractmethod
    def _changed(self, A: PETSc.Mat) -> tuple[PETSc.Mat, str, Facts | None]:
        """Return a new matrix, its formula, and the facts that hold for it too."""

    def _build(self, P: PETSc.Mat) -> None:
        require_rows(P)
        with in_aij(P) as A, Owner() as own:
            changed, formula, facts = self._changed(A)
            self._part(self._maker, own(changed), formula, facts)

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        self.children[0].solve(x, y, transposed)

    @property
    def _solver(self) -> Preconditioner:
        return self.children[0] if self.children else self._maker()


class Shifted(OnChangedMatrix):
    """On A + shift diag(A), as Manteuffel (1980) shifts an incomplete factorisation."""

    title = "shifted"

    def __init__(self, shift: float, solver: Maker) -> None:
        super().__init__(solver)
        self._shift = shift

    def recipe(self) -> Recipe:
        return recipe_of("shifted", shift=self._shift, solver=self._solver)

    def _changed(self, A: PETSc.Mat) -> tuple[PETSc.Mat, str, Facts | None]:
        shifted = algebra.plus_diagonal(A, self._shift * algebra.diagonal_of(A))
        return shifted, f"A + {self._shift:g} diag(A)", self.facts


class Reordered(OnChangedMatrix):
    """On a copy whose rows are partitioned anew."""

    title = "reordered"

    def recipe(self) -> Recipe:
        return recipe_of("reordered", solver=self._solver)

    def _changed(self, A: PETSc.Mat) -> tuple[PETSc.Mat, str, Facts | None]:
        assert self.facts
        self.free()  # the order may depend on the values, through the nodes
        self._order = reordering(A, self.facts.nodes)
        self._x = self._own(vector_for(self._order.A, columns=True))
        self._y = self._own(self._x.duplicate())
        return self._order.A, "Q^T A Q", facts_for(self._order, self.facts)

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        vectors.write(self._order.forward(vectors.local(x)), self._x)
        super()._solve(self._x, self._y, transposed)
        vectors.write(self._order.back(vectors.local(self._y)), y)
