"""A few dense rows and columns around a matrix that has a preconditioner of its own."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...machine.collectives import before_and_total
from ...machine.threads import one_blas_thread
from ...petsc import algebra
from ...petsc.algebra import Owner

Apply = Callable[[PETSc.Vec, PETSc.Vec], None]

# Constraints repeat each other if their scaled Schur complement has a singular value below this.
_DEPENDENT = 1e-12


class Border:
    """The block LU factorisation, with a small dense Schur complement S. It is collective.

    The inner preconditioner M ignores the dense rows, and returns zeros there. With E for those
    columns of the identity, R = E^T A, Z = E - M A E and S = R Z, this is M + Z S^-1 (E^T - R M).
    """

    def __init__(self, dense: NDArray) -> None:
        self._rows, self.reductions, self.nbytes = np.flatnonzero(dense), 0, 0

    def set_up(self, P: PETSc.Mat, inner: Apply) -> None:
        self._comm = comm = P.comm.tompi4py()
        before, count = before_and_total(comm, len(self._rows))
        self._columns = before + np.arange(len(self._rows))
        self._Z = np.zeros((count, P.getLocalSize()[0]), PETSc.ScalarType)
        self._Z[self._columns, self._rows] = 1
        self._R = np.array([algebra.times(P, e, transposed=True) for e in self._Z])
        with Owner() as own:
            v, w = map(own, P.createVecs())
            for z in self._Z:
                v.setArray(algebra.times(P, z))
                inner(v, w)
                z -= w.getArray(readonly=True)
        S = self._sum(np.einsum("jn,kn->jk", self._R, self._Z))
        self._inverse = comm.bcast(None if comm.rank else _inverse(S))
        self.nbytes = 2 * self._Z.nbytes

    def after(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """From y = M x to the whole preconditioner's y."""
        local = -np.einsum("kn,n->k", self._R, z := y.getArray())
        local[self._columns] += x.getArray(readonly=True)[self._rows]
        z += np.einsum("k,kn->n", np.einsum("jk,k->j", self._inverse, self._sum(local)), self._Z)

    def around_transpose(self, x: PETSc.Vec, y: PETSc.Vec, inner: Apply) -> None:
        v = x.getArray(readonly=True)
        multipliers = np.einsum("kj,k->j", self._inverse, self._sum(np.einsum("kn,n", self._Z, v)))
        with Owner() as own:
            (rest := own(x.duplicate())).setArray(v - np.einsum("k,kn->n", multipliers, self._R))
            inner(rest, y)
        y.getArray()[self._rows] = multipliers[self._columns]

    def _sum(self, local: NDArray) -> NDArray:
        self.reductions += 1
        self._comm.Allreduce(local := np.ascontiguousarray(local), total := np.empty_like(local))
        return total


def _inverse(S: NDArray) -> NDArray:
    """The constraints may be in any units."""
    sizes = np.sqrt(np.abs(S.diagonal()))
    scales = 1 / np.where(sizes > 0, sizes, 1)
    with one_blas_thread():
        scaled = np.nan_to_num(scales[:, None] * S * scales, posinf=0, neginf=0)
        return scales[:, None] * np.linalg.pinv(scaled, _DEPENDENT) * scales
