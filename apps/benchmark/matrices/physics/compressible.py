"""Implicit steps of the Euler equations, with Steger and Warming's first-order upwind fluxes."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..system import System
from .grids import Grid

GAMMA = 1.4


def euler2d(cells: int) -> System:
    """A vortex passes over a wall at Mach 0.5. The step has CFL 100, and no units."""
    edges = np.linspace(0, 1, cells + 1)
    return _step(Grid(edges, edges), density=1.0, pressure=1 / GAMMA, mach=0.5, cfl=100)


def euler3d(cells: int) -> System:
    """Air at Mach 0.8 does the same, on a mesh graded to the wall, at CFL 20 in SI units."""
    edges = np.linspace(0, 1, cells + 1)
    graded = np.expm1(4 * edges) / np.expm1(4)
    return _step(Grid(edges, graded, edges), density=1.225, pressure=101325, mach=0.8, cfl=20)


def _step(grid: Grid, density: float, pressure: float, mach: float, cfl: float) -> System:
    """Return (V/dt + dR/dq) dq = -R for the conserved variables q, with local time steps."""
    q, far = _vortex(grid, density, pressure, mach)
    unknowns = q.shape[1]
    velocity, _, sound = _primitive(q)
    rate = ((np.abs(velocity.T) + sound) / grid.widths).sum(axis=0)
    inertia = sp.diags(np.repeat(grid.volumes * rate / cfl, unknowns))
    mirror = np.ones(unknowns)
    mirror[2] = -1
    inflow = np.zeros_like(q)
    terms = []
    for axis, f in enumerate(grid.faces):
        forward, backward = _split(q, axis)
        for source, part in (f.left, forward), (f.right, backward):
            flux = f.area[:, None, None] * part[source]
            terms += [(f.left, source, flux), (f.right, source, -flux)]
        far_forward, far_backward = _split(far[None], axis)
        for end, leaving, entering in (0, -backward, far_forward), (-1, forward, -far_backward):
            cells, area = grid.wall(axis, end)
            flux = leaving[cells]
            if (axis, end) == (1, 0):  # The gas slips along this wall, as along its mirror image.
                flux -= _split(q[cells] * mirror, axis)[0] * mirror
            else:
                inflow[cells] += area[:, None] * (entering @ far)
            terms.append((cells, cells, area[:, None, None] * flux))
    J = _from_blocks(*map(np.concatenate, zip(*terms, strict=True)))
    # The flux is homogeneous in q, so the frozen Jacobian gives the residual exactly.
    return System(sp.csr_matrix(inertia + J), inflow.ravel() - J @ q.ravel())


def _vortex(grid: Grid, density: float, pressure: float, mach: float) -> tuple[NDArray, NDArray]:
    """Return the state in each cell of an isentropic vortex, and that of the free stream."""
    sound = np.sqrt(GAMMA * pressure / density)
    stream = mach * sound * np.array([1, 0.03, 0.05])[: len(grid.centres)]
    x, y = (grid.centres[:2] - 0.4) / 0.15
    swirl = 0.3 * np.exp((1 - x**2 - y**2) / 2)
    velocity = np.tile(stream, (grid.size, 1))
    velocity[:, 0] -= sound * swirl * y
    velocity[:, 1] += sound * swirl * x
    compression = (1 - (GAMMA - 1) / 2 * swirl**2) ** (1 / (GAMMA - 1))
    q = _conserved(density * compression, velocity, pressure * compression**GAMMA)
    return q, _conserved(np.array([density]), stream[None], np.array([pressure]))[0]


def _conserved(density: NDArray, velocity: NDArray, pressure: NDArray) -> NDArray:
    energy = pressure / (GAMMA - 1) + density * (velocity**2).sum(axis=1) / 2
    return np.column_stack([density, density[:, None] * velocity, energy])


def _primitive(q: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the velocity, the pressure and the speed of sound."""
    velocity = q[:, 1:-1] / q[:, :1]
    pressure = (GAMMA - 1) * (q[:, -1] - q[:, 0] * (velocity**2).sum(axis=1) / 2)
    return velocity, pressure, np.sqrt(GAMMA * pressure / q[:, 0])


def _flux(q: NDArray, axis: int) -> NDArray:
    velocity, pressure, _ = _primitive(q)
    flux = q * velocity[:, [axis]]
    flux[:, 1 + axis] += pressure
    flux[:, -1] += pressure * velocity[:, axis]
    return flux


def _split(q: NDArray, axis: int) -> tuple[NDArray, NDArray]:
    """Return the parts of the flux's Jacobian whose waves run forward and backward."""
    identity = np.eye(q.shape[1])
    A = np.stack([_flux(q + 1e-30j * unit, axis).imag / 1e-30 for unit in identity], axis=2)
    velocity, _, sound = _primitive(q)
    u, c = velocity[:, axis, None, None], sound[:, None, None]
    # |A| is the parabola in A that has the value |s| at the wave speeds s = u - c, u and u + c.
    shifted = (A - u * identity) / c
    slope = (abs(u + c) - abs(u - c)) / 2
    curvature = (abs(u + c) + abs(u - c)) / 2 - abs(u)
    modulus = abs(u) * identity + slope * shifted + curvature * (shifted @ shifted)
    return (A + modulus) / 2, (A - modulus) / 2


def _from_blocks(rows: NDArray, columns: NDArray, blocks: NDArray) -> sp.csr_matrix:
    size = blocks.shape[1]
    i, j = np.indices((size, size))
    where = (size * rows[:, None, None] + i).ravel(), (size * columns[:, None, None] + j).ravel()
    return sp.csr_matrix((blocks.ravel(), where))
