"""Tells a plane mesh from a solid one, by how fast the rows near one row grow in number."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..machine.alike import log, power
from ..machine.collectives import totals
from ..native import address
from ..sparse.halo import Routes
from ..sparse.rows import Rows

# It is grown to this radius, or to this share of the rows.
_RADIUS, _SHARE = 12, 1 / 8
# One that gets there in fewer steps says nothing of a dimension.
_LEAST_RADIUS = 4
# Walls make a solid look flatter than it is, and jitter makes a plane look thicker.
_SOLID = 2.35
# At half of the radius, where walls matter less and jitter more, planes stay below this.
_THICK = 2.6
# Grown until it holds all rows, it has s rows on its surface, and an LU takes about s^3 / 15
# operations. While s^3 is below this times the nonzeros, those are not most of the LU's time.
_PLANE = 1e5


class Neighbourhood:
    """Collective. `seed` is a row of this rank, or is negative on all ranks but one.

    It does not spread from the rows that are `barred`.
    """

    def __init__(self, rows: Rows, halo: Routes, seed: int, barred: NDArray | None) -> None:
        self._n = int(rows.ranges[-1])
        self._sizes = [1]
        for size in totals(halo.comm, *_grown(rows, halo, seed, barred)):
            if self._sizes[-1] < _SHARE * self._n:
                self._sizes.append(int(size))
        self._radius = len(self._sizes) - 1

    @property
    def dimension(self) -> int | None:
        """2 or 3. None for a graph that is no mesh."""
        if self._radius < _LEAST_RADIUS:
            return None
        return 3 if self._growth(self._radius) > _SOLID else 2

    def is_plane(self, nonzeros: float) -> bool:
        """Return whether it is one, and not a thin solid or one whose walls were near."""
        if self.dimension != 2 or self._growth(min(self._radius, _RADIUS // 2)) > _THICK:
            return False
        growth = max(self._growth(self._radius), 1)
        whole = self._radius * power(self._n / self._sizes[-1], 1 / growth)
        return power(growth * self._n / whole, 3) < _PLANE * nonzeros

    def _growth(self, radius: int) -> float:
        """Return the power of the radius by which it has grown since half of that."""
        half = radius // 2
        return log(self._sizes[radius] / self._sizes[half]) / log((radius + 0.5) / (half + 0.5))


def _grown(rows: Rows, halo: Routes, seed: int, barred: NDArray | None) -> Iterator[int]:
    """Yield this rank's rows in it, after each step of a breadth-first search."""
    n, spread_from = len(rows.own), native.routine("spread_from", rows.own.single)
    queue, reached, far = np.empty(n, np.int32), np.zeros(n, bool), np.zeros(halo.count, bool)
    matrix = rows.own.reference(), rows.ghost.reference(), address(barred), address(queue)
    marks = address(reached), address(far)
    begin, end = 0, int(seed >= 0)
    if end:
        queue[0], reached[seed] = seed, True
    for _ in range(_RADIUS):
        # One rank may already have as many rows as it is grown to.
        first = begin if end < _SHARE * rows.ranges[-1] else end
        begin, end = end, spread_from(*matrix, first, end, *marks)
        arrived = halo.send_rows[halo.at_owners(far)]
        new = arrived[~reached[arrived]]
        if len(new):
            new = np.unique(new)
            reached[new], queue[end : end + len(new)] = True, new
            end += len(new)
        yield end
