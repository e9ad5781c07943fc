"""Time-harmonic waves in three dimensions. The matrices are complex symmetric and indefinite.

The frequency grows with the size, so that a wavelength keeps its number of points.
"""

from functools import reduce

import numpy as np
import scipy.sparse as sp
import skfem
from numpy.typing import NDArray

from .forms import Unknown, assemble, box, elasticity, load, mass, quadrature_points
from .system import System


def _speed_of_sound(x: NDArray) -> NDArray:
    """Return the speed in layered sediments around a fast lens, as a multiple of the lowest."""
    sediments = 1 + 0.8 * x[2] + 0.1 * np.sin(20 * x[2] + 4 * x[0]) ** 2
    in_lens = (x.T - [0.5, 0.4, 0.6]) ** 2 @ [1, 1, 4] < 0.06
    return np.where(in_lens, 3.0, sediments)


def seismic3d(side: int, points_per_wavelength: int = 10) -> System:
    """Return acoustic waves from a point, by finite differences with a perfectly matched layer."""
    layer = min(8, side // 3)

    def stretch(index: NDArray) -> NDArray:
        depth = np.maximum(np.abs(index - (side - 1) / 2) - side / 2 + layer, 0)
        return 1 + 3j * (depth / layer) ** 2

    difference = sp.diags([1.0, -1.0], [0, -1], (side + 1, side))
    along = difference.T @ sp.diags(1 / stretch(np.arange(side + 1) - 0.5)) @ difference
    across = sp.diags(stretch(np.arange(side)))
    K = sum(
        reduce(sp.kron, [along if k == axis else across for k in range(3)]) for axis in range(3)
    )
    shape = side, side, side
    indices = np.indices(shape).reshape(3, -1)
    wavenumber = 2 * np.pi / points_per_wavelength / _speed_of_sound((indices + 0.5) / side)
    M = sp.diags(stretch(indices).prod(axis=0) * wavenumber**2)
    b = np.zeros(shape, complex)
    b[side // 2, side // 3, layer + 2] = 1
    return System(sp.csr_matrix(K - M), b.ravel())


def shaker3d(cells: int, cells_per_wavelength: int = 10, damping: float = 0.02) -> System:
    """Return the harmonic response of a cube on a fixed base, with structural damping."""
    V = skfem.Basis(box(cells, 1, 1, 1), skfem.ElementTetP2(), intorder=4)
    # Shear waves have the speed 1.
    frequency = 2 * np.pi * cells / cells_per_wavelength
    inertia = mass(V, frequency**2)
    stiffness = elasticity(V, 1.0, 1.5)
    blocks = [[(1 - 1j * damping) * block for block in row] for row in stiffness]
    for axis in range(3):
        blocks[axis][axis] -= inertia
    offsets = quadrature_points(V) - np.reshape([0.3, 0.6, 0.45], (3, 1, 1))
    force = load(V, np.exp(-100 * (offsets**2).sum(axis=0))).astype(complex)
    base = np.isclose(V.doflocs[2], 0)
    return assemble(cells, blocks, [Unknown(V, 0, part, base) for part in (force, 0.0, 0.0)])


SYSTEMS = {make.__name__: make for make in (seismic3d, shaker3d)}
