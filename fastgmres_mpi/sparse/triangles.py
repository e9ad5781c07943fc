"""Triangular factors of a rank's block in single precision, with their solve."""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address, structs
from ..native.storage import block
from .factors import Factors
from .halo import Halo
from .layout import Layout
from .rows import CSR
from .sliced import Part, Sliced


class Solve:
    """M^-1 on packed vectors: a C function, and the struct that is its context."""

    _function: str
    struct: Any

    def map(self, dtype: np.dtype) -> structs.Map:
        """For vectors of this type. It is valid as long as this object lives."""
        solve = native.kernel(self._function, dtype)
        return structs.Map(native.pointer_to(solve), ctypes.addressof(self.struct))

    def solve(self, y: NDArray, out: NDArray) -> None:
        """Both are rows of a `storage.block`, in the layout's order."""
        out[:] = 0  # the solve multiplies stale entries by zero
        solve = native.kernel(self._function, y.dtype)
        native.check(solve(ctypes.addressof(self.struct), address(y), address(out)))


class Triangles(Solve):
    """Room for any factors of this pattern. The layout is its `factor_layout`."""

    _function = "solve_triangles"

    def __init__(self, pattern: CSR, layout: Layout) -> None:
        self._parts = [Sliced(pattern, part, layout) for part in (Part.BELOW, Part.ABOVE)]
        self._layout, self._pivots = layout, block(1, layout.length, pattern.single)[0]
        self.struct = structs.Triangles(pivots=address(self._pivots))

    def fill(self, factors: Factors, scale: float = 1.0) -> "Triangles":
        """With `scale` times L D U."""
        lower, upper = (part.fill(factors.triangles) for part in self._parts)
        self.struct.lower, self.struct.upper = lower.struct, upper.struct
        self._layout.narrow(factors.pivots / scale, self._pivots)
        return self


class Ways(NamedTuple):
    """Which of the overlap's rows travel between ranks."""

    gathers: bool
    """Those of the right side."""
    adds: bool
    """Those of the solution, which are added to their owners'."""


class Overlap(Solve):
    """Additive Schwarz: the triangles have the rows of `halo` too, at the places `ghost_at`."""

    _function = "solve_overlap"

    def __init__(
        self, triangles: Triangles, halo: Halo, own: Layout, ghost_at: NDArray, ways: Ways
    ) -> None:
        boxes = halo.exchange.outbox, halo.exchange.inbox
        places = own.place[halo.send_rows], ghost_at
        self._held = triangles, halo, places
        self.struct = structs.Overlap(
            *(ctypes.addressof(triangles.struct), *map(len, places), *map(address, places + boxes)),
            *(halo.exchange.messages, halo.reverse, *ways),
        )


class Scaled(Solve):
    """A solve, and a product with the inverses of the diagonal blocks before it or `after` it."""

    _function = "solve_scaled"

    def __init__(self, solve: Solve, inverses: Sliced, after: bool, work: NDArray) -> None:
        self._held = solve, inverses, work
        self.struct = structs.Scaled(
            solve.map(work.dtype), inverses.struct, after, len(work), address(work)
        )
