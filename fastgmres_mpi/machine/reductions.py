"""Every collective of a solve goes through one object, which counts them."""

import math
from array import array
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import collectives
from .threads import one_blas_thread

T = TypeVar("T")

_RANGE = 2.0**600
# A rank's sum of squares is sound from this to its reciprocal, by the letter of the real type.
_SAFE = {letter: math.sqrt(np.finfo(letter).tiny) for letter in "fd"}
# For longer vectors BLAS starts threads, which would compete with the other ranks.
_UNTHREADED = 8192


def _no_requests() -> tuple[bool, bool]:
    return False, False


def is_safe_square(square: float) -> bool:
    """Return whether a sum of squares of doubles has lost nothing to overflow or underflow."""
    return _SAFE["d"] < square < 1 / _SAFE["d"]


def _square(x: NDArray) -> float:
    if len(x) < _UNTHREADED:
        return float(np.vdot(x, x).real)
    parts = x.view(x.real.dtype)
    return float(np.einsum("i,i", parts, parts))


class Reducer:
    """MPI hands every rank the same sum, so what is decided from sums is decided alike.

    A rank's own request to stop or to save rides along in each sum.
    """

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self._alone = comm.size == 1
        self.begin(None)

    def begin(self, requests: Callable[[], tuple[bool, bool]] | None) -> None:
        self.count = 0
        self.stop = self.save = False
        self.requests, self.interruptible = requests or _no_requests, bool(requests)

    def note(self, sums: int, stop: float, save: float) -> None:
        """Of sums over all ranks, and the requests that they carried."""
        self.count += sums
        self.stop |= bool(stop)
        self.save |= bool(save)

    def sum(self, local: NDArray, dtype: np.dtype | None = None) -> NDArray:
        """In `dtype`, if the values are worth no more than that."""
        total = message = np.empty(local.size + 2, dtype if dtype is not None else local.dtype)
        message[:-2], message[-2:] = local.reshape(-1), self.requests()
        if not self._alone:
            total = np.empty_like(message)
            self.comm.Allreduce(message, total)
        self.note(1, total[-2], total[-1])
        return total[:-2].reshape(local.shape)

    def totals(self, *local: float) -> list[float]:
        """`sum` for a few numbers."""
        total = message = array("d", (*local, *self.requests()))
        if not self._alone:
            self.comm.Allreduce(message, total := array("d", message))
        *sums, stop, save = total
        self.note(1, stop, save)
        return sums

    def norm(self, x: NDArray, also: NDArray | None = None) -> float:
        """||x|| over the whole exponent range; infinite unless all is finite, in `also` too."""
        squares = [0.0, _square(x), 0.0]
        safe = _SAFE[x.dtype.char.lower()]
        if not (also is None or _square(also) < math.inf or np.isfinite(also).all()):
            squares[1] = math.inf
        elif not safe < squares[1] < 1 / safe and x.any():
            parts = x.view(x.real.dtype).astype(np.float64)
            end = 1 if x.real.dtype != parts.dtype else 0 if squares[1] < 1 else 2
            parts /= _RANGE ** (end - 1)
            squares[1] = 0
            squares[end] = _square(parts)
        small, middle, large = map(math.sqrt, self.totals(*squares))
        norm = math.hypot(small / _RANGE, middle, large * _RANGE)
        return norm if math.isfinite(norm) else math.inf

    def agreed(self, compute: Callable[[], T]) -> T:
        """Rank 0's result. LAPACK may round differently from one processor to the next."""
        self.count += 1
        result: Any = None
        if self.comm.rank == 0:
            try:
                with one_blas_thread():
                    result = compute()
            except Exception as error:  # the other ranks are waiting
                result = error
        if isinstance(result := self.comm.bcast(result), Exception):
            raise result
        return result

    def everywhere(self, holds: bool) -> bool:
        return not self.totals(not holds)[0]

    def maxima(self, *local: float) -> list[float]:
        self.count += 1
        return collectives.maxima(self.comm, *local)
