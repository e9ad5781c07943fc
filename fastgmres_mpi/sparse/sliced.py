"""Turns CSR rows into the single-precision slices of c/common.h: order, ILU(0), packing."""

import ctypes
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import RUN, address
from ..native.storage import round_up, zeros

# Irregular rows are sorted by length within windows this long, which keeps neighbours near.
_WINDOW = 1024
# Levels narrower than this, on average, would fill the slices mostly with padding.
_NARROW = 6
_WIDE = 12


@dataclass(frozen=True)
class CSR:
    """Sorted rows with 32-bit indices and double-precision values."""

    starts: NDArray
    columns: NDArray
    values: NDArray

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def single(self) -> np.dtype:
        return np.dtype(np.complex64 if np.iscomplexobj(self.values) else np.float32)

    def reference(self) -> Any:
        arrays = self.starts, self.columns, self.values
        return ctypes.byref(native.CSRStruct(len(self), *map(address, arrays)))


class Part(IntEnum):
    WHOLE = 0
    GHOSTS = 1
    BELOW = 2
    ABOVE = 3


class Layout:
    """Where each row lies in a packed vector. Places that hold no row are zero."""

    def __init__(self, place: NDArray, first: int) -> None:
        self.first = first
        """The sketch's name for place 0, a multiple of RUN."""
        self.chained = False
        """Whether a slice's rows are coupled to each other only next door."""
        self.serial = False
        """Whether triangular solves must go row by row."""
        self.place = place.astype(np.int32, copy=False)
        self.length = round_up(int(place.max(initial=0)) + 1, RUN)
        self.row_at = np.full(self.length, -1, np.int32)
        self.row_at[self.place] = np.arange(len(place), dtype=np.int32)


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


def factor_layout(P: CSR, first: int) -> Layout:
    """An order in which a triangular solve can take a whole slice at once.

    That is by wavefronts, except for wide stencils, whose diagonals those would break up.
    """
    if len(P.values) > _WIDE * len(P) and native.routine("is_chained")(P.reference()):
        layout = _natural(len(P), first)
        layout.chained = True
        return layout
    level, before = np.zeros((2, len(P)), np.int32)
    native.routine("levels")(P.reference(), address(level), address(before))
    if len(P) < _NARROW * (level.max(initial=0) + 1):
        layout = _natural(len(P), first)
        layout.serial = len(P) > 0
        return layout
    period = native.routine("period")(P.reference())
    if period:
        field = np.arange(len(P), dtype=np.int32) % period if period > 1 else None
        return _grouped(level, field, first)
    after = np.diff(P.starts) - before
    return _grouped(level, np.minimum(before, 255) * 256 + np.minimum(after, 255), first)


def _natural(rows: int, first: int) -> Layout:
    return Layout(np.arange(rows, dtype=np.int32) + np.int32(first % RUN), first - first % RUN)


def _permuted(place: NDArray, first: int) -> Layout:
    return Layout(place, 2**60 + first * RUN)  # clear of every other rank's places


def _stable_order(keys: NDArray) -> NDArray:
    """NumPy sorts 16-bit keys in linear time."""
    return np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")


def _grouped(group: NDArray, shape: NDArray | None, first: int) -> Layout:
    """By group, then by shape. Each group starts a new slice."""
    if shape is None:
        order = _stable_order(group)
    else:
        order = _stable_order(shape)
        order = order[_stable_order(group[order])]
    sizes = np.bincount(group)
    padding = -sizes % RUN
    place = np.empty(len(group), np.int32)
    place[order] = np.arange(len(group)) + np.repeat(np.cumsum(padding) - padding, sizes)
    return _permuted(place, first)


def ilu(P: CSR) -> tuple[CSR, NDArray] | None:
    """ILU(0) as unit triangles in P's pattern and reciprocal pivots; None at a zero pivot."""
    factors, pivots = np.empty_like(P.values), np.empty(len(P), P.values.dtype)
    diagonal, scratch = np.zeros((2, len(P)), np.int32)
    outputs = map(address, (factors, pivots, diagonal, scratch))
    if native.routine("ilu", P.single)(P.reference(), *outputs):
        return None
    return CSR(P.starts, P.columns, factors), pivots


class Sliced:
    """`part` of factor * diag(left) A diag(right)."""

    def __init__(
        self,
        A: CSR,
        part: Part,
        layout: Layout,
        factor: float = 1.0,
        left: NDArray | None = None,
        right: NDArray | None = None,
    ) -> None:
        self.rows = row_at = layout.row_at
        if part == Part.GHOSTS:  # only the rows that have any, by length
            lengths = np.diff(A.starts)
            border = np.flatnonzero(lengths)
            self.rows = border[_stable_order(lengths[border])]
            row_at = np.full(round_up(len(border), RUN), -1, np.int32)
            row_at[: len(border)] = self.rows
        room = 3 * len(A.values) + len(row_at)  # the worst case; the rest is never touched
        sizes = (room, np.int32), (room, A.single), (len(A.values), A.single)
        self._arrays = [zeros(size, dtype, room > 2**21) for size, dtype in sizes]
        if layout.chained and part in (Part.BELOW, Part.ABOVE):
            self._arrays.append(zeros(layout.length, A.single))
        self.struct = native.SlicedStruct(0, *map(address, self._arrays))
        where = len(row_at), address(row_at), address(layout.place)
        scales = factor, address(left), address(right)
        pack = native.routine("pack", A.single)
        if pack(A.reference(), part, *where, *scales, ctypes.byref(self.struct)):
            raise MemoryError("no room to pack the matrix")
