"""A distributed matrix in single precision, with its product."""

import ctypes
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address, structs
from .layout import Layout
from .rows import Rows
from .sliced import Part, Sliced


@dataclass(frozen=True)
class Exchange:
    """A halo exchange as the C code runs it. The inbox's type is that of the vectors."""

    send_rows: NDArray
    outbox: NDArray
    inbox: NDArray
    messages: structs.Messages = field(default_factory=structs.Messages)


class PackedMatrix:
    """Room for any matrix with A's pattern: for `part` of its own block, and all of the rest."""

    def __init__(
        self, A: Rows, layout: Layout, exchange: Exchange, part: Part = Part.WHOLE
    ) -> None:
        self.layout, self.dtype = layout, exchange.inbox.dtype
        self.own, self.ghost = Sliced(A.own, part, layout), Sliced(A.ghost, Part.GHOSTS, layout)
        send_from, border_at = layout.place[exchange.send_rows], layout.place[self.ghost.rows]
        far = np.zeros(len(border_at) + native.RUN, self.dtype)
        self._keep_alive = exchange, send_from, border_at, far
        self._struct = structs.Matrix(
            *(layout.length, self.own.struct, self.ghost.struct),
            *(len(border_at), address(border_at), address(far)),
            *(len(send_from), address(send_from)),
            *(address(exchange.outbox), address(exchange.inbox), exchange.messages),
        )
        self.pointer = ctypes.addressof(self._struct)

    def fill(
        self,
        A: Rows,
        factor: float = 1.0,
        left: NDArray | None = None,
        right: NDArray | None = None,
        ghost_right: NDArray | None = None,
    ) -> "PackedMatrix":
        """With factor * diag(left) A diag(right). `ghost_right` is `right` at the ghost columns."""
        self._struct.own = self.own.fill(A.own, factor, left, right).struct
        self._struct.ghost = self.ghost.fill(A.ghost, factor, left, ghost_right).struct
        self.nbytes = self.own.nbytes + self.ghost.nbytes
        return self

    def for_panels(self, exchange: Exchange) -> int:
        """Return a pointer to the same entries, for panels. It is valid until the next `fill`."""
        far = np.zeros((self._struct.borders + native.RUN) * native.PANEL, self.dtype)
        struct = structs.Matrix.from_buffer_copy(self._struct)
        struct.outbox, struct.inbox = address(exchange.outbox), address(exchange.inbox)
        struct.far, struct.halo = address(far), exchange.messages
        self._of_panels = struct, far
        return ctypes.addressof(struct)

    def multiply(self, x: NDArray, out: NDArray) -> None:
        """Collective. Both are rows of a `storage.block`, in the layout's order."""
        native.check(native.kernel("multiply", self.dtype)(self.pointer, address(x), address(out)))
