"""A graph partition for the cost of a few dozen products.

Clusters grow from random rows on all ranks at once. Rank 0 bisects the small graph between them.
It needs neither ParMETIS nor PT-Scotch, which many builds of PETSc lack.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee, shortest_path

from .. import native
from ..machine.collectives import totals
from ..native import address
from ..sparse.halo import Routes
from ..sparse.rows import Rows

# The rows of a cluster, and those of them that show which other clusters it touches.
_CLUSTER_ROWS, _SAMPLED = 400, 64
# The fewest clusters for each rank, to balance the loads, and the most, to spare rank 0.
_CLUSTERS = 16, 256
# Clusters grow for at most so many steps. A row that none has reached stays on its rank.
_STEPS = 200


def partition(rows: Rows, routes: Routes) -> tuple[NDArray, float]:
    """Collective. Return a rank for each row, and the share of entries that it would cut."""
    comm, n = routes.comm, len(rows.own)
    count = int(np.clip(rows.ranges[-1] // _CLUSTER_ROWS, *np.multiply(_CLUSTERS, comm.size)))
    count = min(count, int(rows.ranges[-1]))
    rng = np.random.default_rng(comm.rank)
    first, end = count * rows.ranges[comm.rank : comm.rank + 2] // rows.ranges[-1]
    labels = np.full(n, -1, np.int32)
    labels[rng.choice(n, end - first, replace=False)] = np.arange(first, end)
    pattern = rows.own.reference(), rows.ghost.reference()
    for _ in range(_STEPS):
        far = routes.ghost_values(labels)
        if not totals(comm, native.routine("grow")(*pattern, address(far), address(labels)))[0]:
            break

    lengths = np.diff(rows.own.starts) + np.diff(rows.ghost.starts)
    weights = np.empty(count + 1)
    comm.Reduce(np.bincount(labels + 1, lengths, count + 1).astype(float), weights)
    sample, edges = rng.random(n) < _SAMPLED * count / rows.ranges[-1], []
    for A, theirs in ((rows.own, labels), (rows.ghost, far)):
        taken = np.repeat(sample, np.diff(A.starts))
        edges.append([np.repeat(labels, np.diff(A.starts) * sample), theirs[A.columns[taken]]])
    i, j = np.concatenate(edges, axis=1)
    between = (i != j) & (i >= 0) & (j >= 0)
    lost = np.count_nonzero((i < 0) | (j < 0)) - np.count_nonzero(labels[sample] < 0)
    entries, unreached = totals(comm, len(i) - sample.sum(), lost)
    parts, cut = _on_rank_zero(comm, np.stack([i[between], j[between]]), weights[1:])
    return np.append(parts, comm.rank)[labels], (cut + unreached) / max(entries, 1)


def _on_rank_zero(comm: Any, edges: NDArray, weights: NDArray) -> tuple[NDArray, int]:
    """Return a rank for each cluster, and the number of edges between ranks."""
    result, gathered = None, comm.gather(edges)
    if comm.rank == 0:
        (i, j), count = np.concatenate(gathered, axis=1), len(weights)
        graph = sp.csr_matrix((np.ones(len(i)), (i, j)), (count, count))
        parts = _bisected(graph + graph.T, weights, comm.size)
        result = parts, int(np.count_nonzero(parts[i] != parts[j]))
    return comm.bcast(result)


def _bisected(graph: Any, weights: NDArray, count: int) -> NDArray:
    """Cut the graph midway between two vertices that are far apart, and so on with each half."""
    parts = np.zeros(len(weights), np.int32)
    if count == 1 or not len(weights):
        return parts

    def distances(start: Any) -> NDArray:
        found = shortest_path(graph, "D", unweighted=True, indices=start)
        return np.where(np.isfinite(found), found, -1)

    order = reverse_cuthill_mckee(graph, symmetric_mode=True)  # which keeps components together
    one = distances(distances(order[len(order) // 2]).argmax())
    across = np.where(one < 0, len(one), one - distances(one.argmax()))
    order = order[np.argsort(across[order], kind="stable")]
    sums, lower = np.cumsum(weights[order]), count // 2
    halves = np.split(order, [np.searchsorted(sums, sums[-1] * lower / count, "right")])
    for half, first, share in zip(halves, (0, lower), (lower, count - lower), strict=True):
        parts[half] = first + _bisected(graph[half][:, half], weights[half], share)
    return parts
