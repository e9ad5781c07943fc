"""Gathers a level's nodes into aggregates, each of which becomes a node of the next."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...machine.collectives import totals
from ...sparse.halo import Halo
from ...sparse.rows import Rows
from .agglomeration import STRIDE, assign
from .cycle import LevelFacts
from .equations import Equations
from .galerkin import Groups, product
from .pairing import Pairing
from .prolongator import Prolongator
from .smoothed import approximates_poorly, smoothed
from .tentative import Aggregates, Tentative

# So many levels usually have a plain prolongator, which is cheap to make and to apply. The level
# below each needs two cycles a visit, so the smaller ones get a smoothed prolongator and one.
_PLAIN_LEVELS = 2
# With fewer nonzeros than this on a rank, a level's messages outweigh the work that this saves.
_LIGHT = 50_000
# The first smoothed prolongator makes the rows about this many times as long.
_WIDENING = 3
# Notay's bound on the quality of a pair. It is doubled where coarsening is slow, up to the loosest.
_BOUND, _LOOSEST = 10.0, 160.0
# Shares of its rows that a level may pass on: gladly, without trying again, and at all.
_TARGET_RATIO, _RETRY_RATIO, _WORST_RATIO = 0.5, 0.7, 0.8
# Aggregates may span ranks if the entries between ranks come to this share of the diagonal, as
# they do when the numbering is poor or a rank has few rows, and if they are still too small.
_CUT = 0.1


class Target(NamedTuple):
    passes: int
    shrink: int
    """More passes follow until the rows have shrunk by this factor."""
    slack: int
    """A factor on the bound."""


# On the first levels, large aggregates cost more cycles than they save. Modes make a coarse matrix
# denser, so its rows must shrink further if the level is to afford two cycles a visit.
_SMALL, _WITH_MODES, _LARGE = Target(2, 3, 1), Target(3, 4, 2), Target(3, 6, 2)


class PairwiseAggregation:
    """Notay's coarsening. It keeps the bound on quality from one level to the next."""

    def __init__(self, may_smooth: bool = True) -> None:
        self._may_smooth = may_smooth
        self._bound = _BOUND
        self._depth = 0
        self._deep = self._smooths = False

    def prolongator(
        self, equations: Equations, halo: Halo, facts: LevelFacts
    ) -> Prolongator | None:
        depth = self._depth
        self._depth += 1
        light = depth > 0 and not self._smooths and facts.nonzeros < _LIGHT * facts.ranks
        density = facts.nonzeros / max(facts.rows, 1)
        if not self._deep and (light or depth == _PLAIN_LEVELS):
            self._deep = True
            density *= _WIDENING
            self._smooths = self._may_smooth
        target = _SMALL if equations.modes is None else _WITH_MODES
        target = _LARGE if self._deep and self._smooths else target
        while True:
            found, share = aggregate(equations, halo, density, self._bound, target)
            if share < _TARGET_RATIO or self._bound >= _LOOSEST:
                break
            self._bound *= 2
            if share < _RETRY_RATIO:
                break
        if not 0 < share < _WORST_RATIO:
            return None
        if depth == 0:
            self._smooths = approximates_poorly(equations, found.pieces, halo.comm)
        T = Tentative(equations, found, halo)
        return smoothed(T, equations, halo) if self._smooths else T


def aggregate(
    equations: Equations, halo: Halo, density: float, bound: float, target: Target
) -> tuple[Aggregates, float]:
    """Collective. Dominant rows are left out. Also returns the coarse rows over the fine ones."""
    kept, comm, width = equations.kept, halo.comm, equations.width
    # More coarse unknowns can carry a larger aggregate.
    loosened = target.slack * bound * max(width / equations.block, 1) ** 0.5
    limits = target.passes, len(equations) / (target.shrink * width), loosened
    if equations.block == 1 and equations.modes is None:
        pairing = Pairing(equations, kept, *limits)
        pieces = pairing.groups
    else:
        nodes = equations.unknowns[0]
        graph = _node_graph(equations, kept, nodes, halo)
        pairing = Pairing(graph, np.bincount(nodes, kept, len(graph)) > 0, *limits)
        pieces = Groups(np.where(kept, pairing.groups.of[nodes], -1), pairing.groups.count)

    def pull(values: NDArray) -> NDArray:
        return halo.ghost_values(np.append(values, -1).astype(values.dtype)[pieces.of])

    count, cut = pieces.count, pairing.cut * equations.block
    rows, cut, coarse, ranks = totals(comm, len(equations), cut, width * count, count > 0)
    rows = max(rows, 1)  # a matrix may be empty
    if cut <= _CUT * rows or target.shrink * coarse <= rows:
        ownership = assign(halo, count, coarse, density, ranks)
        return Aggregates(pieces, ownership.first + np.arange(count), ownership), coarse / rows
    column = pairing.between_ranks(comm.rank * STRIDE + np.arange(count), pull, bound)
    stays = column < 0
    count = int(np.count_nonzero(stays))
    coarse, ranks = totals(comm, width * count, count > 0)
    ownership = assign(halo, count, coarse, density, ranks)._replace(moves=True)
    indices = ownership.first + np.cumsum(stays) - 1
    indices[~stays] = pull(indices)[column[~stays]]
    return Aggregates(pieces, indices, ownership), coarse / rows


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
