"""Finds the elliptic unknown among the transported ones of each node."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..machine.collectives import totals
from ..machine.comms import private
from ..sparse.halo import Routes
from ..sparse.rows import Rows, spread
from .couplings import Couplings
from .nodes import Nodes

# So many nodes on each rank have a vote.
_SAMPLES = 499
# One place serves for all nodes if it has this share of what each node's own best unknown has.
_AGREEING = 0.75


def elliptic_rows(rows: Rows, comm: Any, nodes: Nodes) -> NDArray:
    """Collective. Return a mask, for a matrix whose diagonal blocks are the identity.

    An elliptic unknown and its neighbours depend on each other, so its sum of a_ij a_ji is a
    sixth or more. A transported one depends only on those upstream, and has next to none.
    Nodes of another size than the usual one, such as wells, are in the mask with all their rows.
    """
    lengths, size = np.diff(nodes.starts), nodes.size
    mask = np.repeat(lengths != size, lengths)
    of_nodes = np.flatnonzero(~mask).reshape(-1, size)
    halo = Routes(private(comm), rows.ghosts, rows.ranges)

    def scores(sample: NDArray) -> NDArray:
        ones = np.ones(len(mask), rows.own.values.dtype)
        couplings = Couplings(rows, halo, ones, sample.reshape(-1))
        return np.maximum(couplings.positive - couplings.negative, 0).reshape(-1, size)

    sampled = scores(of_nodes[spread(len(of_nodes), _SAMPLES)])
    best, *of_places = totals(comm, sampled.max(axis=1).sum(), *sampled.sum(axis=0))
    is_uniform = max(of_places) >= _AGREEING * best
    places = np.argmax(of_places) if is_uniform else scores(of_nodes).argmax(axis=1)
    mask[of_nodes[:, 0] + places] = True
    return mask
