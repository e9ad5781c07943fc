"""A level's matrix and its prolongator as Mats. Every function is collective.

A coarse level's own indices leave gaps between the ranks, and a Mat's may not.
"""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...machine.collectives import before_and_total
from ...sparse.halo import Routes
from ...sparse.rows import CSR
from .equations import Equations
from .prolongator import Prolongator


def as_mat(equations: Equations, halo: Routes, comm: PETSc.Comm) -> PETSc.Mat:
    """It has the diagonal of the equations, in which no entry has vanished."""
    rows, n = equations.rows, len(equations)
    first, size = before_and_total(halo.comm, n)
    own = first + np.arange(n)
    diagonal = CSR(np.arange(n + 1), np.arange(n), equations.diagonal - rows.own.diagonal())
    parts = [(rows.own, own), (rows.ghost, halo.ghost_values(own)), (diagonal, own)]
    return _assembled(parts, (n, size), comm)


def prolongator_as_mat(P: Prolongator, comm: PETSc.Comm) -> PETSc.Mat:
    first, count = before_and_total(P.routes.comm, P.owned)
    own = first + np.arange(P.owned)
    nodes = np.append(own, P.routes.ghost_values(own))
    columns = (P.block * nodes[:, None] + np.arange(P.block)).reshape(-1)
    return _assembled([(P.matrix, columns)], (P.block * P.owned, P.block * count), comm)


def _assembled(
    parts: list[tuple[CSR, NDArray]], columns: tuple[int, int], comm: PETSc.Comm
) -> PETSc.Mat:
    """Return the sum of matrices, each of which has the global indices of its columns."""
    import scipy.sparse as sp  # slow to load, and most programs never come here

    n = len(parts[0][0])
    i = np.concatenate([A.row_indices() for A, _ in parts])
    j = np.concatenate([indices[A.columns] for A, indices in parts])
    values = np.concatenate([A.values for A, _ in parts]).astype(PETSc.ScalarType)
    total = sp.csr_matrix((values, (i, j)), (n, max(columns[1], 1)))
    csr = total.indptr.astype(PETSc.IntType), total.indices.astype(PETSc.IntType), total.data
    return PETSc.Mat().createAIJ(((n, None), columns), csr=csr, comm=comm)
