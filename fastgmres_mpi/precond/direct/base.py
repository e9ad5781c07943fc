"""What all LU factorisations share."""

import math
from abc import abstractmethod

import numpy as np
from petsc4py import PETSc

from ...petsc import vectors
from ..base import Preconditioner

# From this condition number on, A is singular to working precision.
_SINGULAR = 1e14


class Factorisation(Preconditioner):
    """Its analysis is a step of its own, which tells the cost before that is paid."""

    strong = exact = True
    analysed = False
    singular = False
    """Whether the library has found the matrix to be singular."""
    entries = operations = 0.0
    """In the factors and to compute them, over all ranks, as the analysis estimates them."""
    _ranks = 1

    @abstractmethod
    def analyse(self, P: PETSc.Mat) -> None: ...

    @property
    def cost(self) -> float:
        return self.entries / self._ranks

    @property
    def nbytes(self) -> float:
        return factor_bytes(self.cost)

    def shows_null_vector(self, P: PETSc.Mat) -> bool:
        """Return whether the factors yield a z for which P z all but vanishes."""
        z, w, step = (P.createVecRight() for _ in range(3))
        z.setArray(np.random.default_rng(P.getComm().rank).standard_normal(z.getLocalSize()))
        gains = []
        for _ in range(4):  # refining a solution of P z = 0 leaves only its null component
            P.mult(z, w)
            size = vectors.norm(z)
            gains.append(vectors.norm(w) / size if 0 < size < math.inf else math.inf)
            self.apply(w, step)
            z.axpy(-1, step)
        for u in (z, w, step):
            u.destroy()
        return _SINGULAR * min(gains) < gains[0]


def factor_bytes(entries: float) -> float:
    """Pivoting adds to the estimated entries, and SuperLU's arrays grow by copying."""
    return 1.5 * entries * (np.dtype(PETSc.ScalarType).itemsize + 4)
