"""Who needs which rows of a distributed vector, and who has them."""

import ctypes
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import PANEL, address, structs
from ..native.mpi import datatype, request_bytes, transport
from ..native.storage import block
from .matrix import Exchange
from .messages import Parcels, deliver, swap
from .rows import CSR, offsets_of

_NO_ROWS = np.empty(0, np.int64)


class _Split(NamedTuple):
    """A list that is cut into a part for each of some ranks."""

    ranks: list[int]
    starts: list[int]

    def parcels(self, values: NDArray, width: int = 1, offsets: NDArray | None = None) -> Parcels:
        """The arguments are those of `Routes.messages`."""
        starts = [width * start for start in self.starts]
        bounds = pairwise(starts if offsets is None else offsets[starts].tolist())
        flat = values.reshape(-1)
        return [(rank, flat[a:b]) for rank, (a, b) in zip(self.ranks, bounds, strict=True)]


class Routes:
    """To the owners of the sorted rows `ghosts`. Every method is collective.

    The communicator must carry no one else's messages. Values may have several columns.
    `needed` may be false if no rank has any ghosts.
    """

    def __init__(
        self,
        comm: Any,
        ghosts: NDArray,
        ranges: NDArray,
        needed: bool = True,
        terms: Sequence[float] = (),
    ) -> None:
        self.comm, self.count = comm, len(ghosts)
        self._owners, local = _by_owner(ghosts, ranges)
        asked, sums = deliver(comm, self._owners.parcels(local), terms) if needed else ([], [])
        self.totals = sums
        """The sums of the `terms` over the ranks, which cost no collective of their own."""
        rows = [rows for _, rows in asked]
        self._users = _Split([rank for rank, _ in asked], [0, *accumulate(map(len, rows))])
        self.send_rows = np.concatenate(rows) if rows else _NO_ROWS
        """This rank's rows that others need, in the order in which they are sent."""
        self._is_idle = not (self.count or rows)

    @property
    def neighbours(self) -> list[int]:
        """The ranks that it sends to or receives from."""
        return sorted({*self._owners.ranks, *self._users.ranks})

    def ghost_values(self, local: NDArray) -> NDArray:
        values = np.empty((self.count, *local.shape[1:]), local.dtype)
        if not self._is_idle:
            self._send(True, local[self.send_rows], values, math.prod(local.shape[1:]))
        return values

    def product(self, parts: Iterable[CSR], x: NDArray) -> NDArray:
        """Return A x from A's own and ghost parts. It is for set-ups, where few are taken."""
        own, ghost = parts
        return own.times(x) + ghost.times(self.ghost_values(x))

    def at_owners(self, ghost_values: NDArray) -> NDArray:
        """Return what arrives for each of `send_rows`."""
        shape = ghost_values.shape[1:]
        arrived = np.empty((len(self.send_rows), *shape), ghost_values.dtype)
        if not self._is_idle:
            self._send(False, ghost_values, arrived, math.prod(shape))
        return arrived

    def rows_to_owners(self, lengths: NDArray, *fields: NDArray) -> list[NDArray]:
        """Send so many entries for each ghost. Returns the same for each of `send_rows`."""
        arriving = self.at_owners(lengths)
        return [arriving, *self._send_rows(False, lengths, arriving, fields)]

    def rows_to_users(self, starts: NDArray, *fields: NDArray) -> list[NDArray]:
        """Fetch the ghost rows of a matrix. Returns their lengths, and their entries' fields."""
        firsts = starts[self.send_rows]
        counts = starts[self.send_rows + 1] - firsts
        arriving = np.empty(self.count, counts.dtype)
        if not self._is_idle:
            self._send(True, counts, arriving, 1)
        order = (firsts - offsets_of(counts)[:-1]).repeat(counts)
        order += np.arange(len(order))
        sent = [field[order] for field in fields]
        return [arriving, *self._send_rows(True, counts, arriving, sent)]

    def messages(
        self,
        to_users: bool,
        outbox: NDArray,
        inbox: NDArray,
        width: int = 1,
        offsets: tuple[NDArray | None, NDArray | None] = (None, None),
    ) -> structs.Messages:
        """Return one exchange for the C code. It is valid as long as this and its arrays live.

        Each row has `width` entries. With `offsets` into the two boxes, it has so many runs.
        """
        if self._is_idle:
            return structs.Messages()
        boxes = map(address, (outbox, inbox, *offsets))
        kind = datatype(inbox.itemsize), inbox.itemsize
        return structs.Messages(ctypes.addressof(self._struct), to_users, *boxes, width, *kind)

    @cached_property
    def _struct(self) -> structs.Routes:
        owners, users = self._owners, self._users
        lists = np.array([*owners.ranks, *owners.starts, *users.ranks, *users.starts], np.int64)
        scratch = np.empty((len(owners.ranks) + len(users.ranks)) * request_bytes(), np.uint8)
        self._arrays = lists, scratch
        counts = len(owners.ranks), len(users.ranks)
        return structs.Routes(transport(self.comm), *counts, *map(address, self._arrays))

    def _send_rows(
        self, to_users: bool, lengths: NDArray, arriving: NDArray, fields: Sequence[NDArray]
    ) -> list[NDArray]:
        offsets = offsets_of(lengths), offsets_of(arriving)
        inboxes = [np.empty(offsets[1][-1], field.dtype) for field in fields]
        for field, inbox in () if self._is_idle else zip(fields, inboxes, strict=True):
            self._send(to_users, field, inbox, math.prod(lengths.shape[1:]), offsets)
        return inboxes

    def _send(
        self,
        to_users: bool,
        sent: NDArray,
        inbox: NDArray,
        width: int,
        offsets: tuple[NDArray | None, NDArray | None] = (None, None),
    ) -> None:
        outbox = np.ascontiguousarray(sent)
        if native.compiled:
            messages = self.messages(to_users, outbox, inbox, width, offsets)
            native.check(native.routine("exchange")(ctypes.byref(messages)))
            return
        out, into = (self._users, self._owners) if to_users else (self._owners, self._users)
        parcels = out.parcels(outbox, width, offsets[0]), into.parcels(inbox, width, offsets[1])
        swap(self.comm, *parcels)


class Halo(Routes):
    """The routes of a matrix's product, with boxes for the C code."""

    def __init__(
        self,
        comm: Any,
        ghosts: NDArray,
        ranges: NDArray,
        dtype: np.dtype,
        terms: Sequence[float] = (),
    ) -> None:
        super().__init__(comm, ghosts, ranges, terms=terms)
        self.exchange = self._exchange(1, dtype)

    @cached_property
    def of_panels(self) -> Exchange:
        return self._exchange(PANEL, self.exchange.inbox.dtype)

    @property
    def reverse(self) -> structs.Messages:
        """From the inboxes to the outboxes, as the transposed product needs."""
        return self.messages(False, self.exchange.inbox, self.exchange.outbox)

    def _exchange(self, width: int, dtype: np.dtype) -> Exchange:
        inbox = block(1, self.count, dtype, width)[0]
        outbox = np.zeros(len(self.send_rows) * width, dtype)
        return Exchange(self.send_rows, outbox, inbox, self.messages(True, outbox, inbox, width))


def _by_owner(ghosts: NDArray, ranges: NDArray) -> tuple[_Split, NDArray]:
    """Also return each one's place among its owner's rows."""
    if not len(ghosts):
        return _Split([], [0]), _NO_ROWS
    owners = ranges.searchsorted(ghosts, "right") - 1
    starts = [0, *((owners[1:] != owners[:-1]).nonzero()[0] + 1).tolist()]
    local = (ghosts - ranges[owners]).astype(np.int64, copy=False)
    return _Split(owners[starts].tolist(), [*starts, len(ghosts)]), local
