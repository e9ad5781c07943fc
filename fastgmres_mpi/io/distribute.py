"""Bring entries from the rank that read them to the rank that owns their row."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from .contents import Entries, Piece, index_type

_SAMPLES = 1 << 15
_SAMPLES_PER_RANK = 512
_FEW_OWNERS = 4
"""Up to here, a pass over the entries for each owner beats sorting them."""


def balanced_bounds(entries: Entries, comm: Any) -> list[int]:
    """Each rank's first row, and then the number of rows, so that nonzeros balance.

    The bounds are quantiles of a regular sample of the entries: exact for small matrices.
    """
    m = entries.shape[0]
    if comm.size == 1:
        return [0, m]
    total = sum(comm.allgather(sum(len(piece.values) for piece in entries.pieces)))
    stride = total // max(_SAMPLES, _SAMPLES_PER_RANK * comm.size) | 1
    samples = [rows[::stride][values[::stride] != 0] for rows, _, values in entries.pieces]
    gathered = comm.gather(np.concatenate([np.zeros(0, np.int64), *samples]))
    bounds = None
    if comm.rank == 0:
        rows, counts = np.unique(np.concatenate(gathered), return_counts=True)
        # A row goes to the rank in whose share its middle entry falls.
        middles = np.cumsum(counts) - counts / 2
        cuts = np.searchsorted(middles, counts.sum() * np.arange(1, comm.size) / comm.size)
        bounds = [0, *np.append(rows, m)[cuts].tolist(), m]
    return comm.bcast(bounds)


def _by_owner(piece: Piece, bounds: list[int]) -> Iterator[tuple[int, Piece]]:
    rows = piece.rows
    if not len(rows):
        return
    low, high = (np.searchsorted(bounds, [rows.min(), rows.max()], side="right") - 1).tolist()
    if low == high:
        yield low, piece
    elif high - low < _FEW_OWNERS:
        for owner in range(low, high + 1):
            owned = (rows >= bounds[owner]) & (rows < bounds[owner + 1])
            yield owner, piece.take(np.flatnonzero(owned))
    else:
        owners = np.searchsorted(bounds, rows, side="right") - 1
        order = np.argsort(owners.astype(np.min_scalar_type(high)), kind="stable")
        ends = np.cumsum(np.bincount(owners)).tolist()
        for owner, (start, stop) in enumerate(pairwise([0, *ends])):
            if stop > start:
                yield owner, piece.take(order[start:stop])


def _exchange(entries: Entries, bounds: list[int], comm: Any) -> Piece:
    """This rank's entries in file order, with local row numbers. It empties `entries`."""
    outgoing: list[list[list[np.ndarray]]] = [[[] for _ in range(comm.size)] for _ in range(3)]
    entries.pieces.reverse()
    while entries.pieces:
        for owner, piece in _by_owner(entries.pieces.pop(), bounds):
            for lists, part in zip(outgoing, piece, strict=True):
                lists[owner].append(part)
    sent = [sum(map(len, parts)) for parts in outgoing[0]]
    received = comm.alltoall(sent) if comm.size > 1 else sent
    starts = np.cumsum([0, *received]).tolist()
    # Targets are served in turn from the next rank on, so that no one is swamped.
    others = [rank % comm.size for rank in range(comm.rank + 1, comm.rank + comm.size)]
    targets, origins = ([rank for rank in others if counts[rank]] for counts in (sent, received))

    index = index_type(*entries.shape)
    arrays = []
    for dtype in (index, index, entries.dtype):
        parts = outgoing.pop(0)
        mine: np.ndarray = np.empty(starts[-1], dtype)
        if parts[comm.rank]:
            np.concatenate(parts[comm.rank], out=mine[starts[comm.rank] : starts[comm.rank + 1]])
        arrivals = [comm.Irecv(mine[starts[rank] : starts[rank + 1]], rank) for rank in origins]
        for rank in targets:  # one at a time: the sender never holds a second copy of everything
            comm.Send(np.concatenate(parts[rank], dtype=dtype), rank)
            parts[rank] = []
        for arrival in arrivals:
            arrival.Wait()
        arrays.append(mine)
    if bounds[comm.rank]:
        arrays[0] -= bounds[comm.rank]
    return Piece(*arrays)


def sparse_rows(entries: Entries, bounds: list[int], comm: Any) -> Any:
    """This rank's rows in canonical CSR form, without zeros."""
    rows, columns, values = _exchange(entries, bounds, comm)
    shape = (bounds[comm.rank + 1] - bounds[comm.rank], entries.shape[1])
    matrix = scipy.sparse.csr_matrix((values, (rows, columns)), shape=shape)
    if not matrix.data.all():
        matrix.eliminate_zeros()
    return matrix


def dense_rows(entries: Entries, bounds: list[int], comm: Any) -> np.ndarray:
    rows, columns, values = _exchange(entries, bounds, comm)
    shape = (bounds[comm.rank + 1] - bounds[comm.rank], entries.shape[1])
    return scipy.sparse.coo_matrix((values, (rows, columns)), shape=shape).toarray()
