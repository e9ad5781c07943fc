"""FiPy: one implicit step of the Cahn-Hilliard equations on SIZE^3 cells, from separated phases.

All rows of the phase field come before those of the chemical potential.
"""

from pathlib import Path

import fipy
import numpy as np
import scipy.ndimage
from fipy import DiffusionTerm, ImplicitSourceTerm, TransientTerm
from numpy.typing import NDArray
from saving import arguments, save


def _separated_phases(n: int) -> NDArray:
    noise = np.random.default_rng(0).normal(size=(n, n, n))
    smooth = scipy.ndimage.gaussian_filter(noise, 4).ravel()
    return 0.5 + 0.5 * np.tanh(2 * smooth / smooth.std())


def main(size: str, folder: Path) -> None:
    n = int(size)
    mesh = fipy.Grid3D(nx=n, ny=n, nz=n, dx=0.5, dy=0.5, dz=0.5)
    phi = fipy.CellVariable(mesh=mesh, value=_separated_phases(n))
    mu = fipy.CellVariable(mesh=mesh)
    # The first two derivatives of the double well.
    slope = phi * (1 - phi) * (1 - 2 * phi)
    curvature = 1 - 6 * phi * (1 - phi)
    linearised = ImplicitSourceTerm(curvature, var=phi) - curvature * phi + slope
    transport = TransientTerm(var=phi) == DiffusionTerm(1.0, var=mu)
    potential = ImplicitSourceTerm(1.0, var=mu) == linearised - DiffusionTerm(1.0, var=phi)
    equations = transport & potential
    equations.cacheMatrix()
    equations.cacheRHSvector()
    equations.justResidualVector(dt=5.0)
    by_node = np.arange(2 * n**3).reshape(2, -1).T.ravel()
    save(folder, equations.matrix.matrix, equations.RHSvector, block_size=2, by_node=by_node)


if __name__ == "__main__":
    main(*arguments())
