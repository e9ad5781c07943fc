"""Sparse algebra that takes PETSc more than one call. Every function is collective."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.collectives import anywhere
from . import vectors
from .rows import local_rows, vector_for

T = TypeVar("T", bound=PETSc.Object)

# Entries that differ by this share are equal. Assembly leaves less, and refinement mends as much.
_SYMMETRIC = 1e-9


class Owner:
    """Holds PETSc objects, and destroys them on all ranks at once, as a collector would not."""

    def __init__(self) -> None:
        self._objects: list[PETSc.Object] = []

    def __call__(self, obj: T) -> T:
        self._objects.append(obj)
        return obj

    def __enter__(self) -> "Owner":
        return self

    def __exit__(self, *error: object) -> None:
        self.free()

    def free(self) -> None:
        while self._objects:
            self._objects.pop().destroy()


def diagonal_of(A: PETSc.Mat) -> NDArray:
    with Owner() as own:
        return vectors.local(A.getDiagonal(own(vector_for(A))))


def times(A: PETSc.Mat, x: NDArray | float, transposed: bool = False) -> NDArray:
    """Return this rank's entries of A x or A^T x, from its entries of x."""
    with Owner() as own:
        v, w = own(vector_for(A, not transposed)), own(vector_for(A, transposed))
        vectors.write(x, v)
        (A.multTranspose if transposed else A.mult)(v, w)
        return vectors.local(w)


def uncoupled(A: PETSc.Mat) -> NDArray:
    """Return a mask of the rows that have no nonzero off the diagonal."""
    with local_rows(A) as rows:
        return ~rows.coupled()


def diagonal_of_product(A: PETSc.Mat, weights: NDArray, B: PETSc.Mat) -> NDArray:
    """Return that of A diag(weights) B, for far less than the product would cost."""
    with Owner() as own:
        mirror = own(B.transpose(PETSc.Mat()))
        vectors.write(weights, right := own(vector_for(mirror, columns=True)))
        mirror.diagonalScale(None, right)
        with local_rows(A) as left, local_rows(mirror) as other:
            first = A.getOwnershipRangeColumn()[0]
            return np.asarray(left.whole(first).multiply(other.whole(first)).sum(axis=1)).ravel()


def is_symmetric(A: PETSc.Mat) -> bool:
    """Return whether A = A^T, by products with random vectors that suit its diagonal's scale."""
    sizes, rng = np.sqrt(np.abs(diagonal_of(A))), np.random.default_rng(A.comm.rank)
    x, other = rng.standard_normal((2, len(sizes))) / np.where(sizes > 0, sizes, 1)
    y = times(A, x)
    bound = _SYMMETRIC * (np.abs(y) + np.abs(times(A, other)))
    return not anywhere(A.comm.tompi4py(), not (np.abs(times(A, x, True) - y) <= bound).all())


def combination(A: PETSc.Mat, factor: complex, B: PETSc.Mat) -> PETSc.Mat:
    """Return A + factor B, on the union of their patterns."""
    total = A.copy()
    total.axpy(factor, B, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return total


def plus_diagonal(A: PETSc.Mat, values: NDArray) -> PETSc.Mat:
    """Return A + diag(values), with every entry of its diagonal stored."""
    first, end = A.getOwnershipRange()
    starts = np.arange(end - first + 1, dtype=PETSc.IntType)
    csr = starts, starts[:-1] + PETSc.IntType(first), values.astype(PETSc.ScalarType)
    with Owner() as own:
        return combination(A, 1, own(PETSc.Mat().createAIJ(A.getSizes(), csr=csr, comm=A.comm)))
