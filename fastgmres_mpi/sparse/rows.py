"""A rank's rows of a matrix, in double precision: what everything packed is made from."""

import ctypes
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..machine.reductions import Reducer
from ..native import address, structs


@dataclass(frozen=True)
class CSR:
    """Sorted rows with 32-bit indices and double-precision values."""

    starts: NDArray
    columns: NDArray
    values: NDArray

    @classmethod
    def of(cls, lengths: NDArray, columns: NDArray, values: NDArray) -> "CSR":
        starts = np.zeros(lengths.size + 1, np.int32)
        np.cumsum(lengths, out=starts[1:])
        return cls(starts, columns, values)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def single(self) -> np.dtype:
        return np.dtype(np.complex64 if np.iscomplexobj(self.values) else np.float32)

    def reference(self) -> Any:
        arrays = self.starts, self.columns, self.values
        return ctypes.byref(structs.CSR(len(self), *map(address, arrays)))

    def row_indices(self) -> NDArray:
        """Return the row of each entry."""
        return np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.starts))

    def transposed(self, columns: int) -> "CSR":
        starts, order = members(self.columns, columns)
        return CSR(starts, self.row_indices()[order], self.values[order])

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


def members(group: NDArray, count: int) -> tuple[NDArray, NDArray]:
    """List the items of each group, and return where each group starts, too. -1 is no group."""
    starts, items = np.zeros(count + 2, np.int32), np.empty(len(group), np.int32)
    native.routine("members")(len(items), address(group), count, address(starts), address(items))
    return starts[:-1], items


def unit_scale(values: NDArray, reducer: Reducer) -> float:
    """Collective. A power of two that brings the values near one, into single precision's range."""
    sample = np.abs(values[:: len(values) // 4099 | 1]).max(initial=0)
    return math.ldexp(1, -math.frexp(reducer.maxima(sample)[0])[1])
