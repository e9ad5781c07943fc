"""Arrays whose pages are touched only as they are used."""

import mmap
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import RUN

_LARGE = 2**17


def round_up(n: int, unit: int) -> int:
    return -(-n // unit) * unit


def zeros(count: int, dtype: DTypeLike, huge_pages: bool = True) -> NDArray:
    """Aligned to a cache line. A large array goes back to the system when it is dropped."""
    size = count * np.dtype(dtype).itemsize
    if size < _LARGE:
        raw = np.zeros(size + 64, np.uint8)
        skip = -raw.ctypes.data % 64
        return raw[skip : skip + size].view(dtype)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    if huge_pages:
        with suppress(AttributeError, OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)


def block(rows: int, length: int, dtype: DTypeLike) -> NDArray:
    """Zero vectors as the rows of one array, with RUN zeros before and after each."""
    stride = round_up(length, RUN) + RUN
    if stride % (8 * RUN) == 0:  # rows would compete for the same cache sets
        stride += RUN
    flat = zeros(RUN + rows * stride, dtype, huge_pages=length > 4096)
    return flat[RUN:].reshape(rows, stride)[:, :length]


def stride_of(rows: NDArray) -> int:
    return rows.strides[0] // rows.itemsize
