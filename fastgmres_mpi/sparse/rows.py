"""A rank's rows of a matrix, in double precision: what everything packed is made from."""

import ctypes
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..machine.reductions import Reducer
from ..native import address, structs

SAMPLES, _LONGEST_ROW = 251, 1000
_REAL, _COMPLEX = np.dtype(np.float32), np.dtype(np.complex64)
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class CSR:
    """Sorted rows with 32-bit indices and double-precision values."""

    starts: NDArray
    columns: NDArray
    values: NDArray

    @classmethod
    def of(cls, lengths: NDArray, columns: NDArray, values: NDArray) -> "CSR":
        return cls(offsets_of(lengths, np.int32), columns, values)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def single(self) -> np.dtype:
        return _COMPLEX if self.values.dtype.kind == "c" else _REAL

    def reference(self) -> Any:
        """Return a pointer to it as a C struct."""
        return ctypes.byref(self.struct)

    @cached_property
    def struct(self) -> structs.CSR:
        starts = self.starts
        return structs.CSR(len(starts) - 1, *map(address, (starts, self.columns, self.values)))

    def trimmed(self) -> "CSR":
        """Return it without the room beyond its last entry."""
        end = self.starts.item(-1)
        return CSR(self.starts, self.columns[:end], self.values[:end])

    def is_sorted(self) -> bool:
        """Return whether the columns rise within each row, as all else here assumes."""
        rises = np.ones(len(self.columns) + 1, bool)
        np.greater(self.columns[1:], self.columns[:-1], out=rises[1:-1])
        rises[self.starts] = True
        return bool(rises.all())

    def row_indices(self) -> NDArray:
        """Return the row of each entry."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.starts))

    def entries_of(self, rows: NDArray, most: int | None = None) -> tuple[NDArray, NDArray]:
        """List these rows' entries: which of the rows each is in, and where it is stored."""
        lengths = np.clip(self.starts[rows + 1] - self.starts[rows], 0, most)
        which = np.repeat(np.arange(len(rows)), lengths)
        skips = self.starts[rows] - np.cumsum(lengths) + lengths
        return which, np.arange(len(which)) + skips[which]

    def at(self, rows: NDArray, columns: NDArray) -> NDArray:
        """Return the entries at these places, each by bisection. One that is not stored is zero."""
        low, end = self.starts[rows].astype(np.int64), self.starts[rows + 1]
        length = end - low
        for _ in range(int(length.max(initial=0)).bit_length()):
            half = (length + 1) // 2
            low += half * (self.columns.take(low + half - 1, mode="clip") < columns)
            length //= 2
        is_stored = (low < end) & (self.columns.take(low, mode="clip") == columns)
        return self.values.take(low, mode="clip") * is_stored

    def of_rows(self, rows: NDArray) -> "CSR":
        which, at = self.entries_of(rows)
        return CSR.of(np.bincount(which, minlength=len(rows)), self.columns[at], self.values[at])

    def times(self, x: NDArray) -> NDArray:
        import scipy.sparse as sp  # slow to load, and most programs never come here

        return sp.csr_matrix((self.values, self.columns, self.starts), (len(self), len(x))) @ x

    def within(self, of_rows: NDArray, of_columns: NDArray) -> "CSR":
        """Return the entries whose row and column have the same 32-bit label."""
        starts, room = np.zeros(len(self) + 1, np.int32), len(self.values)
        columns, values = np.empty(room, np.int32), np.empty(room, self.values.dtype)
        arrays = map(address, (of_rows, of_columns, starts, columns, values))
        native.routine("within_labels", self.single)(self.reference(), *arrays)
        return CSR(starts, columns, values).trimmed()

    def transposed(self, columns: int) -> "CSR":
        starts = np.zeros(columns + 2, np.int32)
        rows, values = np.empty_like(self.columns), np.empty_like(self.values)
        arrays = map(address, (starts, rows, values))
        native.routine("transpose", self.single)(self.reference(), columns, *arrays)
        return CSR(starts[:-1], rows, values)

    def diagonal(self) -> NDArray:
        out = np.empty(len(self), self.values.dtype)
        native.routine("diagonal", self.single)(self.reference(), address(out))
        return out


@dataclass(frozen=True)
class Rows:
    own: CSR
    """The diagonal block."""
    ghost: CSR
    """The rest, whose column j is global column `ghosts[j]`."""
    ghosts: NDArray
    ranges: NDArray
    """Rank p's rows have indices from `ranges[p]` on. A coarse level leaves gaps between them."""
    first: int

    @classmethod
    def local(cls, own: CSR, like: "Rows") -> "Rows":
        """Return those of a matrix that has no entries between ranks."""
        nothing = CSR(np.zeros(len(own) + 1, np.int32), own.columns[:0], own.values[:0])
        return cls(own, nothing, like.ghosts[:0], like.ranges, like.first)

    def sizes_off_diagonal(self) -> "Rows":
        """Return |A - diag(A)|."""
        own, ghost = (CSR(A.starts, A.columns, np.abs(A.values)) for A in (self.own, self.ghost))
        own.values[own.columns == own.row_indices()] = 0
        return Rows(own, ghost, self.ghosts, self.ranges, self.first)

    def coupled(self) -> NDArray:
        """Return a mask of the rows that have a nonzero off the diagonal."""
        mask = np.zeros(len(self.own), bool)
        for A in (self.own, self.ghost):
            native.routine("mark_coupled", A.single)(A.reference(), A is self.own, address(mask))
        return mask

    def whole(self, first_column: int) -> Any:
        """Return them as one SciPy matrix with global columns, and without stored zeros."""
        import scipy.sparse as sp  # slow to load, and most programs never come here

        shape = len(self.own), int(self.ranges[-1])
        columns = self.own.columns + np.int64(first_column), self.ghosts[self.ghost.columns]
        own, ghost = (
            sp.csr_matrix((A.values, j, A.starts), shape)
            for A, j in zip((self.own, self.ghost), columns, strict=True)
        )
        return own + ghost

    def sample(self, among: NDArray | None = None) -> "Sample":
        """Return the entries of a few hundred rows. Very long rows are cut short."""
        n = len(self.own) if among is None else len(among)
        rows = spread(n, SAMPLES)
        rows, parts = rows if among is None else among[rows], []
        for A, skip in ((self.own, 0), (self.ghost, len(self.own))):
            which, at = A.entries_of(rows, _LONGEST_ROW)
            parts.append((which, A.columns[at] + np.int64(skip), A.values[at]))
        return Sample(rows, *map(np.concatenate, zip(*parts, strict=True)))


class Sample(NamedTuple):
    rows: NDArray
    which: NDArray
    """For each entry, its place in `rows`."""
    columns: NDArray
    """The ghost columns are counted on from the own ones."""
    values: NDArray


def offsets_of(lengths: NDArray, dtype: type = np.int64) -> NDArray:
    """Return where each of some runs starts, and where the last one ends."""
    offsets: NDArray = np.zeros(lengths.size + 1, dtype)
    lengths.cumsum(out=offsets[1:])
    return offsets


@lru_cache(maxsize=16)
def spread(n: int, count: int) -> NDArray:
    """Return up to so many of n rows, in order. They fall in step with no block and no grid."""
    if n <= count:
        return np.arange(n)
    steps = np.arange(count)
    return (steps * n + steps * steps * _GOLDEN % 1 * (n - count)).astype(np.int64) // count


def members(group: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """List the items of each group, and return where each group starts, too. -1 is no group."""
    starts, items = np.zeros(count + 2, np.int32), np.empty(len(group), np.int32)
    native.routine("members")(len(items), address(group), count, address(starts), address(items))
    return starts[:-1], items


def unit_scale(values: NDArray, reducer: Reducer) -> float:
    """Collective. A power of two that brings the values near one, into single precision's range."""
    sample = np.abs(values[:: len(values) // 4099 | 1]).max(initial=0)
    return math.ldexp(1, -math.frexp(reducer.maxima(sample)[0])[1])


def filled(routine: str, A: CSR, rows: int, room: int, *arguments: object) -> CSR:
    """Call a routine with more and more room for its result."""
    starts, fill = np.zeros(rows + 1, np.int32), native.routine(routine, A.single)
    while (room := room + 1) < 2**31:
        columns, values = np.empty(room, np.int32), np.empty(room, A.values.dtype)
        status = fill(A.reference(), *arguments, room, *map(address, (starts, columns, values)))
        if not status:
            return CSR(starts, columns, values).trimmed()
        room = 2 * room if status > 0 else 2**31
    raise MemoryError("no room for a sparse product")
