"""The packed operator's halo exchange: who sends which rows to whom."""

import ctypes

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..native.storage import block
from .packed import Exchange

_mpi = ctypes.CDLL(MPI.__file__)


def _function(name: str) -> int:
    """As a profiling library would intercept it, if one is loaded."""
    function = getattr(ctypes.CDLL(None), name, None) or getattr(_mpi, name)
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _pieces(counts: NDArray) -> list[tuple[int, slice]]:
    ends = np.cumsum(counts)
    return [(int(p), slice(ends[p] - counts[p], ends[p])) for p in np.flatnonzero(counts)]


class Halo:
    """Made and freed collectively. `ghosts` is sorted, and `ranges` bounds each rank's rows."""

    def __init__(self, comm: MPI.Comm, ghosts: NDArray, ranges: NDArray, dtype: np.dtype) -> None:
        self._comm = comm.Dup()
        wanted = np.diff(np.searchsorted(ghosts, ranges)).astype(np.int64)
        owed = np.empty_like(wanted)
        self._comm.Alltoall(wanted, owed)
        self._incoming, self._outgoing = _pieces(wanted), _pieces(owed)
        self._ghosts = len(ghosts)

        asked = np.empty(owed.sum(), np.int64)
        self._swap(ghosts, self._incoming, asked, self._outgoing)
        self._send_rows = asked - ranges[comm.rank]

        inbox, outbox = block(1, len(ghosts), dtype)[0], np.zeros(len(asked), dtype)
        self._requests = [self._comm.Recv_init(inbox[at], p) for p, at in self._incoming]
        self._requests += [self._comm.Send_init(outbox[at], p) for p, at in self._outgoing]
        count, handle = len(self._requests), f"u{MPI._sizeof(MPI.Request)}"
        handles = np.array([MPI._handleof(r) for r in self._requests], np.uint64).astype(handle)
        statuses = np.zeros(count * MPI._sizeof(MPI.Status), np.uint8)
        functions = _function("MPI_Startall"), _function("MPI_Waitall")
        self.exchange = Exchange(
            self._send_rows, outbox, inbox, count, handles, statuses, *functions
        )

    def ghost_values(self, local: NDArray) -> NDArray:
        values = np.empty(self._ghosts, local.dtype)
        self._swap(local[self._send_rows], self._outgoing, values, self._incoming)
        return values

    def free(self) -> None:
        if not MPI.Is_finalized():
            for request in self._requests:
                request.Free()
            self._comm.Free()

    def _swap(
        self,
        send: NDArray,
        to: list[tuple[int, slice]],
        receive: NDArray,
        sources: list[tuple[int, slice]],
    ) -> None:
        requests = [self._comm.Irecv(receive[at], p) for p, at in sources]
        MPI.Request.Waitall(requests + [self._comm.Isend(send[at], p) for p, at in to])
