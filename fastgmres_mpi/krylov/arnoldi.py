"""An orthonormal basis V, built by block Gram-Schmidt run twice, at one reduction a vector.

Each vector's second pass is delayed into the next vector's reduction (Swirydowicz et al. 2021).
The inner solver gets the vector after one pass, which a flexible method doesn't mind.
"""

import math
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from ..machine.reductions import Reducer
from ..native.dense import combine, dots
from ..native.storage import block
from .hessenberg import Hessenberg
from .operators import System


class Outcome(Enum):
    GREW = auto()
    EXHAUSTED = auto()
    """The column was taken, but left no new direction for V."""
    DEPENDENT = auto()
    """The column was refused: it lies in the span of the earlier ones."""
    NOT_FINITE = auto()


def _dot(a: NDArray, b: NDArray) -> complex:
    """Without BLAS, so that all ranks round alike."""
    return (a.conj() * b).sum().item()


class Arnoldi:
    """W_m = V_(m+1) H, for the columns w that it has absorbed."""

    def __init__(self, system: System, reducer: Reducer, most: int) -> None:
        self.most = most
        self.V = block(most + 1, system.length, system.dtype)
        self._wide = np.result_type(system.dtype, np.float64)
        self.hessenberg = Hessenberg(most, self._wide)
        self._reducer = reducer
        self._size = system.size
        self._eps = float(np.finfo(system.dtype).eps)
        self._opened_at = 0
        self.misfit = math.inf
        """||v - w|| of the last column."""

    @property
    def m(self) -> int:
        return self.hessenberg.m

    @property
    def v(self) -> NDArray:
        return self.V[self.m]

    @property
    def w(self) -> NDArray:
        """Where the next column goes."""
        return self.V[self.m + 1]

    def open(self, r: NDArray, norm: float) -> bool:
        """Begin a cycle from r, after the columns that were kept. False if they span it."""
        self._opened_at = self.m
        np.divide(r, norm, out=self.v)
        g = self.orthogonalize(self.m) if self.m else np.ones(1)
        self.hessenberg.start(norm * g)
        return self.hessenberg.residual > 0

    def shorten(self, count: int) -> bool:
        """Drop up to `count` of this cycle's columns. False if that would leave none."""
        m = max(self.m - count, self._opened_at + 1)
        if m >= self.m:
            return False
        self.hessenberg.truncate(m)
        return True

    def orthogonalize(self, j: int, passes: int = 2) -> NDArray:
        """Make V[j] a unit vector orthogonal to those before it; return its old coordinates.

        The last coordinate is zero if only rounding errors were left of it.
        """
        total = np.zeros(j + 1, self._wide)
        total[j] = 1
        for _ in range(passes):
            sums = self._sum(j, 1)[0]
            h, square = sums[:j], sums[j].real
            rest = math.sqrt(max(square - _dot(h, h).real, self._eps * square))
            total[:j] += total[j] * h
            total[j] *= rest
            if not 0 < rest < math.inf:
                break
            combine(np.append(-h, 1) / rest, self.V[: j + 1], self.V[j])
        if not rest**2 > math.sqrt(self._eps) * square:
            total[j] = 0
        return total

    def absorb(self) -> Outcome:
        """Orthogonalise w and append its column to H."""
        m, hessenberg = self.m, self.hessenberg
        with_v, with_w = self._sum(m + 1, 2)
        square = with_w[m + 1].real
        if not math.isfinite(square):
            self.misfit = math.inf
            return Outcome.NOT_FINITE
        self.misfit = math.sqrt(max(with_v[m].real - 2 * with_w[m].real + square, 0))
        size = math.sqrt(square)
        if not size:
            return Outcome.DEPENDENT

        # The second pass for v: v = V c + alpha v', which amends the column that made v.
        c = with_v[:m]
        alpha = math.sqrt(max(with_v[m].real - _dot(c, c).real, self._eps))
        if m > self._opened_at:
            column = hessenberg.H[m - 1, : m + 1]
            hessenberg.put(m - 1, np.append(column[:m] + column[m] * c, column[m] * alpha))
        new_v = np.append(-c, (1, 0)) / alpha

        # The first pass for w, with the norm of what is left by Pythagoras.
        h = np.append(with_w[:m], (with_w[m] - _dot(c, with_w[:m])) / alpha)
        left = square - _dot(h, h).real
        cancelled = left < self._eps**0.375 * square
        eta = size if cancelled else math.sqrt(left)
        new_w = (np.append(-h[:m], (0, 1)) - h[m] * new_v) / eta
        combine(np.array([new_v, new_w]), self.V[: m + 2], self.V[m : m + 2])
        if cancelled:  # Pythagoras has lost its digits, so this second pass can't wait
            again = size * self.orthogonalize(m + 1, passes=1)
            h, eta = h + again[:-1], again[-1].real
            # A z is then a multiple of v, near enough, and the formula above has cancelled too.
            own = h - np.append(c, alpha)
            self.misfit = math.sqrt(_dot(own, own).real + eta**2)

        if hessenberg.put(m, np.append(h, eta)) <= 16 * self._eps * size:
            hessenberg.truncate(m)
            return Outcome.DEPENDENT
        if eta <= 2 * self._eps * size or m + 1 >= self._size:
            return Outcome.EXHAUSTED
        return Outcome.GREW

    def _sum(self, last: int, count: int) -> NDArray:
        return self._reducer.sum(dots(self.V[: last + 1], count).astype(self._wide, copy=False))
