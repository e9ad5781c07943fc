"""The inner operator in single precision: A, with Jacobi folded in or with ILU(0) beside it."""

import ctypes
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address
from ..native.sketch import Sketch
from ..native.storage import block, stride_of
from .sliced import Layout, Sliced


@dataclass(frozen=True)
class Exchange:
    """A halo exchange as the C code runs it: MPI_Startall and MPI_Waitall on these requests."""

    send_rows: NDArray
    outbox: NDArray
    inbox: NDArray
    messages: int
    requests: NDArray
    statuses: NDArray
    start_all: int
    wait_all: int


@dataclass(frozen=True)
class Factors:
    lower: Sliced
    upper: Sliced
    pivots: NDArray
    on_left: bool


class PackedOperator:
    """Applies `gain` times the preconditioned operator.

    A combination y of its basis vectors stands for the correction `weights` * (L D U)^-1 y.
    """

    def __init__(
        self,
        layout: Layout,
        own: Sliced,
        ghost: Sliced,
        exchange: Exchange,
        gain: float,
        factors: Factors | None = None,
        weights: float | NDArray = 1.0,
        equilibrated: bool = False,
    ) -> None:
        self.equilibrated = equilibrated
        self.layout, self.gain, self.dtype = layout, gain, exchange.inbox.dtype
        self._weights, self._factors = weights, factors
        self._work, self._pivots = block(2, layout.length, self.dtype)
        send_from = layout.place[exchange.send_rows]
        border_at = layout.place[ghost.rows]
        far = np.zeros(len(border_at) + native.RUN, self.dtype)
        self._drawn = np.zeros(layout.length // native.RUN, np.uint64)
        self._keep_alive = own, ghost, exchange, send_from, border_at, far
        self._struct = op = native.PackedStruct(layout.length, 0, own.struct, ghost.struct)
        op.work, op.pivots = address(self._work), address(self._pivots)
        op.borders, op.border_at, op.far = len(border_at), address(border_at), address(far)
        op.sends, op.send_from = len(send_from), address(send_from)
        op.outbox, op.inbox = address(exchange.outbox), address(exchange.inbox)
        op.requests, op.statuses = address(exchange.requests), address(exchange.statuses)
        op.messages = exchange.messages
        op.start_all, op.wait_all = exchange.start_all, exchange.wait_all
        if factors:
            op.side = 1 if factors.on_left else 2
            op.lower, op.upper = factors.lower.struct, factors.upper.struct
            self.narrow(factors.pivots, self._pivots)
        self._pointer = ctypes.addressof(op)

    def narrow(self, v: NDArray, out: NDArray) -> None:
        where = self.layout.length, address(self.layout.row_at)
        native.kernel("narrow_rows", self.dtype)(*where, address(v), address(out))
        self._work[:] = 0  # a triangular solve multiplies stale entries by zero

    def widen(self, y: NDArray, factor: float, out: NDArray) -> None:
        where = len(out), address(self.layout.place)
        native.kernel("widen_rows", self.dtype)(*where, address(y), factor, address(out))

    def solve_factors(self, y: NDArray) -> NDArray:
        self._work[:] = 0
        native.kernel("precondition", self.dtype)(self._pointer, address(y), address(self._work))
        return self._work

    def correction(self, y: NDArray, factor: float, z: NDArray) -> None:
        """z = factor M^-1 y, where M is the right preconditioner, if any."""
        if self._factors and not self._factors.on_left:
            y = self.solve_factors(y)
        if isinstance(self._weights, float):
            self.widen(y, factor * self._weights, z)
        else:
            self.widen(y, factor, z)
            z *= self._weights

    def steps(self, B: NDArray, k: int, c: NDArray, sketch: Sketch, sums: NDArray) -> None:
        """B[j+1] = c0 A B[j] + c1 B[j] + c2 B[j-1] from j = k, for each row of c.

        sums[i] += S B[k+i], for i up to len(c). A new sketch must begin at k = 0.
        """
        sketch.keep_draws_in(self._drawn)
        c = (c * np.array([1 / self.gain, 1, 1])).astype(self.dtype)
        vectors = address(B), stride_of(B), k, len(c), address(c)
        steps = native.kernel("steps", self.dtype)
        if steps(self._pointer, *vectors, sketch.pointer, address(sums)):
            raise RuntimeError("MPI failed in the halo exchange")
