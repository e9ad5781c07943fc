"""Messages between neighbours, from Python."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..machine.comms import kept_with
from ..native.mpi import mpi

Parcels = Iterable[tuple[int, NDArray]]
"""Each is another rank, and the buffer for it."""


def swap(comm: Any, outgoing: Parcels, incoming: Parcels) -> None:
    """From Python, for ranks that expect each other's messages."""
    requests = [comm.Irecv(buffer, rank, 0) for rank, buffer in incoming]
    mpi().Request.Waitall(requests + [comm.Isend(buffer, rank) for rank, buffer in outgoing])


def deliver(
    comm: Any, outgoing: Parcels, terms: Sequence[float]
) -> tuple[list[tuple[int, NDArray]], list[float]]:
    """Collective. Send 64-bit integers to ranks that don't expect them. Returns what came, by rank.

    This is the nonblocking consensus of Hoefler, Siebert and Lumsdaine (2010). Its barrier also
    sums the `terms` over the ranks, and those sums are returned too.
    """
    if comm.size == 1:
        return list(outgoing), list(terms)
    MPI, tag, arrived = mpi(), next(kept_with(comm, _tags)), {}
    sends = [comm.Issend(buffer, rank, tag) for rank, buffer in outgoing]
    local, sums = np.array([*terms, 0.0], float), np.empty(len(terms) + 1)
    status, barrier = MPI.Status(), None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            arrived[status.source] = buffer = np.empty(status.count // 8, np.int64)
            comm.Recv(buffer, status.source, tag)
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Iallreduce(local, sums)
    return sorted(arrived.items()), sums[:-1].tolist()


def _tags(comm: Any) -> Iterator[int]:
    """A rank may begin the next delivery while another still listens for this one."""
    return cycle((1, 2))
