"""Numbers a coarse level's nodes, and moves them onto fewer ranks as they become few."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...machine.collectives import before_and_total
from ...native.sketch import mix
from ...sparse.halo import Halo
from ...sparse.messages import swap

# Rank p numbers its nodes from p times this. So an index shows its owner, and needs no scan.
STRIDE = 2**32
# With fewer rows than this on each, neighbouring ranks merge.
_LEAST_ROWS = 20
# One rank takes a level of fewer nonzeros than this in the time that the messages would take.
_SERIAL_NONZEROS = 50_000
# The rows up to which a level is the coarsest. That one must be on one rank.
COARSEST_ROWS = 200
# Ranks choose their hosts in so many exchanges. One that has found none keeps its nodes.
_ROUNDS = 4


class Ownership(NamedTuple):
    first: int
    """The index of the first node that this rank has made. Another rank may own it."""
    owned: int
    """The nodes that this rank owns."""
    moves: bool
    """Whether any rank interpolates from a node that another owns."""


@cache
def ranges_of(ranks: int, block: int) -> NDArray:
    """Return the first index of each rank's rows on a coarse level, and one more."""
    return STRIDE * block * np.arange(ranks + 1)


def assign(halo: Halo, count: int, rows: float, density: float, ranks: float) -> Ownership:
    """Collective. This rank has made `count` nodes, and `ranks` ranks have made `rows` rows.

    `density` is the likely number of nonzeros in a row.
    """
    comm = halo.comm
    if ranks > 1 and (rows <= COARSEST_ROWS or rows * density < _SERIAL_NONZEROS):
        return _on_rank_zero(comm, count)
    if ranks > 1 and rows < _LEAST_ROWS * ranks:
        return _on_hosts(comm, count, np.array(halo.neighbours, np.int64))
    return Ownership(comm.rank * STRIDE, count, False)


def _on_rank_zero(comm: Any, count: int) -> Ownership:
    before, total = before_and_total(comm, count)
    return Ownership(before, 0 if comm.rank else total, True)


def _on_hosts(comm: Any, count: int, neighbours: NDArray) -> Ownership:
    """The hosts are an independent set of ranks, by Luby's method. Each takes in its neighbours."""
    me, ranks = comm.rank, neighbours.tolist()

    def exchange(*values: int | NDArray) -> NDArray:
        sent = np.empty((len(ranks), len(values)), np.int64)
        sent.T[:] = np.broadcast_arrays(neighbours, *values)[1:]
        heard = np.empty_like(sent)
        swap(comm, zip(ranks, sent, strict=True), zip(ranks, heard, strict=True))
        return heard.T

    priorities = mix(0, np.append(neighbours, me))
    ahead, hosts, host = priorities[:-1] > priorities[-1], np.full(len(ranks), -1), -1
    for turn in range(_ROUNDS):
        if host < 0 and (hosts == neighbours).any():
            host = int(neighbours[hosts == neighbours][0])
        elif host < 0 and (turn == _ROUNDS - 1 or not (ahead & (hosts < 0)).any()):
            host = me
        hosts, counts = exchange(host, count)
    counts = counts * (hosts == me)
    (offsets,) = exchange(count + np.cumsum(counts) - counts)
    if host == me:
        return Ownership(me * STRIDE, count + int(counts.sum()), True)
    return Ownership(host * STRIDE + int(offsets[ranks.index(host)]), 0, True)
