"""Who needs which rows of a distributed vector, and who has them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..native.storage import block
from .matrix import Exchange
from .messages import Messages, Parcels, swap


def _parcels(values: NDArray, counts: NDArray) -> Parcels:
    ends = np.cumsum(counts)
    return [(int(p), values[ends[p] - counts[p] : ends[p]]) for p in np.flatnonzero(counts)]


class Routes:
    """To the owners of the sorted rows `ghosts`. Every method is collective.

    The communicator must carry no one else's messages. Values may have several columns.
    """

    def __init__(self, comm: Any, ghosts: NDArray, ranges: NDArray) -> None:
        self.comm, self.count = comm, len(ghosts)
        self._wanted = np.diff(np.searchsorted(ghosts, ranges)).astype(np.int64)
        self._owed = np.empty_like(self._wanted)
        comm.Alltoall(self._wanted, self._owed)
        self.send_rows = self._to_owners(ghosts) - ranges[comm.rank]
        """This rank's rows that others need, in the order of `to_users`."""

    def to_users(self, sent: NDArray) -> Parcels:
        return _parcels(sent, self._owed)

    def to_owners(self, ghost_values: NDArray) -> Parcels:
        return _parcels(ghost_values, self._wanted)

    def ghost_values(self, local: NDArray) -> NDArray:
        values = np.empty((self.count, *local.shape[1:]), local.dtype)
        swap(self.comm, self.to_users(local[self.send_rows]), self.to_owners(values))
        return values

    def add_to_owners(self, ghost_values: NDArray, local: NDArray) -> None:
        np.add.at(local, self.send_rows, self._to_owners(ghost_values))

    def entries_to_owners(self, ghosts: NDArray, *fields: NDArray) -> list[NDArray]:
        """Send any number of entries for each ghost. Returns the rows and fields that arrive."""
        order = np.argsort(ghosts, kind="stable")
        counts = np.bincount(ghosts, minlength=self.count)
        arriving = self._to_owners(counts)
        layout = self.to_owners(counts), self.to_users(arriving)
        return [np.repeat(self.send_rows, arriving), *self._send(*layout, order, fields)]

    def entries_to_users(self, starts: NDArray, *fields: NDArray) -> list[NDArray]:
        """Fetch the entries of the ghost rows of a matrix. Returns their ghosts and fields."""
        lengths = np.diff(starts)
        counts, arriving = lengths[self.send_rows], self.ghost_values(lengths)
        order = np.repeat(starts[self.send_rows] - np.cumsum(counts) + counts, counts)
        order += np.arange(len(order))
        layout = self.to_users(counts), self.to_owners(arriving)
        return [np.repeat(np.arange(self.count), arriving), *self._send(*layout, order, fields)]

    def _send(
        self, sent: Parcels, arriving: Parcels, order: NDArray, fields: tuple[NDArray, ...]
    ) -> list[NDArray]:
        """The parcels hold numbers of entries. All fields of an entry travel together."""
        records, parcels = np.rec.fromarrays([field[order] for field in fields]), []
        inbox = np.empty(sum(counts.sum() for _, counts in arriving), records.dtype)
        for box, layout in ((records, sent), (inbox, arriving)):
            ends = np.cumsum([counts.sum() for _, counts in layout], dtype=int) * box.itemsize
            pieces = np.split(np.asarray(box).view(np.uint8), ends)
            parcels.append(
                [(rank, piece) for (rank, _), piece in zip(layout, pieces, strict=False)]
            )
        swap(self.comm, *parcels)
        return [inbox[name].copy() for name in inbox.dtype.names or ()]

    def _to_owners(self, ghost_values: NDArray) -> NDArray:
        arrived = np.empty((self._owed.sum(), *ghost_values.shape[1:]), ghost_values.dtype)
        swap(self.comm, self.to_owners(ghost_values), self.to_users(arrived))
        return arrived


class Halo(Routes):
    """The routes of a matrix's product, ready for the C code."""

    def __init__(self, comm: Any, ghosts: NDArray, ranges: NDArray, dtype: np.dtype) -> None:
        super().__init__(comm, ghosts, ranges)
        inbox, outbox = block(1, self.count, dtype)[0], np.zeros(len(self.send_rows), dtype)
        self._messages = Messages(comm, self.to_users(outbox), self.to_owners(inbox))
        self.exchange = Exchange(self.send_rows, outbox, inbox, self._messages.struct)

    def free(self) -> None:
        self._messages.free()
