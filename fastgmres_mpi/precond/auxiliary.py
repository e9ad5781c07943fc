"""The auxiliary space preconditioner of Hiptmair and Xu (2007), for curl-curl matrices.

A smoother can't reduce gradients, nor smooth vector fields. Each of those has a nodal space and a
multigrid of its own: on G^T A G for the discrete gradient G, and on Pi^T A Pi for each direction.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fields.unknowns import Unknowns
from ..petsc import algebra
from ..petsc.algebra import Owner
from ..petsc.events import events
from ..petsc.rows import as_aij
from .base import Preconditioner
from .multilevel.multigrid import Multigrid, Relaxation, check, check_finite

# Where there is no mass term, G^T A G is rounding error. This share of the diagonal entries that it
# was summed from is added, to outweigh that.
_SHIFT = 1e-12


class AuxiliarySpace(Preconditioner):
    """It needs `unknowns` with a gradient. Without coordinates, only gradients are corrected."""

    title = "auxiliary space"
    peak_bytes = 70, 550

    def __init__(self) -> None:
        self._own, self._values = Owner(), Owner()

    def set_up(self, P: PETSc.Mat) -> None:
        assert self.unknowns
        check(P)
        check_finite(P)
        with events()["AuxSetUp"]:
            self._transfers, self._sizes = self._make_transfers(P, self.unknowns)
            self._nodal = [self._own(self._sizes.createVecRight()) for _ in range(2)]
            self._edges = [self._own(P.createVecRight()) for _ in range(2)]
            subjects = ["A", *(f"{T}^T A {T}" for T in ("G", "Pi_x", "Pi_y", "Pi_z"))]
            self.adopt([Relaxation(), *(Multigrid() for _ in self._transfers)], subjects)
            self.children[0].set_up(P)
            self._project(P, refresh=False)

    def refresh(self, P: PETSc.Mat) -> None:
        check_finite(P)
        with events()["AuxSetUp"]:
            self.children[0].refresh(P)
            self._project(P, refresh=True)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transposed=False)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transposed=True)

    def free(self) -> None:
        super().free()
        self._values.free()
        self._own.free()
        self.children = ()

    @property
    def cost(self) -> float:
        """The smoother's entries count again, for the residual."""
        return sum(child.cost or 0 for child in (*self.children[:1], *self.children))

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        smoother, (r, z) = self.children[0], self._edges
        smooth = smoother.apply_transpose if transposed else smoother.apply
        correct = partial(self._correct, transposed=transposed)
        stages: list[Callable] = [smooth, correct, smooth]
        first, *rest = stages if self.usage.symmetric else stages[:2] if transposed else stages[1:]
        first(x, y)
        for stage in rest:
            self._A.multTranspose(y, r) if transposed else self._A.mult(y, r)
            r.aypx(-1, x)
            stage(r, z)
            y.axpy(1, z)

    def _correct(self, r: PETSc.Vec, z: PETSc.Vec, transposed: bool) -> None:
        v, w = self._nodal
        z.zeroEntries()
        for T, M in zip(self._transfers, self.children[1:], strict=True):
            T.multTranspose(r, v)
            M.apply_transpose(v, w) if transposed else M.apply(v, w)
            T.multAdd(w, z, z)

    def _project(self, P: PETSc.Mat, refresh: bool) -> None:
        """It keeps a copy of P in double precision, as gradients need their residuals exactly."""
        self._values.free()
        self._A = self._values(A.copy() if (A := as_aij(P)) is P else A)
        sums = algebra.times(self._sizes, algebra.diagonal_of(self._A), transposed=True)
        for T, M in zip(self._transfers, self.children[1:], strict=True):
            with Owner() as own:
                nodal = own(self._A.ptap(T))
                shifts = _SHIFT * sums * (T is self._transfers[0])
                shifts += algebra.diagonal_of(nodal) + shifts == 0  # a vertex may have no free edge
                nodal = own(algebra.plus_diagonal(nodal, shifts))
                M.refresh(nodal) if refresh else M.set_up(nodal)

    def _make_transfers(self, P: PETSc.Mat, known: Unknowns) -> tuple[list[PETSc.Mat], PETSc.Mat]:
        """Return G and each Pi, without the fixed edges, and the squares of G's entries."""
        G = known.gradient
        starts, columns = (array.astype(PETSc.IntType) for array in (G.indptr, G.indices))
        edge = np.repeat(np.arange(G.shape[0]), np.diff(starts))
        values = G.data * ~algebra.uncoupled(P)[edge]
        sizes = P.getSizes()[0], (known.own_vertices, G.shape[1])

        def matrix(entries: NDArray) -> PETSc.Mat:
            csr = starts, columns, entries.astype(PETSc.ScalarType)
            return self._own(PETSc.Mat().createAIJ(sizes, csr=csr, comm=P.comm))

        transfers, weights = [matrix(values)], values**2
        if points := known.points:
            total = np.bincount(edge, weights)
            for x in points.at(columns).T[: 2 if points.flat else None]:
                # Pi u = G (x u) - x G u interpolates u grad x, with x taken at the edge's middle.
                middle = np.bincount(edge, weights * x) / np.where(total > 0, total, 1)
                transfers.append(matrix(values * (x - middle[edge])))
        return transfers, matrix(weights)


def multigrid_for(curl_curl: bool) -> Preconditioner:
    return AuxiliarySpace() if curl_curl else Multigrid()
