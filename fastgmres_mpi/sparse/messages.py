"""Messages that the C code sends again and again, through MPI functions that it is handed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..native import address, structs
from ..native.mpi import mpi, mpi_function

Parcels = Iterable[tuple[int, NDArray]]
"""Each is another rank, and the buffer for it."""


def swap(comm: Any, outgoing: Parcels, incoming: Parcels) -> None:
    """The same once, from Python."""
    requests = [comm.Irecv(buffer, rank) for rank, buffer in incoming]
    mpi().Request.Waitall(requests + [comm.Isend(buffer, rank) for rank, buffer in outgoing])


class Messages:
    def __init__(self, comm: Any, outgoing: Parcels, incoming: Parcels) -> None:
        MPI = mpi()
        self._requests = [comm.Recv_init(buffer, rank) for rank, buffer in incoming]
        self._requests += [comm.Send_init(buffer, rank) for rank, buffer in outgoing]
        count, handle = len(self._requests), f"u{MPI._sizeof(MPI.Request)}"
        handles = np.array([MPI._handleof(r) for r in self._requests], np.uint64).astype(handle)
        self._arrays = handles, np.zeros(count * MPI._sizeof(MPI.Status), np.uint8)
        functions = mpi_function("MPI_Startall"), mpi_function("MPI_Waitall")
        self.struct = structs.Messages(count, *map(address, self._arrays), *functions)

    def free(self) -> None:
        while self._requests and not mpi().Is_finalized():
            self._requests.pop().Free()
