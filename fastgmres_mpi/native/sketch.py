"""The Clarkson-Woodruff sketch, fused with the basis recurrence."""

import ctypes

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .. import native
from . import RUN, address, structs
from .storage import zeros


def mix(key: int, counters: NDArray) -> NDArray:
    """SplitMix64, as in c/common.h."""
    h = np.uint64(key) + counters.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    h = (h ^ (h >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    h = (h ^ (h >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return h ^ (h >> np.uint64(31))


class Sketch:
    """This rank's columns of S. Each depends only on the key and the global row.

    With `run` = RUN, runs of rows go to consecutive buckets from a random one. Signs stay
    independent and two rows still collide with probability at most 1/s, which is all that the
    embedding's proof needs.
    """

    def __init__(self, size: int, key: int, first: int, run: int, dtype: DTypeLike) -> None:
        self.size = size
        self._sums = zeros(size + RUN, dtype)
        self._struct = structs.Sketch(key, first, size, run, address(self._sums))
        self.pointer = ctypes.addressof(self._struct)
        self._table: tuple[NDArray, NDArray] | None = None

    def keep_draws_in(self, table: NDArray) -> None:
        """Room for a bucket and signs for each run, which packed steps draw only once."""
        self._struct.drawn = address(table)

    def apply(self, w: NDArray, out: NDArray) -> None:
        """out += S w. `out` is in double precision."""
        self.recur(w, w, w, None, out)

    def recur(
        self, w: NDArray, x: NDArray, previous: NDArray, c: NDArray | None, out: NDArray
    ) -> None:
        """w = c[0] w + c[1] x + c[2] previous; then out += S w."""
        if native.compiled:
            vectors = address(w), address(x), address(previous), address(c)
            native.kernel("recur", w.dtype)(len(w), *vectors, self.pointer, address(out))
            return
        _recur(w, x, previous, c)
        self._table = buckets, signs = self._table or self._draw(len(w))
        out += np.bincount(buckets, signs * w.real, self.size)
        if np.iscomplexobj(w):
            out += 1j * np.bincount(buckets, signs * w.imag, self.size)

    def _draw(self, length: int) -> tuple[NDArray, NDArray]:
        s = self._struct
        runs, lanes = np.divmod(np.arange(s.first, s.first + length), s.run)
        h = mix(s.key, runs)
        start = (h >> np.uint64(32)) * np.uint64(s.size) >> np.uint64(32)
        negative = (h >> lanes.astype(np.uint64)) & np.uint64(1)
        return (start.astype(np.intp) + lanes) % s.size, 1 - 2 * negative.astype(np.int8)


class NoSketch(Sketch):
    """S = I, for a system that has no more rows than a sketch would."""

    def __init__(self, size: int, first: int) -> None:
        self.size = size
        self.pointer, self._first = 0, first

    def recur(
        self, w: NDArray, x: NDArray, previous: NDArray, c: NDArray | None, out: NDArray
    ) -> None:
        _recur(w, x, previous, c)
        out[self._first : self._first + len(w)] += w


def _recur(w: NDArray, x: NDArray, previous: NDArray, c: NDArray | None) -> None:
    if c is not None:
        w *= c[0]
        if c[1]:
            w += c[1] * x
        if c[2]:
            w += c[2] * previous
