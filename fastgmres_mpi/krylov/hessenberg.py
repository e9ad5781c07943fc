"""min ||g - H y|| for the upper Hessenberg H of an Arnoldi relation, by Givens rotations."""

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..native.storage import zeros


class Hessenberg:
    """The last column may be put again, because its second Gram-Schmidt pass comes late."""

    def __init__(self, most: int, dtype: DTypeLike) -> None:
        shape = most + 1, most + 2
        # Row j of each holds column j.
        self.H, self._R = (zeros(math.prod(shape), dtype, False).reshape(shape) for _ in range(2))
        self.m = 0
        self._rotations: list[tuple[float, complex]] = []
        self._g: list[complex] = []
        self._rest: list[complex] = []
        """Entry j of the right-hand side, before rotation j."""

    def keep(self, R: NDArray) -> None:
        """Let H be the triangle R over a row of zeros."""
        self.m = m = len(R)
        self.H[:m], self._R[:m, :m] = 0, R.T
        self.H[:m, :m] = R.T

    def start(self, g: NDArray) -> None:
        """Set the right-hand side, while H is still a triangle."""
        self._rotations = [(1.0, 0.0)] * self.m
        self._rest = g.tolist()
        self._g = self._rest[:-1]

    def put(self, j: int, column: NDArray) -> float:
        """Make `column` the last one, number j. Returns its distance from the span of the rest."""
        self.H[j, : j + 2], self.H[j, j + 2 :] = column, 0
        self.truncate(j)
        h = column.tolist()
        for i, (c, s) in enumerate(self._rotations):
            h[i], h[i + 1] = c * h[i] + s * h[i + 1], c * h[i + 1] - s.conjugate() * h[i]
        size = math.hypot(abs(h[j]), abs(h[j + 1]))
        phase = h[j] / abs(h[j]) if h[j] else 1.0
        c, s = (abs(h[j]) / size, phase * h[j + 1].conjugate() / size) if size else (0.0, 1.0)
        h[j] = phase * size
        self._R[j, : j + 1] = h[:-1]
        self._rotations.append((c, s))
        self._g.append(c * self._rest[j])
        self._rest.append(-s.conjugate() * self._rest[j])
        self.m = j + 1
        return size

    def truncate(self, m: int) -> None:
        del self._rotations[m:], self._g[m:], self._rest[m + 1 :]
        self.m = m

    @property
    def matrix(self) -> NDArray:
        return self.H[: self.m, : self.m + 1].T

    @property
    def residual(self) -> float:
        return abs(self._rest[-1])

    @property
    def fom_residual(self) -> float:
        """Of the square system H_m y = g: h_(m+1,m) |y_m|. Infinite where H_m is singular."""
        c = self._rotations[-1][0] if self.m else 1.0
        return self.residual / c if c > np.finfo(float).eps else math.inf

    def solve(self) -> NDArray:
        return self._back_substitute(self._g)

    def solve_fom(self) -> NDArray:
        """The square system's solution, for the last m at which it has one."""
        m = self.m
        while m and self._rotations[m - 1][0] <= np.finfo(float).eps:
            m -= 1
        last = [self._rest[m - 1] / self._rotations[m - 1][0]] if m else []
        return self._back_substitute(self._g[: m - len(last)] + last)

    def _back_substitute(self, g: list[complex]) -> NDArray:
        y = np.array(g, self._R.dtype)
        for j in reversed(range(len(y))):
            y[j] /= self._R[j, j]
            y[:j] -= y[j] * self._R[j, :j]
        return y
