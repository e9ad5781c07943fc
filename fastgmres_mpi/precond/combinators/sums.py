"""The additive and the multiplicative combination of preconditioners for one matrix."""

from collections.abc import Sequence

from petsc4py import PETSc

from ...petsc.rows import as_aij, nonzeros, vector_for
from ..base import Maker, Preconditioner, Recipe, recipe_of
from .composite import Composite


class Sum(Composite):
    """M^-1 = M_1^-1 + M_2^-1 + ..."""

    title = "sum"

    def __init__(self, parts: Sequence[Maker]) -> None:
        super().__init__()
        self._makers = parts

    def recipe(self) -> Recipe:
        return recipe_of("sum", parts=list(self.children) or [make() for make in self._makers])

    def _build(self, P: PETSc.Mat) -> None:
        self._term = self._own(vector_for(P, columns=True))
        self._add_terms(P)

    def _add_terms(self, P: PETSc.Mat) -> None:
        for make in self._makers:
            self._part(make, P)

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        first, *rest = self.children
        first.solve(x, y, transposed)
        for part in rest:
            part.solve(x, self._term, transposed)
            y.axpy(1, self._term)


class Product(Composite):
    """Each part in turn corrects y from its residual: I - M^-1 A = ... (I - M_1^-1 A).

    Where the usage is symmetric, the parts first run backwards, unless they are a palindrome.
    """

    title = "product"

    def __init__(self, parts: Sequence[Maker]) -> None:
        super().__init__()
        self._makers = parts

    def recipe(self) -> Recipe:
        return recipe_of("product", parts=list(self.children) or [make() for make in self._makers])

    @property
    def cost(self) -> float | None:
        of_parts = super().cost
        residuals = sum(nonzeros(self._A) for _ in self.children[1:])
        return None if of_parts is None else of_parts + residuals

    def _build(self, P: PETSc.Mat) -> None:
        """It keeps a copy of P, which may change while the preconditioner is reused."""
        plain = as_aij(P)
        self._A = self._own(P.copy() if plain is P else plain)
        self._residual = self._own(vector_for(P, columns=True))
        self._correction = self._own(self._residual.duplicate())
        self._add_factors(self._A)
        recipes = [part.recipe() for part in self.children]
        self._is_palindrome = None not in recipes and recipes == recipes[::-1]

    def _add_factors(self, A: PETSc.Mat) -> None:
        for make in self._makers:
            self._part(make, A)

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        first, *rest = self._stages(transposed)
        multiply = self._A.multTranspose if transposed else self._A.mult
        first.solve(x, y, transposed)
        for part in rest:
            multiply(y, self._residual)
            self._residual.aypx(-1, x)
            part.solve(self._residual, self._correction, transposed)
            y.axpy(1, self._correction)

    def _stages(self, transposed: bool) -> Sequence[Preconditioner]:
        parts = list(self.children)
        if self.usage.symmetric and not self._is_palindrome:
            return parts[:0:-1] + parts
        return parts[::-1] if transposed else parts
