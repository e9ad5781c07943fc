"""Cartesian finite volumes, and the rearrangements that the generators share."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..system import System


class Faces(NamedTuple):
    """The faces between cells, across one axis."""

    left: NDArray
    right: NDArray
    area: NDArray
    distance: NDArray
    jump: sp.csr_matrix
    """It takes the right cell's value less the left one's."""
    mean: sp.csr_matrix
    """It interpolates linearly to the face."""


class Grid:
    """A box of cells, given by their edges along each axis. The last axis runs fastest."""

    def __init__(self, *edges: NDArray) -> None:
        self.widths = _product([np.diff(along) for along in edges])
        self.centres = _product([(along[1:] + along[:-1]) / 2 for along in edges])
        self.volumes = self.widths.prod(axis=0)
        self.size = len(self.volumes)
        self._numbers = np.arange(self.size).reshape([len(along) - 1 for along in edges])
        self.faces = [self._faces(axis) for axis in range(len(edges))]

    def wall(self, axis: int, end: int) -> tuple[NDArray, NDArray]:
        """Return the cells at the end 0 or -1 of an axis, and their areas on that wall."""
        cells = self._numbers.take(end, axis).ravel()
        return cells, self.volumes[cells] / self.widths[axis, cells]

    def laplacian(self, conductivity: NDArray) -> sp.csr_matrix:
        """Return -div(k grad), integrated over each cell, with no flux through the walls."""
        return sum(
            f.jump.T @ sp.diags(f.mean @ conductivity * f.area / f.distance) @ f.jump
            for f in self.faces
        )

    def _faces(self, axis: int) -> Faces:
        left = np.delete(self._numbers, -1, axis).ravel()
        right = np.delete(self._numbers, 0, axis).ravel()
        width = self.widths[axis]
        distance = (width[left] + width[right]) / 2
        jump = picking(right, self.size) - picking(left, self.size)
        mean = picking(left, self.size, width[right] / (2 * distance))
        mean += picking(right, self.size, width[left] / (2 * distance))
        return Faces(left, right, self.volumes[left] / width[left], distance, jump, mean)


def _product(axes: list[NDArray]) -> NDArray:
    return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))


def stretched(cells: int, strength: float) -> NDArray:
    """Return edges from 0 to 1 that crowd towards both ends."""
    return (1 + np.tanh(strength * np.linspace(-1, 1, cells + 1)) / np.tanh(strength)) / 2


def picking(columns: NDArray, size: int, weights: NDArray | float = 1.0) -> sp.csr_matrix:
    """Return the matrix that takes x to weights * x[columns]."""
    rows = np.arange(len(columns))
    return sp.csr_matrix((weights * np.ones(len(rows)), (rows, columns)), (len(rows), size))


def with_fixed(system: System, rows: NDArray | list[int], values: NDArray | float = 0.0) -> System:
    """Return the system with these rows replaced by the identity's. Their columns stay."""
    free = np.ones(len(system.b))
    free[rows] = 0
    b = system.b.copy()
    b[rows] = values
    return System(sp.csr_matrix(sp.diags(free) @ system.A + sp.diags(1 - free)), b)


def interleaved(blocks: list[list[sp.spmatrix | None]], loads: list[NDArray]) -> System:
    """Return the system of these fields, with the unknowns of each cell side by side."""
    b = np.concatenate(loads)
    order = np.arange(len(b)).reshape(len(loads), -1).T.ravel()
    return System(sp.bmat(blocks, format="csr")[order][:, order], b[order])
