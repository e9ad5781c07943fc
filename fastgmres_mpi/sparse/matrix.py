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
    """factor * diag(left) A diag(right), where `ghost_right` is `right` for the ghost columns."""

    def __init__(
        self,
        A: Rows,
        layout: Layout,
        exchange: Exchange,
        factor: float = 1.0,
        left: NDArray | None = None,
        right: NDArray | None = None,
        ghost_right: NDArray | None = None,
    ) -> None:
        self.layout, self.dtype = layout, exchange.inbox.dtype
        own = Sliced(A.own, Part.WHOLE, layout, factor, left, right)
        ghost = Sliced(A.ghost, Part.GHOSTS, layout, factor, left, ghost_right)
        self.nbytes = own.nbytes + ghost.nbytes
        send_from, border_at = layout.place[exchange.send_rows], layout.place[ghost.rows]
        far = np.zeros(len(border_at) + native.RUN, self.dtype)
        self._keep_alive = own, ghost, exchange, send_from, border_at, far
        self._struct = structs.Matrix(
            *(layout.length, own.struct, ghost.struct),
            *(len(border_at), address(border_at), address(far)),
            *(len(send_from), address(send_from)),
            *(address(exchange.outbox), address(exchange.inbox), exchange.messages),
        )
        self.pointer = ctypes.addressof(self._struct)

    def multiply(self, x: NDArray, out: NDArray) -> None:
        """Collective. Both are rows of a `storage.block`, in the layout's order."""
        native.check(native.kernel("multiply", self.dtype)(self.pointer, address(x), address(out)))
