"""A matrix's halo exchange: who sends which rows to whom."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..native.storage import block
from .matrix import Exchange
from .messages import Messages, Parcels, swap
from .rows import Rows


def _parcels(values: NDArray, counts: NDArray) -> Parcels:
    ends = np.cumsum(counts)
    return [(int(p), values[ends[p] - counts[p] : ends[p]]) for p in np.flatnonzero(counts)]


class Halo:
    """Made collectively, on a communicator that carries no one else's messages."""

    def __init__(self, comm: Any, rows: Rows, dtype: np.dtype) -> None:
        self._comm, self._count = comm, len(rows.ghosts)
        self._wanted = np.diff(np.searchsorted(rows.ghosts, rows.ranges)).astype(np.int64)
        self._owed = np.empty_like(self._wanted)
        comm.Alltoall(self._wanted, self._owed)
        asked = np.empty(self._owed.sum(), np.int64)
        swap(comm, _parcels(rows.ghosts, self._wanted), _parcels(asked, self._owed))
        self._send_rows = asked - rows.first

        inbox, outbox = block(1, self._count, dtype)[0], np.zeros(len(asked), dtype)
        self._messages = Messages(comm, *self._routes(outbox, inbox))
        self.exchange = Exchange(self._send_rows, outbox, inbox, self._messages.struct)

    def ghost_values(self, local: NDArray) -> NDArray:
        """Collective. `local` has an entry, or a row of them, for each of the rank's rows."""
        values = np.empty((self._count, *local.shape[1:]), local.dtype)
        swap(self._comm, *self._routes(local[self._send_rows], values))
        return values

    def free(self) -> None:
        self._messages.free()

    def _routes(self, outbox: NDArray, inbox: NDArray) -> tuple[Parcels, Parcels]:
        return _parcels(outbox, self._owed), _parcels(inbox, self._wanted)
