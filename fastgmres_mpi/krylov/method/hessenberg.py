"""min ||g - H y|| for the upper Hessenberg H of an Arnoldi relation, by Givens rotations."""

import ctypes
import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ... import native
from ...machine.alike import largest, times
from ...native import address, structs
from ...native.storage import zeros

_EPS = float(np.finfo(float).eps)


def _column(packed: NDArray, j: int) -> NDArray:
    start = j * (j + 3) // 2
    return packed[start : start + j + 2]


def _stored(m: int) -> NDArray:
    """Which entries of H's transpose the packed columns hold."""
    return np.tri(m, m + 1, 1, dtype=bool)


class Hessenberg:
    """The last column may be rotated again, because its second Gram-Schmidt pass comes late."""

    def __init__(self, most: int, dtype: DTypeLike, compiled: bool) -> None:
        self._compiled = compiled
        self._H, self._R = (zeros(most * (most + 3) // 2, dtype, False) for _ in range(2))
        # Entry j of `_rest` is that of g, before rotation j.
        small = self._sines, self._g, self._rest = np.zeros((3, most + 1), dtype)
        real = self._cosines, self.residuals = np.zeros((2, most + 1))
        self._struct = structs.Hessenberg(0, *map(address, (self._H, self._R, *small, *real)))
        self.pointer = ctypes.addressof(self._struct)

    @property
    def m(self) -> int:
        return self._struct.m

    def column(self, j: int) -> NDArray:
        """H's entries down to the subdiagonal, which is real."""
        return _column(self._H, j)

    def keep(self, R: NDArray) -> None:
        """Let H be the triangle R over a row of zeros."""
        self.truncate(len(R))
        entries = np.pad(R.T, ((0, 0), (0, 1)))[_stored(len(R))]
        self._H[: len(entries)] = self._R[: len(entries)] = entries

    def start(self, g: NDArray) -> None:
        """Set the right-hand side, while H is still a triangle."""
        m = self.m
        if m:
            self._cosines[:m], self._sines[:m], self._g[:m] = 1, 0, g[:m]
        self._rest[m], self.residuals[m] = g[m], abs(g.item(m))

    def rotate(self, j: int) -> float:
        """Make column j the last one. Returns its distance from the span of the rest."""
        h, rest = self.column(j).tolist(), self._rest[j].item()
        for i, (c, s) in enumerate(
            zip(self._cosines[:j].tolist(), self._sines.tolist(), strict=False)
        ):
            h[i], h[i + 1] = c * h[i] + s * h[i + 1], c * h[i + 1] - s.conjugate() * h[i]
        size = math.hypot(abs(h[j]), h[j + 1].real)
        phase = h[j] / abs(h[j]) if h[j] else 1.0
        c, s = (abs(h[j]) / size, h[j + 1].real / size) if size else (0.0, 1.0)
        h[j] = phase * size
        _column(self._R, j)[:] = h
        self._cosines[j], self._sines[j] = c, phase * s
        self._g[j], self._rest[j + 1] = c * rest, -(phase * s).conjugate() * rest
        self.residuals[j + 1] = s * self.residuals[j]
        self.truncate(j + 1)
        return size

    def truncate(self, m: int) -> None:
        self._struct.m = m

    @property
    def matrix(self) -> NDArray:
        H = np.zeros((self.m, self.m + 1), self._H.dtype)
        H[_stored(self.m)] = self._H[: self.m * (self.m + 3) // 2]
        return H.T

    @property
    def largest(self) -> float:
        return largest(self._H[: self.m * (self.m + 3) // 2])

    @property
    def residual(self) -> float:
        return self.residuals.item(self._struct.m)

    @property
    def fom_residual(self) -> float:
        """Of the square system H_m y = g: h_(m+1,m) |y_m|. Infinite where H_m is singular."""
        c = self._cosines.item(self.m - 1) if self.m else 1.0
        return self.residual / c if c > _EPS else math.inf

    def solve(self) -> NDArray:
        return self._back_substitute(self._g[: self.m].copy())

    def forecast(self) -> tuple[NDArray, float]:
        """Return y and the residual after one more column, which is the last one moved down a row.

        The first column is taken to be that of the identity.
        """
        m, column = self.m, self.column(self.m)
        column[0], column[1:] = (0, self.column(m - 1)) if m else (1, 0)
        pivot = self.rotate(m)
        y, residual = (self.solve(), self.residual) if pivot else (np.zeros(m + 1), math.inf)
        self.truncate(m)
        return y, residual

    def solve_fom(self) -> NDArray:
        """The square system's solution, for the last m at which it has one."""
        m = self.m
        while m and self._cosines[m - 1] <= _EPS:
            m -= 1
        g = self._g[:m].copy()
        if m:
            g[-1] /= self._cosines[m - 1] * self._cosines[m - 1]
        return self._back_substitute(g)

    def _back_substitute(self, y: NDArray) -> NDArray:
        if self._compiled:
            native.routine("back_substitute", y.dtype)(self.pointer, len(y), address(y))
            return y
        for j in reversed(range(len(y))):
            r = _column(self._R, j)
            y[j] /= r[j]
            y[:j] -= times(r[:j], y[j])
        return y
