"""Finds the positions X of a solid's nodes from its stiffness matrix K.

K annuls w x X for every axis w, whatever the material. So X is a null vector of M, the sum of
W^T K W over the axes, where W y = w x y. The blocks of M are tr(K_ij) I - K_ij^T, and its only
other null vectors are the translations.

The traces of those blocks make a scalar diffusion matrix L. Relative to L, M is soft only on a
field that is locally a dilatation, which gives the right rotations. The Lanczos method finds one.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal

from ...machine.collectives import totals
from ...sparse.halo import Routes
from ...sparse.permute import gathered
from ...sparse.rows import CSR, Rows
from ..base import Usage
from .agglomeration import STRIDE, ranges_of
from .hierarchy import Hierarchy, Parts
from .nodes import NodalData

# A node is beside a support if its blocks sum to this share of its diagonal one.
_HELD = 1e-4
# Once freed, such nodes are tied to each other by this multiple of L, which keeps M about definite.
# With less, the softest mode clings to the support. With more, it takes more steps.
_STIFFENING = 3.0
# The steps end at this residual, or at this number. More steps cost more than they save in cycles.
_RESIDUAL, _MOST_STEPS = 0.002, 26
# A mode whose Ritz value is above this is no dilatation. Most modes have about 1.
_SOFT = 0.25


class Dilatation:
    """Collective. The `kept` rows are whole nodes, each of `size` rows that follow each other."""

    def __init__(self, rows: Rows, halo: Routes, kept: NDArray, size: int) -> None:
        self._comm = comm = halo.comm
        self._count = count = np.count_nonzero(kept) // size
        K, ghosts = _blocks(rows, halo, kept, size)
        ranges = ranges_of(comm.size, 1)
        self._halo = Routes(comm, ghosts, ranges)
        self._M = M = self._freed(K)
        traces = np.einsum("eii->e", M.data) / (size - 1)
        L = sp.csr_matrix((traces, M.indices, M.indptr), (count, count + len(ghosts) + 1))
        self._sizes = L.diagonal()
        own, ghost = (_sorted(part) for part in (L[:, :count], L[:, count:-1]))
        self._L = Rows(own, ghost, ghosts, ranges, STRIDE * comm.rank)

    def softest_mode(self) -> NDArray | None:
        """Return a row for each node, or None if no dilatation was found."""
        hierarchy = Hierarchy(self._L, self._comm, NodalData(), Parts())
        try:
            return self._lanczos(hierarchy)
        finally:
            hierarchy.free()

    def _freed(self, K: Any) -> Any:
        """Return M without its supports, in the place of K."""
        size, columns = K.blocksize[0], K.shape[1] // K.blocksize[0]
        of_node = np.repeat(np.arange(self._count), np.diff(K.indptr))
        on_diagonal = np.flatnonzero(K.indices == of_node)
        K.data[K.indices == columns - 1] = 0
        traces = np.einsum("eii->e", K.data)
        K.data = np.negative(K.data.swapaxes(1, 2), order="C")
        diagonals = np.einsum("eii->ei", K.data)
        diagonals += traces[:, None]
        sums = (K @ np.tile(np.eye(size), (columns, 1))).reshape(-1, size, size)
        K.data[on_diagonal] -= (sums + sums.swapaxes(1, 2)) / 2
        held = self._with_ghosts(np.abs(sums).max(axis=(1, 2)) > _HELD * traces[on_diagonal])
        ties = np.flatnonzero(held[of_node] & held[K.indices] & (traces < 0))
        weights = -_STIFFENING * traces[ties]
        diagonals[ties] -= weights[:, None]
        diagonals[on_diagonal] += np.bincount(of_node[ties], weights, self._count)[:, None]
        return K

    def _lanczos(self, hierarchy: Hierarchy) -> NDArray | None:
        """On M y = theta B y, where B^-1 is a cycle on L. Each r is B z."""
        shape = self._count, self._M.blocksize[0]
        noise = np.random.default_rng(self._comm.rank).standard_normal(shape)
        r, before = self._without_translations(self._sizes[:, None] * noise), np.zeros(shape)
        basis: list[NDArray] = []
        alphas: list[float] = []
        betas: list[float] = []
        theta, weights = np.inf, np.zeros(0)
        while True:
            z = _cycles(hierarchy, r)
            beta = np.sqrt(max(totals(self._comm, np.einsum("ij,ij", r, z))[0], 0))
            residual = beta * abs(weights[-1]) if basis else np.inf
            if not beta > 0 or residual < _RESIDUAL or len(basis) == _MOST_STEPS:
                break
            r, z = r / beta, z / beta
            product = (self._M @ self._with_ghosts(z).reshape(-1)).reshape(shape)
            basis.append(z)
            betas.append(beta)
            alphas.append(totals(self._comm, np.einsum("ij,ij", product, z))[0])
            r, before = self._without_translations(product - alphas[-1] * r - beta * before), r
            theta, weights = self._comm.bcast(None if self._comm.rank else _lowest(alphas, betas))
        return sum(map(np.multiply, weights, basis), np.zeros(shape)) if theta < _SOFT else None

    def _without_translations(self, r: NDArray) -> NDArray:
        whole, *sums = totals(self._comm, self._sizes.sum(), *np.einsum("ij->j", r))
        return r - np.outer(self._sizes / whole, sums)

    def _with_ghosts(self, values: NDArray) -> NDArray:
        """Return them for all block columns. The last one stands for the supports."""
        nothing = np.zeros((1, *values.shape[1:]), values.dtype)
        return np.concatenate([values, self._halo.ghost_values(values), nothing])


def _blocks(rows: Rows, halo: Routes, kept: NDArray, size: int) -> tuple[Any, NDArray]:
    """Return K in real blocks, and the indices of its ghost nodes.

    Its block columns are the own nodes, the ghosts, and one for all rows that are not kept.
    """
    count, places = np.count_nonzero(kept) // size, np.cumsum(kept) - 1
    far = halo.ghost_values(np.where(kept, STRIDE * size * halo.comm.rank + places, -1))
    ghosts = np.unique(far[far >= 0] // size)
    far_places = size * (count + np.searchsorted(ghosts, far // size)) + far % size
    last = size * (count + len(ghosts))
    columns = np.append(np.where(kept, places, last), np.where(far >= 0, far_places, last))
    diagonal = rows.own.diagonal()[kept].sum()
    trace = complex(*totals(halo.comm, diagonal.real, diagonal.imag))
    lengths, columns, values = gathered(rows, np.flatnonzero(kept), columns)
    phase = trace.conjugate() / abs(trace) if trace else 1
    values *= phase if np.iscomplexobj(values) else phase.real
    csr = np.ascontiguousarray(values.real), columns, np.append(0, np.cumsum(lengths))
    return sp.csr_matrix(csr, (size * count, last + size)).tobsr((size, size)), ghosts


def _sorted(A: Any) -> CSR:
    A.sort_indices()
    return CSR(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data)


def _cycles(hierarchy: Hierarchy, r: NDArray) -> NDArray:
    columns = np.ascontiguousarray(r.T)
    z = np.empty_like(columns)
    for column, out in zip(columns, z, strict=True):
        hierarchy.apply(column, out, Usage(symmetric=True))
    return np.ascontiguousarray(z.T)


def _lowest(alphas: list[float], betas: list[float]) -> tuple[float, NDArray]:
    """Return the least eigenvalue of the Lanczos matrix, and its vector."""
    if not np.isfinite([*alphas, *betas]).all():
        return np.inf, np.zeros(len(alphas))
    values, vectors = eigh_tridiagonal(np.array(alphas), np.array(betas[1:]))
    return values[0], vectors[:, 0]
