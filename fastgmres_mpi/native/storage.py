"""Arrays whose pages are touched only as they are used."""

import mmap
from contextlib import suppress
from functools import cache

import numpy as np
from numpy.typing import DTypeLike, NDArray

from . import RUN, address

_LARGE, _HUGE_PAGE = 2**17, 2**21
# Huge pages waste too much of an array of fewer bytes than this, or of a block of shorter vectors.
_HUGE_BYTES, _HUGE_LENGTH = 2**22, 2**11
# A block of more vectors than this is a basis, most of which may never be used.
_FEW = 5


def round_up(n: int, unit: int) -> int:
    return -(-n // unit) * unit


def empty(count: int, dtype: DTypeLike) -> NDArray:
    """Aligned to a cache line. It comes from the heap, whose pages have often been touched."""
    size = count * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -(address(raw) or 0) % 64
    return raw[skip : skip + size].view(dtype)


def zeros(count: int, dtype: DTypeLike, huge_pages: bool = True, whole: bool = False) -> NDArray:
    """Aligned too. A large array goes back to the system when it is dropped.

    `whole` says that all of it will be used, so that clearing it costs little.
    """
    size = count * np.dtype(dtype).itemsize
    if size < (_HUGE_BYTES if whole else _LARGE):
        (array := empty(count, dtype)).fill(0)
        return array
    spare = _HUGE_PAGE if huge_pages and size >= _HUGE_BYTES else 0
    pages = mmap.mmap(-1, size + spare, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    # Aligned alike, the ranks fault huge pages in the same steps, and not each in turn.
    skip = spare and -np.frombuffer(pages, np.uint8).ctypes.data % spare
    if spare:
        with suppress(AttributeError, OSError):
            pages.madvise(mmap.MADV_HUGEPAGE, skip, size)
    return np.frombuffer(pages, dtype, count, skip)


def block(rows: int, length: int, dtype: DTypeLike, width: int = 1) -> NDArray:
    """Zero vectors as the rows of one array, with RUN zeros before and after each.

    With a `width`, each entry and each of those zeros takes so many places.
    """
    stride = round_up(length, RUN) + RUN
    if stride % (8 * RUN) == 0:  # rows would compete for the same cache sets
        stride += RUN
    margin, stride, length = RUN * width, stride * width, length * width
    flat = zeros(margin + rows * stride, dtype, length > _HUGE_LENGTH, whole=rows <= _FEW)
    return flat[margin:].reshape(rows, stride)[:, :length]


@cache
def noise() -> NDArray:
    """Return fixed random numbers, to be repeated to any length."""
    return np.random.default_rng(0).standard_normal(4099)


def noise_of(length: int) -> NDArray:
    """Return a new array of them."""
    numbers = noise()
    return numbers[None].repeat(-(-length // len(numbers)), axis=0).reshape(-1)[:length]


def stride_of(rows: NDArray) -> int:
    return rows.strides[0] // rows.itemsize
