"""Who needs which rows of a distributed vector, and who has them."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..native import PANEL, structs
from ..native.storage import block
from .matrix import Exchange
from .messages import Messages, Parcels, deliver, swap
from .rows import CSR


class _Split(NamedTuple):
    """A list that is cut into a part for each of some ranks."""

    ranks: list[int]
    starts: NDArray

    def parcels(self, values: NDArray) -> Parcels:
        bounds = pairwise(self.starts.tolist())
        return [(rank, values[a:b]) for rank, (a, b) in zip(self.ranks, bounds, strict=True)]

    def expanded(self, lengths: NDArray) -> "_Split":
        """Return the split of a list that has `lengths[i]` items in place of item i, in all."""
        width = math.prod(lengths.shape[1:])
        return _Split(self.ranks, np.append(0, np.cumsum(lengths))[self.starts * width])


class Routes:
    """To the owners of the sorted rows `ghosts`. Every method is collective.

    The communicator must carry no one else's messages. Values may have several columns.
    `needed` may be false if no rank has any ghosts.
    """

    def __init__(self, comm: Any, ghosts: NDArray, ranges: NDArray, needed: bool = True) -> None:
        self.comm, self.count = comm, len(ghosts)
        owners = np.searchsorted(ranges, ghosts, "right") - 1
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        self._owners = _Split(owners[starts].tolist(), np.append(starts, len(ghosts)))
        asked = deliver(comm, self.to_owners(ghosts - ranges[owners])) if needed else []
        rows = [np.empty(0, np.int64), *(rows for _, rows in asked)]
        self._users = _Split([rank for rank, _ in asked], np.cumsum([*map(len, rows)]))
        self.send_rows = np.concatenate(rows)
        """This rank's rows that others need, in the order of `to_users`."""

    @property
    def neighbours(self) -> list[int]:
        """The ranks that it sends to or receives from."""
        return sorted({*self._owners.ranks, *self._users.ranks})

    def to_users(self, sent: NDArray) -> Parcels:
        return self._users.parcels(sent)

    def to_owners(self, ghost_values: NDArray) -> Parcels:
        return self._owners.parcels(ghost_values)

    def ghost_values(self, local: NDArray) -> NDArray:
        values = np.empty((self.count, *local.shape[1:]), local.dtype)
        if self.count or len(self.send_rows):
            sent = np.ascontiguousarray(local[self.send_rows])
            swap(self.comm, self.to_users(sent), self.to_owners(values))
        return values

    def product(self, parts: Iterable[CSR], x: NDArray) -> NDArray:
        """Return A x from A's own and ghost parts. It is for set-ups, where few are taken."""
        own, ghost = parts
        return own.times(x) + ghost.times(self.ghost_values(x))

    def at_owners(self, ghost_values: NDArray) -> NDArray:
        """Return what arrives for each of `send_rows`."""
        arrived = np.empty((len(self.send_rows), *ghost_values.shape[1:]), ghost_values.dtype)
        if self.count or len(self.send_rows):
            sent = np.ascontiguousarray(ghost_values)
            swap(self.comm, self.to_owners(sent), self.to_users(arrived))
        return arrived

    def rows_to_owners(self, lengths: NDArray, *fields: NDArray) -> list[NDArray]:
        """Send so many entries for each ghost. Returns the same for each of `send_rows`."""
        arriving = self.at_owners(lengths)
        splits = self._owners.expanded(lengths), self._users.expanded(arriving)
        return [arriving, *self._send(*splits, fields)]

    def rows_to_users(self, starts: NDArray, *fields: NDArray) -> list[NDArray]:
        """Fetch the ghost rows of a matrix. Returns their lengths, and their entries' fields."""
        lengths = np.diff(starts)
        counts, arriving = lengths[self.send_rows], self.ghost_values(lengths)
        order = np.repeat(starts[self.send_rows] - np.cumsum(counts) + counts, counts)
        order += np.arange(len(order))
        splits = self._users.expanded(counts), self._owners.expanded(arriving)
        return [arriving, *self._send(*splits, [field[order] for field in fields])]

    def _send(self, sent: _Split, arriving: _Split, fields: Sequence[NDArray]) -> list[NDArray]:
        inboxes = [np.empty(arriving.starts[-1], field.dtype) for field in fields]
        outgoing = chain.from_iterable(map(sent.parcels, fields))
        swap(self.comm, outgoing, chain.from_iterable(map(arriving.parcels, inboxes)))
        return inboxes


class Halo(Routes):
    """The routes of a matrix's product, ready for the C code."""

    def __init__(
        self, comm: Any, ghosts: NDArray, ranges: NDArray, dtype: np.dtype, needed: bool = True
    ) -> None:
        super().__init__(comm, ghosts, ranges, needed)
        self._messages: list[Messages] = []
        self.exchange = self._exchange(1, dtype)

    @cached_property
    def of_panels(self) -> Exchange:
        return self._exchange(PANEL, self.exchange.inbox.dtype)

    @cached_property
    def reverse(self) -> structs.Messages:
        """From the inboxes to the outboxes, as the transposed product needs."""
        ends = self.to_owners(self.exchange.inbox), self.to_users(self.exchange.outbox)
        self._messages.append(Messages(self.comm, *ends))
        return self._messages[-1].struct

    def free(self) -> None:
        for messages in self._messages:
            messages.free()

    def _exchange(self, width: int, dtype: np.dtype) -> Exchange:
        inbox = block(1, self.count, dtype, width)[0]
        outbox = np.zeros(len(self.send_rows) * width, dtype)
        ends = self.to_users(outbox.reshape(-1, width)), self.to_owners(inbox.reshape(-1, width))
        self._messages.append(Messages(self.comm, *ends))
        return Exchange(self.send_rows, outbox, inbox, self._messages[-1].struct)
