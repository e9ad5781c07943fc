"""Collocated finite volumes for water in a box whose lid slides, in SI units."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ..system import System
from .grids import Grid, interleaved, picking, stretched, with_fixed

DENSITY = 998.0
VISCOSITY = 1e-3
SIDES = 0.2, 0.1, 0.1
LID_SPEED = 0.01


def simple3d(cells: int) -> System:
    """SIMPLE's pressure correction on a mesh stretched to the walls, with one pinned cell."""
    grid = Grid(*(side * stretched(cells, 2.5) for side in SIDES))
    velocity = _eddy(grid)
    momentum, drag = _momentum(grid, velocity)
    diagonal = momentum.diagonal() / 0.7  # The usual under-relaxation.
    # A Jacobi sweep predicts the velocity, which then no longer conserves mass.
    velocity += (drag - velocity @ momentum.T) / diagonal
    outflow = sum(D @ along for D, along in zip(_divergence(grid), velocity, strict=True))
    A = DENSITY * grid.laplacian(grid.volumes / diagonal)
    return with_fixed(System(A, -DENSITY * outflow), [0])


def coupledfv(cells: int) -> System:
    """A Picard step for u, v, w and p together, with Rhie and Chow's face velocities."""
    grid = Grid(*(side * stretched(cells, 1.5) for side in SIDES))
    velocity = _eddy(grid)
    momentum, drag = _momentum(grid, velocity)
    relaxation = momentum.diagonal() * (1 / 0.95 - 1)
    momentum += sp.diags(relaxation)
    divergence = _divergence(grid)
    blocks: list[list[sp.spmatrix | None]] = [[None] * 4 for _ in range(4)]
    for axis in range(3):
        gradient = divergence[axis].copy()
        for end, outward in (0, -1), (-1, 1):
            wall, area = grid.wall(axis, end)
            gradient += sp.csr_matrix((outward * area, (wall, wall)), gradient.shape)
        blocks[axis][axis] = momentum
        blocks[axis][3] = gradient
        blocks[3][axis] = DENSITY * divergence[axis]
    # Rhie and Chow's interpolated gradient is lagged, and the last pressure was uniform.
    blocks[3][3] = DENSITY * grid.laplacian(grid.volumes / momentum.diagonal())
    loads = [*(drag + relaxation * velocity), np.zeros(grid.size)]
    return with_fixed(interleaved(blocks, loads), [3])


def _eddy(grid: Grid) -> NDArray:
    """Return a flow without divergence that follows the lid, and rests on the other walls."""
    x, y, z = grid.centres / np.array(SIDES)[:, None]
    u = np.sin(np.pi * x) ** 2 * (3 * y**2 - 2 * y)
    v = np.pi * np.sin(2 * np.pi * x) * (y**2 - y**3) * SIDES[1] / SIDES[0]
    return LID_SPEED * np.sin(np.pi * z) * np.stack([u, v, np.zeros_like(u)])


def _divergence(grid: Grid) -> list[sp.spmatrix]:
    return [-f.jump.T @ sp.diags(f.area) @ f.mean for f in grid.faces]


def _momentum(grid: Grid, velocity: NDArray) -> tuple[sp.csr_matrix, NDArray]:
    """Return the upwind transport of a velocity component, and the lid's force on each one."""
    A = grid.laplacian(np.full(grid.size, VISCOSITY))
    drag = np.zeros_like(velocity)
    for axis, f in enumerate(grid.faces):
        flow = DENSITY * f.area * (f.mean @ velocity[axis])
        downwind = np.where(flow > 0, f.right, f.left)
        A += picking(downwind, grid.size, flow).T @ f.jump
        for end in 0, -1:
            wall, area = grid.wall(axis, end)
            friction = 2 * VISCOSITY * area / grid.widths[axis, wall]
            A += sp.csr_matrix((friction, (wall, wall)), A.shape)
            if (axis, end) == (1, -1):
                drag[0, wall] = friction * LID_SPEED
    return A.tocsr(), drag
