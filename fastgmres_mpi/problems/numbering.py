"""Orders of the points of a grid. Neither depends on the number of ranks."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

# The grid is halved until its boxes have about this many points.
_BOX = 4096


class Lines:
    """Axis 0 varies fastest. A range of points is a slab."""

    def __init__(self, m: int, dimensions: int) -> None:
        self._m, self._dimensions = m, dimensions

    def position(self, points: NDArray) -> list[NDArray]:
        return [points // self._m**axis % self._m for axis in range(self._dimensions)]

    def neighbour(self, points: NDArray, position: list[NDArray], axis: int, side: int) -> NDArray:
        """The result for a neighbour outside the grid is of no use."""
        return points + side * self._m**axis


class Boxes(Lines):
    """By recursive bisection, and by lines in each box. A range of points is compact, as a mesh
    partitioner would make it.
    """

    def position(self, points: NDArray) -> list[NDArray]:
        first, low, extent = self._box(len(points), lambda axis, middle, upper: points >= upper)
        strides = np.cumprod(extent, axis=0) // extent
        return list(low + (points - first) // strides % extent)

    def neighbour(self, points: NDArray, position: list[NDArray], axis: int, side: int) -> NDArray:
        at = np.array(position)
        at[axis] += side
        first, low, extent = self._box(len(points), lambda axis, middle, upper: at[axis] >= middle)
        return first + ((at - low) * (np.cumprod(extent, axis=0) // extent)).sum(axis=0)

    def _box(self, count: int, is_above: Callable[..., NDArray]) -> tuple[NDArray, ...]:
        """Return the first point, the corner and the extent of the box of each of some points.

        `is_above` gets an axis, where the upper half begins on it, and that half's first point.
        """
        d = self._dimensions
        first, low = np.zeros(count, np.int64), np.zeros((d, count), np.int64)
        extent = low + self._m
        for level in range((self._m**d // _BOX).bit_length()):
            axis = d - 1 - level % d
            half = extent[axis] // 2
            upper = first + extent.prod(axis=0) // extent[axis] * half
            above = is_above(axis, low[axis] + half, upper)
            first, low[axis] = np.where(above, upper, first), low[axis] + above * half
            extent[axis] = np.where(above, extent[axis] - half, half)
        return first, low, extent
