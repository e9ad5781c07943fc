"""The auxiliary space preconditioner of Hiptmair and Xu (2007), for curl-curl matrices.

A smoother can't reduce gradients, nor smooth vector fields. Each of those has a nodal space and a
multigrid of its own: on G^T A G for the discrete gradient G, and on Pi^T A Pi for each direction.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..errors import InputError
from ..facts.record import Facts
from ..petsc import algebra
from ..petsc.algebra import Owner
from ..petsc.events import events
from .base import Maker, Preconditioner, Recipe, recipe_of
from .combinators.coarse import CoarseCorrection, Space
from .combinators.sums import Product, Sum
from .multilevel.multigrid import Multigrid, Relaxation
from .requirements import require_finite, require_rows

AXES = "x", "y", "z"
# Where there is no mass term, G^T A G is rounding error. This share of the diagonal entries that it
# was summed from is added, to outweigh that.
_SHIFT = 1e-12


class Gradients(Space):
    """The gradients of nodal functions, without the fixed edges."""

    symbol = "G"

    def parameters(self) -> dict[str, Any]:
        return {"space": "gradients"}

    def basis(self, A: PETSc.Mat, facts: Facts) -> PETSc.Mat:
        edges = _Edges(A, facts)
        return edges.matrix(edges.values)

    def shifts(self, A: PETSc.Mat, T: PETSc.Mat) -> NDArray:
        starts, columns, values = T.getValuesCSR()
        with Owner() as own:
            csr = starts, columns, values**2
            squares = own(PETSc.Mat().createAIJ(T.getSizes(), csr=csr, comm=T.comm))
            return _SHIFT * algebra.times(squares, algebra.diagonal_of(A), transposed=True)


class NodalVectors(Space):
    """The nodal vector fields along one axis, interpolated to the edges."""

    def __init__(self, axis: str) -> None:
        self._axis = axis
        self.symbol = f"Pi_{axis}"

    def parameters(self) -> dict[str, Any]:
        return {"space": f"vectors_{self._axis}"}

    def basis(self, A: PETSc.Mat, facts: Facts) -> PETSc.Mat:
        edges = _Edges(A, facts)
        points, axis = facts.unknowns.points, AXES.index(self._axis)
        if not points or axis >= points.dimension:
            raise InputError(f"the space vectors_{self._axis} needs coordinates along that axis")
        x = points.at(edges.columns)[:, axis]
        weights = edges.values**2
        total = np.bincount(edges.rows, weights)
        middle = np.bincount(edges.rows, weights * x) / np.where(total > 0, total, 1)
        # Pi u = G (x u) - x G u interpolates u grad x, with x taken at the edge's middle.
        return edges.matrix(edges.values * (x - middle[edges.rows]))


class AuxiliarySpace(Product):
    """The sum of the coarse corrections, and then the smoother.

    Without coordinates, only gradients are corrected.
    """

    title = "auxiliary space"
    peak_bytes = 70, 550

    def __init__(self, smoother: Maker = Relaxation, nodal: Maker = Multigrid) -> None:
        super().__init__([])
        self._smoother, self._nodal = smoother, nodal

    def set_up(self, P: PETSc.Mat) -> None:
        require_rows(P)
        points = self.facts.unknowns.points if self.facts else None
        axes = AXES[: 2 if points.flat else points.dimension] if points else ()
        spaces = Gradients(), *map(NodalVectors, axes)
        corrections = [partial(CoarseCorrection, space, self._nodal) for space in spaces]
        self._corrections = partial(Sum, corrections)
        super().set_up(P)

    def recipe(self) -> Recipe:
        return recipe_of("auxiliary_space", smoother=self._smoother(), nodal=self._nodal())

    @property
    def shown_parts(self) -> Sequence[Preconditioner]:
        if not self.children:
            return ()
        corrections, smoother = self.children
        return [smoother, *(correction.children[0] for correction in corrections.children)]

    def _build(self, P: PETSc.Mat) -> None:
        require_finite(P)
        with events()["AuxSetUp"]:
            super()._build(P)

    def _add_factors(self, A: PETSc.Mat) -> None:
        self._part(self._corrections, A)
        self._part(self._smoother, A, "A", self.facts)


class _Edges:
    """Collective. This rank's entries of the discrete gradient, with zeros for the fixed edges."""

    def __init__(self, A: PETSc.Mat, facts: Facts) -> None:
        G = facts.unknowns.gradient
        if G is None:
            raise InputError("the recipe is for edge elements, and needs the hint gradient")
        self._starts = G.indptr.astype(PETSc.IntType)
        self.columns = G.indices.astype(PETSc.IntType)
        self.rows = np.repeat(np.arange(G.shape[0]), np.diff(self._starts))
        self.values = G.data * ~algebra.uncoupled(A)[self.rows]
        self._sizes = A.getSizes()[0], (facts.unknowns.own_vertices, G.shape[1])
        self._comm = A.comm

    def matrix(self, entries: NDArray) -> PETSc.Mat:
        csr = self._starts, self.columns, entries.astype(PETSc.ScalarType)
        return PETSc.Mat().createAIJ(self._sizes, csr=csr, comm=self._comm)
