"""Takes a strong skew coupling out of each node, as in the real form of K + i omega M.

Gauss-Seidel can't smooth it point by point, and it grows on each coarser level.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...machine.collectives import anywhere
from ...petsc.rows import local_rows
from ...sparse.blocks import BlockInverse
from ...sparse.rows import Rows, spread

# Within a node, a_ij a_ji / (a_ii a_jj) below this costs more cycles than the product costs.
_STRONG = -0.02
# The entries for another unknown are a mass term if they sum to this share of their sizes.
_UNCANCELLED = 0.9
_SAMPLED_NODES = 127
_SIZE = 2


def has_skew_mass_term(P: PETSc.Mat) -> bool:
    """Collective. For a block size of 2. A pressure's coupling is skew too, but cancels."""
    if P.getBlockSize() != _SIZE:
        return False
    with local_rows(P) as rows:
        A, nodes = rows.own, spread(len(rows.own) // _SIZE, _SAMPLED_NODES)
        which, at = A.entries_of((_SIZE * nodes[:, None] + np.arange(_SIZE)).reshape(-1))
        (columns, unknowns), values = np.divmod(A.columns[at], _SIZE), A.values[at]
    blocks, sums, sizes = np.zeros((3, len(nodes) * _SIZE, _SIZE), values.dtype)
    is_inner = columns == nodes[which // _SIZE]
    blocks[which[is_inner], unknowns[is_inner]] = values[is_inner]
    np.add.at(sums, (which, unknowns), values)
    np.add.at(sizes, (which, unknowns), np.abs(values))
    D = blocks.reshape(-1, _SIZE, _SIZE)
    diagonals = np.einsum("nii->ni", D)
    masses = D * (np.abs(sums) >= _UNCANCELLED * sizes.real).reshape(D.shape)
    shares = masses / np.where(diagonals == 0, np.inf, diagonals)[:, :, None]
    return anywhere(P.comm.tompi4py(), ((shares * shares.swapaxes(1, 2)).real < _STRONG).any())


class NodeScaling:
    """R is the inverse of the diagonal blocks with unit rows, so each equation keeps its size."""

    def __init__(self, rows: Rows) -> None:
        starts = np.arange(0, len(rows.own) + 1, _SIZE, dtype=np.int32)
        inverse = BlockInverse.of(rows.own, starts)
        by_row = inverse.matrix.values.reshape(-1, _SIZE)
        values = (by_row / np.linalg.norm(by_row, axis=1, keepdims=True)).reshape(-1)
        self._inverse = inverse._replace(matrix=replace(inverse.matrix, values=values))
        self._blocks = values.reshape(-1, _SIZE, _SIZE)

    def of(self, rows: Rows) -> Rows:
        """Return R A."""
        return self._inverse.times(rows)

    def times(self, v: NDArray, transposed: bool) -> NDArray:
        by_node = v.reshape(self._blocks.shape[:2])
        blocks = self._blocks.swapaxes(1, 2) if transposed else self._blocks
        return np.einsum("nij,nj->ni", blocks, by_node).ravel()
