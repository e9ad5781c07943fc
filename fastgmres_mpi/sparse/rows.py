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
    """Each rank's first row, and then the number of rows."""
    first: int


def unit_scale(values: NDArray, reducer: Reducer) -> float:
    """Collective. A power of two that brings the values near one, into single precision's range."""
    sample = np.abs(values[:: len(values) // 4099 | 1]).max(initial=0)
    return math.ldexp(1, -math.frexp(max(reducer.gathered(float(sample))))[1])
