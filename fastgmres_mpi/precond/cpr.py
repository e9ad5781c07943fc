"""The constrained pressure residual method, CPR (Wallis 1983).

On D^-1 A, the row of each cell's pressure is the quasi-IMPES pressure equation. Multigrid on those
rows and columns corrects the pressure, and block ILU then serves the whole residual.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..facts.record import Facts
from ..fields.elliptic import elliptic_rows
from ..machine.collectives import before_and_total, totals
from ..petsc import algebra
from ..petsc.algebra import Owner
from ..petsc.rows import local_rows, matrix_on
from .base import Maker, Preconditioner, Recipe, recipe_of
from .block_ilu import incomplete_lu, ordering_for
from .combinators.coarse import CoarseCorrection, Space
from .combinators.decoupled import Decoupled
from .combinators.sums import Product
from .multilevel.multigrid import Multigrid
from .requirements import require_rows

# After so many sweeps, the weights of the rows hardly depend on the units of the equations.
_SWEEPS = 10
# If this share of the entries join two ranks, an overlap saves more steps than it costs.
_THIN = 0.1


class Pressures(Space):
    """The elliptic unknown of each node. It is for a matrix that has been decoupled."""

    symbol = "E"

    def parameters(self) -> dict[str, Any]:
        return {"space": "pressures"}

    def basis(self, A: PETSc.Mat, facts: Facts) -> PETSc.Mat:
        with local_rows(A) as rows:
            self._mask = mask = elliptic_rows(rows, facts.comm, facts.nodes)
        count = np.count_nonzero(mask)
        first, total = before_and_total(facts.comm, count)
        starts = np.append(0, np.cumsum(mask)).astype(PETSc.IntType)
        columns = np.arange(first, first + count, dtype=PETSc.IntType)
        csr = starts, columns, np.ones(count, PETSc.ScalarType)
        return PETSc.Mat().createAIJ((A.getSizes()[0], (count, total)), csr=csr, comm=A.comm)

    def galerkin(self, A: PETSc.Mat, T: PETSc.Mat) -> PETSc.Mat:
        indices = np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType)[self._mask]
        with Owner() as own:
            rows = own(PETSc.IS().createGeneral(indices, A.comm))
            return A.createSubMatrix(rows, rows)

    def row_weights(self, coarse: PETSc.Mat, facts: Facts) -> NDArray:
        """Aggregation adds equations, so what leaves one cell must enter the next.

        Each sweep brings a row's entries off the diagonal nearer in size to its column's.
        """
        sizes = facts.inherited.sizes
        weights = np.ones(coarse.getLocalSize()[0]) if sizes is None else sizes[self._mask]
        weights[weights == 0] = 1
        with Owner() as own, local_rows(coarse) as rows:
            couplings = own(matrix_on(rows.sizes_off_diagonal(), coarse.comm))
            leaving = algebra.times(couplings, 1.0).real
            for _ in range(_SWEEPS):
                entering = algebra.times(couplings, weights, transposed=True).real
                balanced = np.divide(entering, leaving, out=weights.copy(), where=leaving > 0)
                weights = (weights + balanced) / 2
        return weights


class PressureResidual(Decoupled):
    title = "cpr"
    peak_bytes = 60, 550

    def __init__(self, pressure: Maker = Multigrid, smoother: Maker | None = None) -> None:
        correction = partial(CoarseCorrection, Pressures(), pressure)
        super().__init__(partial(Product, [correction, smoother or self._block_ilu]))
        self._pressure, self._smoother = pressure, smoother

    def set_up(self, P: PETSc.Mat) -> None:
        require_rows(P)
        self._ordering = ordering_for(P)
        self._overlap = int(_cut(P) > _THIN)
        super().set_up(P)

    def recipe(self) -> Recipe:
        pressure, smoother = self.shown_parts or (self._pressure(), None)
        given = self._smoother and self._smoother()
        return recipe_of("cpr", pressure=pressure, smoother=smoother or given)

    @property
    def shown_parts(self) -> Sequence[Preconditioner]:
        if not self.children:
            return ()
        correction, smoother = self.children[0].children
        return correction.children[0], smoother

    def _block_ilu(self) -> Preconditioner:
        return incomplete_lu(0, self._overlap, self._ordering)


def _cut(P: PETSc.Mat) -> float:
    """Collective. Return the share of the entries that join two ranks."""
    with local_rows(P) as rows:
        own, between = totals(P.comm.tompi4py(), len(rows.own.values), len(rows.ghost.values))
    return between / max(own + between, 1)
