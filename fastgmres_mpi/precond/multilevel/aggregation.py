"""Gathers a level's nodes into aggregates, each of which becomes a node of the next."""

import numpy as np
from numpy.typing import NDArray

from ...sparse.halo import Halo
from ...sparse.rows import Rows
from .equations import Equations
from .galerkin import Groups, product
from .pairing import Pairing
from .prolongator import Prolongator
from .tentative import Aggregates, Tentative

# Notay's bound on the quality of a pair. It is doubled where coarsening is slow, up to the loosest.
_BOUND, _LOOSEST = 10.0, 160.0
# Shares of its rows that a level may pass on: gladly, without trying again, and at all.
_BRISK, _SLOW, _STALLED = 0.5, 0.7, 0.8
# Two passes of pairing, and more until the rows have shrunk by this factor, or a pass leaves this
# share of the groups. Three passes for all took more cycles on plane problems than they saved.
_LEAST_PASSES, _MOST_PASSES, _SHRINK, _SPENT = 2, 5, 3, 0.85
# Aggregates may span ranks if the entries between ranks come to this share of the diagonal, as
# they do when the numbering is poor or a rank has few rows.
_CUT = 0.1


class PairwiseAggregation:
    """Notay's coarsening. It keeps the bound on quality from one level to the next."""

    def __init__(self) -> None:
        self._bound = _BOUND

    def prolongator(self, equations: Equations, halo: Halo) -> Prolongator | None:
        while True:
            found = aggregate(equations, halo, self._bound)
            share = found.ranges[-1] * equations.width / equations.rows.ranges[-1]
            if share < _BRISK or self._bound >= _LOOSEST:
                break
            self._bound *= 2
            if share < _SLOW:
                break
        return Tentative(equations, found, halo) if 0 < share < _STALLED else None


def aggregate(equations: Equations, halo: Halo, bound: float) -> Aggregates:
    """Collective. Dominant rows are left out."""
    kept, comm = ~equations.dominant, halo.comm
    if scalar := (equations.block == 1 and equations.modes is None):
        graph, pairing = equations, Pairing(equations, kept)
    else:
        nodes = equations.unknowns[0]
        graph = _node_graph(equations, kept, nodes, halo)
        pairing = Pairing(graph, np.bincount(nodes, kept, len(graph)) > 0)

    width = equations.width
    for done in range(_MOST_PASSES):
        before = pairing.groups.count
        if done >= _LEAST_PASSES and _SHRINK * width * before <= len(equations):
            break
        # More coarse unknowns can carry a larger aggregate.
        pairing.within_rank(bound * max(width / equations.block, 1) ** 0.5)
        if pairing.groups.count > _SPENT * before:
            break
    pieces = pairing.groups
    if not scalar:
        pieces = Groups(np.where(kept, pieces.of[nodes], -1), pieces.count)

    def pull(values: NDArray) -> NDArray:
        return halo.ghost_values(np.append(values, -1).astype(values.dtype)[pieces.of])

    ghost = graph.rows.ghost
    weights = np.abs(ghost.values) / np.repeat(graph.sizes, np.diff(ghost.starts))
    counts, cut = np.array(comm.allgather((pieces.count, weights.sum()))).T
    ranges = np.cumsum([0, *counts]).astype(np.int64)
    indices = np.arange(*ranges[comm.rank : comm.rank + 2])
    if cut.sum() * equations.block > _CUT * equations.rows.ranges[-1]:
        column = pairing.between_ranks(indices, pull, bound)
        stays = column < 0
        ranges = np.cumsum([0, *comm.allgather(np.count_nonzero(stays))])
        indices = ranges[comm.rank] + np.cumsum(stays) - 1
        indices[~stays] = pull(indices)[column[~stays]]
    return Aggregates(pieces, indices, ranges)


def _node_graph(equations: Equations, kept: NDArray, nodes: NDArray, halo: Halo) -> Equations:
    """The energy of the near-null space between each two nodes: a scalar diffusion operator."""
    B, rows, count = equations.modes, equations.rows, int(nodes.max(initial=-1)) + 1
    if B is None:
        B = np.eye(equations.block, dtype=rows.own.values.dtype)[equations.unknowns[1]]
    B = B * kept[:, None]
    energy = equations.sizes @ np.abs(B) ** 2
    left = B.conj() * equations.signs[:, None] / np.where(energy > 0, energy, 1)
    L, far = Groups(nodes, count, left), len(rows.ghosts)
    own = product(L, rows.own, Groups(nodes, count, B), square=True, trace=True)
    outside = Groups(np.arange(far), far, halo.ghost_values(B))
    ghost = product(L, rows.ghost, outside, square=False, trace=True)
    # A tiny sum stands in for the diagonal of a node that has no rows left.
    return Equations(Rows(own, ghost, rows.ghosts, rows.ranges, 0), np.full(count, 1e-30))
