"""The correction T (T^T A T)^-1 T^T from a coarse space, whose basis is the columns of T."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...facts.record import Facts
from ...machine.collectives import anywhere
from ...petsc import algebra, vectors
from ...petsc.algebra import Owner
from ...petsc.rows import in_aij, vector_for
from ..base import Maker, Recipe, recipe_of
from .composite import Composite


class Space(ABC):
    """Every method is collective."""

    symbol = "T"

    @abstractmethod
    def parameters(self) -> dict[str, Any]:
        """Return what names it in a recipe."""

    @abstractmethod
    def basis(self, A: PETSc.Mat, facts: Facts) -> PETSc.Mat:
        """Return a new T."""

    def galerkin(self, A: PETSc.Mat, T: PETSc.Mat) -> PETSc.Mat:
        """Return a new T^T A T."""
        return A.ptap(T)

    def row_weights(self, coarse: PETSc.Mat, facts: Facts) -> NDArray | None:
        """Return factors for the coarse equations, if their solver does better with some."""
        return None

    def shifts(self, A: PETSc.Mat, T: PETSc.Mat) -> NDArray:
        """Return what is to be added to the diagonal of the coarse matrix."""
        return np.zeros(T.getLocalSize()[1])


class CoarseCorrection(Composite):
    """It is singular by itself, and so belongs in a sum or a product. New values keep T."""

    title = "coarse correction"

    def __init__(self, space: Space, solver: Maker) -> None:
        super().__init__()
        self._space, self._solver = space, solver
        self._T = PETSc.Mat()
        self._weights: PETSc.Vec | None = None

    def recipe(self) -> Recipe:
        solver = self.children[0] if self.children else self._solver()
        return recipe_of("coarse_correction", **self._space.parameters(), solver=solver)

    @property
    def strong(self) -> bool:
        return True

    def _build(self, P: PETSc.Mat) -> None:
        assert self.facts
        with in_aij(P) as A, Owner() as own:
            if not self._T:
                self._T = self._lasting(self._space.basis(A, self.facts))
                self._x = self._lasting(vector_for(self._T, columns=True))
                self._y = self._lasting(self._x.duplicate())
            coarse = own(self._space.galerkin(A, self._T))
            shifts = self._space.shifts(A, self._T)
            shifts += algebra.diagonal_of(coarse) + shifts == 0  # its column of T may be empty
            if anywhere(self.facts.comm, shifts.any()):
                coarse = own(algebra.plus_diagonal(coarse, shifts))
            self._weigh(coarse, self.facts)
            symbol = self._space.symbol
            self._part(self._solver, coarse, f"{symbol}^T A {symbol}")

    def _weigh(self, coarse: PETSc.Mat, facts: Facts) -> None:
        weights = self._space.row_weights(coarse, facts)
        self._weights = None
        if weights is not None:
            self._weights = self._own(self._x.duplicate())
            vectors.write(weights, self._weights)
            coarse.diagonalScale(self._weights)

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        self._T.multTranspose(x, self._x)
        if self._weights is not None and not transposed:
            self._x.pointwiseMult(self._x, self._weights)
        self.children[0].solve(self._x, self._y, transposed)
        if self._weights is not None and transposed:
            self._y.pointwiseMult(self._y, self._weights)
        self._T.mult(self._y, y)
