"""Orders in which rows lie in packed vectors."""

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import RUN, address
from ..native.storage import round_up
from .rows import CSR

# Irregular rows are sorted by length within windows this long, which keeps neighbours near.
_WINDOW = 1024
# Levels narrower than this, on average, would fill the slices mostly with padding.
_NARROW = 6
_WIDE = 12
# Rows of more entries than this share most columns with their neighbours, which wavefronts would
# part from them: ILU(1) of `elastic3d` is solved in 0.6 of the time in its own order.
_LONG = 50


class Layout:
    """Where each row lies in a packed vector. Places that hold no row are zero."""

    def __init__(self, place: NDArray, first: int, in_order: bool = False, least: int = 0) -> None:
        self.first = first
        """The sketch's name for place 0, a multiple of RUN."""
        self.chained = False
        """Whether a slice's rows are coupled to each other only next door."""
        self.serial = False
        """Whether triangular solves must go row by row."""
        self.place = place.astype(np.int32, copy=False)
        self.length = max(round_up(int(place.max(initial=0)) + 1, RUN), least)
        self.row_at = np.full(self.length, -1, np.int32)
        start = int(place[0]) if len(place) else 0
        self._where = slice(start, start + len(place)) if in_order else self.place
        self.put(np.arange(len(place), dtype=np.int32), self.row_at)

    def of_rows(self, rows: NDArray, first: int) -> "Layout":
        """The same vectors, for only these of its rows, which begin at global row `first`."""
        return _permuted(self.place[rows], first, self.length)

    def put(self, values: NDArray, out: NDArray) -> None:
        """Anything that each row has, to its place."""
        out[self._where] = values

    def narrow(self, v: NDArray, out: NDArray) -> None:
        """From the rank's rows to their places."""
        where = self.length, address(self.row_at)
        native.kernel("narrow_rows", out.dtype)(*where, address(v), address(out))

    def widen(self, y: NDArray, factor: float, out: NDArray) -> None:
        """And back, times `factor`."""
        where = len(out), address(self.place)
        native.kernel("widen_rows", y.dtype)(*where, address(y), factor, address(out))


def product_layout(A: CSR, first: int) -> Layout:
    """Rows of like shape side by side. A plain stencil keeps the global order and its runs."""
    period = native.routine("period")(A.reference())
    rows = np.arange(len(A), dtype=np.int32)
    if period == 1:
        return _natural(len(A), first)
    if period:
        stride = round_up(len(A) // period + 1, RUN)
        return _permuted(rows % period * stride + rows // period, first)
    return _grouped(rows // _WINDOW, np.minimum(np.diff(A.starts), 2**16 - 1), first)


def factor_layout(P: CSR, first: int, wide: int = _WIDE) -> Layout:
    """An order in which a triangular solve can take a whole slice at once.

    That is by wavefronts, except for stencils of over `wide` entries a row, whose diagonals those
    would break up, and for long rows.
    """
    if len(P.values) > wide * len(P) and native.routine("is_chained")(P.reference()):
        layout = _natural(len(P), first)
        layout.chained = True
        return layout
    level, shape = np.zeros((2, len(P)), np.int32)
    count = native.routine("levels")(P.reference(), address(level), address(shape))
    narrow = len(P) < _NARROW * max(count, 1)
    if narrow or len(P.values) > _LONG * len(P):
        layout = _natural(len(P), first)
        layout.serial = bool(narrow and len(P))
        return layout
    period = native.routine("period")(P.reference())
    return _grouped(level, np.arange(len(P), dtype=np.int32) % period if period else shape, first)


def _natural(rows: int, first: int) -> Layout:
    return Layout(
        np.arange(rows, dtype=np.int32) + np.int32(first % RUN), first - first % RUN, True
    )


def _permuted(place: NDArray, first: int, least: int = 0) -> Layout:
    return Layout(place, 2**60 + first * RUN, least=least)  # clear of every other rank's places


def _grouped(group: NDArray, shape: NDArray, first: int) -> Layout:
    """By group, then by shape. Each group starts a new slice."""
    place = np.empty(len(group), np.int32)
    native.counted(native.routine("place_groups")(len(place), *map(address, (group, shape, place))))
    return _permuted(place, first)
