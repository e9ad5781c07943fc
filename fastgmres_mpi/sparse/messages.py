"""Messages that the C code sends again and again, through MPI functions that it is handed."""

from collections.abc import Iterable, Iterator
from itertools import cycle
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..machine.comms import kept_with
from ..native import address, structs
from ..native.mpi import mpi, mpi_function

Parcels = Iterable[tuple[int, NDArray]]
"""Each is another rank, and the buffer for it."""


def swap(comm: Any, outgoing: Parcels, incoming: Parcels) -> None:
    """The same once, from Python."""
    requests = [comm.Irecv(buffer, rank, 0) for rank, buffer in incoming]
    mpi().Request.Waitall(requests + [comm.Isend(buffer, rank) for rank, buffer in outgoing])


def deliver(comm: Any, outgoing: Parcels) -> list[tuple[int, NDArray]]:
    """Collective. Send 64-bit integers to ranks that don't expect them. Returns what came, by rank.

    This is the nonblocking consensus of Hoefler, Siebert and Lumsdaine (2010).
    """
    if comm.size == 1:
        return list(outgoing)
    MPI, tag, arrived = mpi(), next(kept_with(comm, _tags)), {}
    sends = [comm.Issend(buffer, rank, tag) for rank, buffer in outgoing]
    status, barrier = MPI.Status(), None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            arrived[status.source] = buffer = np.empty(status.count // 8, np.int64)
            comm.Recv(buffer, status.source, tag)
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
    return sorted(arrived.items())


def _tags(comm: Any) -> Iterator[int]:
    """A rank may begin the next delivery while another still listens for this one."""
    return cycle((1, 2))


class Messages:
    def __init__(self, comm: Any, outgoing: Parcels, incoming: Parcels) -> None:
        MPI = mpi()
        self._requests = [comm.Recv_init(buffer, rank, 0) for rank, buffer in incoming]
        self._requests += [comm.Send_init(buffer, rank) for rank, buffer in outgoing]
        count, handle = len(self._requests), f"u{MPI._sizeof(MPI.Request)}"
        handles = np.array([MPI._handleof(r) for r in self._requests], np.uint64).astype(handle)
        self._arrays = handles, np.zeros(count * MPI._sizeof(MPI.Status), np.uint8)
        functions = mpi_function("MPI_Startall"), mpi_function("MPI_Waitall")
        self.struct = structs.Messages(count, *map(address, self._arrays), *functions)

    def free(self) -> None:
        while self._requests and not mpi().Is_finalized():
            self._requests.pop().Free()
