"""What all LU factorisations share."""

import math
from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...native.storage import noise_of
from ...notes import Cause
from ...petsc import vectors
from ...petsc.algebra import Owner
from ...petsc.residuals import Residuals
from ...petsc.rows import in_aij, is_readable, vector_for
from ..base import Preconditioner, Unfit
from ..requirements import require_finite

# Factors are stable if they solve a random system with this backward error in each row. On
# application matrices it is below 1e-11. On the KKT system of an interior point method, factors
# that were scaled for large diagonal entries leave up to 0.1.
STABLE = 1e-10
MOST_COLUMNS = 32
"""More right-hand sides in one call gain nothing, and no longer fit in the cache."""
# A scaled matrix is singular to working precision if it leaves this share of some vector.
_SINGULAR = 1e-14
# The steps of iterative refinement that look for that vector. If those after the first cut it to
# this share, the factors solve for it, and so it is no null vector.
_REFINEMENTS, _CONTRACTION = 4, 1e-3


class Factorisation(Preconditioner):
    """Its analysis is a step of its own, which tells the cost before that is paid."""

    strong = is_inverse = True
    analysed = False
    singular = False
    """Whether the set-up has shown that the matrix is singular."""
    entries = operations = 0.0
    """In the factors and to compute them, over all ranks, as the analysis estimates them."""
    _ranks = 1

    @abstractmethod
    def analyse(self, P: PETSc.Mat) -> None: ...

    @abstractmethod
    def solve_columns(self, V: NDArray, transposed: bool) -> NDArray:
        """Return M^-1 v or M^-T v for each v, whose entries on this rank are a row of V."""

    @property
    def cost(self) -> float:
        return self.entries / self._ranks

    @property
    def nbytes(self) -> float:
        return factor_bytes(self.cost)

    def shows_singular(self, P: PETSc.Mat | None) -> bool:
        """Return whether the matrix is singular. P is None if there are no factors to apply."""
        return self.singular or (P is not None and self.null_vector(P) is not None)

    def is_stable(self, P: PETSc.Mat) -> bool:
        with Owner() as own, in_aij(P) as plain, np.errstate(all="ignore"):
            x = own(vector_for(P, columns=True))
            x.setArray(noise_of(x.getLocalSize()))
            b = own(x.duplicate())
            P.mult(x, b)
            self.apply(b, x)
            A, rhs = Residuals(plain, x), vectors.local(b)
            row_sizes = A.terms(0 * rhs, np.ones_like(rhs)).sizes
            residual = np.abs(A.of(rhs, vectors.local(x)))
            return A.reducer.everywhere(bool((residual <= STABLE * row_sizes).all()))

    def null_vector(self, P: PETSc.Mat, transposed: bool = False) -> NDArray | None:
        """Return a z for which P z, or P^T z, all but vanishes, if the factors yield one.

        Iterative refinement on P z = 0 leaves only the null component of z. If P is regular,
        however ill-conditioned, nothing is left.
        """
        with Owner() as own, np.errstate(all="ignore"):
            z = own(vector_for(P, columns=True))
            product, step = own(z.duplicate()), own(z.duplicate())
            z.setArray(np.random.default_rng(P.getComm().rank).standard_normal(z.getLocalSize()))
            sizes = []
            for _ in range(_REFINEMENTS):
                (P.multTranspose if transposed else P.mult)(z, product)
                (self.apply_transpose if transposed else self.apply)(product, step)
                z.axpy(-1, step)
                sizes.append(vectors.norm(z))
            persists = _CONTRACTION * sizes[0] < sizes[-1] < math.inf
            return vectors.local(z) if persists and _is_annulled(P, z, transposed) else None


def require_entries(P: PETSc.Mat) -> None:
    if not is_readable(P):
        raise Unfit(Cause.NOT_ASSEMBLED, P.getType())
    require_finite(P)


def _is_annulled(P: PETSc.Mat, z: PETSc.Vec, transposed: bool) -> bool:
    """Return whether P z is only rounding error, once the rows and columns of P are scaled."""
    with in_aij(P) as plain:
        A = Residuals(plain, z, transposed)
        null = vectors.local(z)
        zero = np.zeros_like(null)
        row_sizes = _positive(A.terms(zero, zero + 1).sizes)
        column_sizes = _positive(A.transpose().terms(zero, 1 / row_sizes).sizes)
        return A.norm(A.times(null) / row_sizes) <= _SINGULAR * A.norm(column_sizes * null)


def _positive(sizes: NDArray) -> NDArray:
    return np.where(sizes > 0, sizes, 1)


def factor_bytes(entries: float) -> float:
    """Pivoting adds to the estimated entries, and SuperLU's arrays grow by copying."""
    return 1.5 * entries * (np.dtype(PETSc.ScalarType).itemsize + 4)
