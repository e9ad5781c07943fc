"""The augmented first block of Golub and Greif (2003). Every function is collective.

Where only multipliers hold a body, F is singular, and F + G V^-1 B is not. With the diagonal matrix
V, the block triangular preconditioner is [F + G V^-1 B  2 G; 0  -V].
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...machine.collectives import totals
from ...native.storage import noise_of
from ...petsc import algebra, vectors
from ...petsc.algebra import Owner
from ...petsc.rows import vector_for

# Ties, links and contact reach less than this share of the rows of F. A pressure reaches all.
_LOCAL = 0.5
# The penalty is this many times as stiff as the rows that it joins. From 1 to 10 does as well.
_GAMMA = 2.0


def are_local_constraints(G: PETSc.Mat, C: PETSc.Mat) -> bool:
    if C.norm(PETSc.NormType.INFINITY):
        return False
    reached = algebra.times(G, noise_of(G.getLocalSize()[1])) != 0
    return totals(G.comm.tompi4py(), np.count_nonzero(reached))[0] < _LOCAL * G.getSize()[0]


def penalty(B: PETSc.Mat, diagonal: NDArray, G: PETSc.Mat) -> NDArray:
    """Return the diagonal of V, from that of F."""
    V = algebra.diagonal_of_product(B, 1 / diagonal, G) / _GAMMA
    return np.where(V == 0, 1, V)


def augmented(F: PETSc.Mat, B: PETSc.Mat, V: NDArray, G: PETSc.Mat) -> PETSc.Mat:
    with Owner() as own:
        weights, scaled = own(vector_for(B)), own(B.copy())
        vectors.write(1 / V, weights)
        scaled.diagonalScale(weights)
        return algebra.combination(F, 1, own(G.matMult(scaled)))
