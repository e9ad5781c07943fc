"""Every collective of a solve goes through one object, which counts them."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .threads import one_blas_thread

T = TypeVar("T")

_RANGE = 2.0**600


def _no_wishes() -> tuple[bool, bool]:
    return False, False


def _square(x: NDArray) -> float:
    """Without BLAS, whose threads would compete with the other ranks."""
    parts = x.view(x.real.dtype)
    return np.einsum("i,i", parts, parts)


class Reducer:
    """MPI hands every rank the same sum, so what is decided from sums is decided alike.

    A rank's own wish to stop or to save rides along in each sum.
    """

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self._alone = comm.size == 1
        self.begin(None)

    def begin(self, wishes: Callable[[], tuple[bool, bool]] | None) -> None:
        self.count = 0
        self.stop = self.save = False
        self._wishes = wishes or _no_wishes

    def sum(self, local: NDArray, dtype: np.dtype | None = None) -> NDArray:
        """In `dtype`, if the values are worth no more than that."""
        self.count += 1
        total = message = np.empty(local.size + 2, dtype if dtype is not None else local.dtype)
        message[:-2], message[-2:] = local.reshape(-1), self._wishes()
        if not self._alone:
            total = np.empty_like(message)
            self.comm.Allreduce(message, total)
        self.stop |= bool(total[-2])
        self.save |= bool(total[-1])
        return total[:-2].reshape(local.shape)

    def norm(self, x: NDArray, also_finite: bool = True) -> float:
        """||x|| over the whole exponent range; infinite unless everything is finite."""
        squares = np.zeros(3)
        squares[1] = _square(x) if also_finite else math.inf
        safe = math.sqrt(np.finfo(x.dtype).tiny)
        if also_finite and not safe < squares[1] < 1 / safe and x.any():
            end = 0 if squares[1] < 1 else 2
            scaled = x.astype(np.result_type(x, np.float64))
            unit = _RANGE ** (end - 1) if x.dtype == scaled.dtype else 1.0
            scaled /= unit
            squares[1] = 0
            squares[end if unit != 1 else 1] = _square(scaled)
        small, middle, large = np.sqrt(self.sum(squares))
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
        return not self.sum(np.array([float(not holds)]))[0]

    def gathered(self, value: T) -> list[T]:
        """One value from each rank, for set-up."""
        self.count += 1
        return self.comm.allgather(value)
