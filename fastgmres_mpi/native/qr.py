"""min ||g - M y||, as M grows by columns: Householder QR with a running condition number."""

import ctypes
import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .. import native
from ..machine.alike import largest, times
from . import address, structs
from .storage import round_up, zeros

_STRIP = 32


class GrowingQR:
    """`residuals[k]` and `conditions[k]` belong to the first k columns, scaled to unit norm."""

    def __init__(
        self, most_rows: int, most_columns: int, dtype: DTypeLike, compiled: bool = True
    ) -> None:
        self._compiled = compiled and native.compiled
        most = round_up(most_columns + 1, _STRIP)
        length = round_up(max(most_rows + 1, most), _STRIP)
        self._store, self._rhs = zeros(most * length, dtype, False), zeros(length, dtype)
        self._r, self._inverse = (zeros(most * most, dtype, False) for _ in range(2))
        self._norms, self.residuals, self.conditions = np.ones((3, most))
        arrays = self._store, self._rhs, self._r, self._inverse
        records = self._norms, self.residuals, self.conditions
        self._struct = structs.QR(length, most, *map(address, arrays + records))
        self._pointer = ctypes.addressof(self._struct)
        self.k = 0

    def start(self, g: NDArray) -> None:
        self.k = 0
        length = self._struct.length = round_up(len(g) + 1, _STRIP)
        self._columns = self._store[: len(self._store) // length * length].reshape(-1, length)
        self._rhs[: len(g)], self._rhs[len(g) :] = g, 0
        self.residuals[0] = _norm(g)

    def extend(self, columns: NDArray, cond_limit: float, target: float) -> None:
        """Take columns until one would pass `cond_limit`, or the residual reaches `target`."""
        end, rows = self.k + len(columns), columns.shape[1]
        self._columns[self.k : end, :rows], self._columns[self.k : end, rows:] = columns, 0
        if self._compiled:
            extend = native.kernel("qr_extend", self._rhs.dtype)
            self.k = extend(self._pointer, self.k, end, cond_limit, target)
            return
        while self.k < end and self._accept(self.k, cond_limit):
            self.k += 1
            if self.residuals[self.k] <= target:
                break

    def solve(self) -> NDArray:
        y = self._rhs[: self.k].copy()
        if self._compiled:
            # With AVX-512, GCC fuses this loop's complex products, whatever it is told.
            native.portable("qr_solve", y.dtype)(self._pointer, self.k, address(y))
            return y
        R = self._r.reshape(self._struct.most, -1)
        for j in reversed(range(self.k)):
            y[j] /= R[j, j]
            y[:j] -= times(R[j, :j], y[j])
        return y / self._norms[: self.k]

    def _accept(self, k: int, cond_limit: float) -> bool:
        """The twin of c/qr.h. It avoids BLAS, whose rounding depends on the processor."""
        R, inverse = (a.reshape(self._struct.most, -1) for a in (self._r, self._inverse))
        x = self._columns[k]
        self._norms[k] = _norm(x)
        x /= self._norms[k]
        for u in self._columns[:k]:
            x -= times(u, times(u.conj(), x).sum())
        R[k, :k], x[:k] = x[:k], 0
        size, lead = _norm(x), abs(x.item(k))
        R[k, k] = -size * (x[k] / lead if lead else 1)
        inverse[k] = 0
        inverse[k, :k] = -times(inverse[:k, :k], R[k, :k, None]).sum(0) / R[k, k]
        inverse[k, k] = 1 / R[k, k]
        before = self.conditions[k] / math.sqrt(k) if k else 0.0
        self.conditions[k + 1] = math.sqrt(k + 1) * math.hypot(before, _norm(inverse[k]))
        if not (self.conditions[k + 1] <= cond_limit or (k == 0 and size > 0)):
            return False
        x[k] -= R[k, k]
        x /= math.sqrt(size * (size + lead))
        g = self._rhs[: len(x)]
        g -= times(x, times(x.conj(), g).sum())
        self.residuals[k + 1] = _norm(g[k + 1 :])
        return True


def _norm(x: NDArray) -> float:
    top = largest(x := np.ascontiguousarray(x))
    return (
        top * math.sqrt(np.square(x.view(x.real.dtype) / top).sum()) if 0 < top < math.inf else top
    )
