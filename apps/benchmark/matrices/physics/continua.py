"""Finite element systems that couple two bodies, or a flow and its heat."""

import numpy as np
import scipy.sparse as sp
import skfem
from numpy.typing import NDArray
from skfem.models.elasticity import lame_parameters, linear_elasticity

from ..forms import box, form, laplacian, mass, on_walls
from ..system import System
from .grids import picking, with_fixed


def contact(cells: int) -> System:
    """A rounded steel punch presses on aluminium without friction, in newtons and millimetres.

    The meshes do not match. Each of the punch's nodes in the active set has a multiplier.
    The prescribed displacements are eliminated.
    """
    below = np.linspace(-50, 50, cells + 1)
    above = np.linspace(-30, 30, 3 * cells // 4 + 1)
    layers = np.linspace(0, 1, cells // 2 + 1) ** 1.5
    block, K_block = _body(below, -40 * layers[::-1], young=7e4, poisson=0.33)
    punch, K_punch = _body(above, 30 * layers, young=2.1e5, poisson=0.3)

    radius = np.hypot(*punch[:2])
    active = np.flatnonzero((punch[2] == 0) & (radius < 22))
    surface = np.flatnonzero(block[2] == 0)
    surface = surface[np.lexsort(block[1::-1, surface])]
    x, y = (_hats(below, along) for along in punch[:2, active])
    weights = sp.csr_matrix((x[:, :, None] * y[:, None]).reshape(len(active), -1))
    on_block = weights @ picking(3 * surface + 2, block.size)
    on_punch = -picking(3 * active + 2, punch.size)
    blocks = [[K_block, None, on_block.T], [None, K_punch, on_punch.T], [on_block, on_punch, None]]
    gap = radius[active] ** 2 / (2 * 5000)
    b = np.concatenate([np.zeros(block.size + punch.size), gap])

    height = np.repeat(np.concatenate([block[2], punch[2]]), 3)
    fixed = np.flatnonzero((height == -40) | (height == 30))
    prescribed = np.zeros(len(b))
    prescribed[fixed] = -0.1 * ((height[fixed] == 30) & (fixed % 3 == 2))
    A = sp.bmat(blocks, format="csr")
    return System(*skfem.condense(A, b, prescribed, D=fixed, expand=False))


def _body(
    across: NDArray, heights: NDArray, young: float, poisson: float
) -> tuple[NDArray, sp.csr_matrix]:
    """Return the nodes and the stiffness matrix of a block of trilinear hexahedra."""
    mesh = skfem.MeshHex.init_tensor(across, across, heights)
    V = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=3)
    return mesh.p, linear_elasticity(*lame_parameters(young, poisson)).assemble(V)


def _hats(nodes: NDArray, points: NDArray) -> NDArray:
    """Return the value of each node's hat function, in a row for each point."""
    return np.transpose([np.interp(points, nodes, unit) for unit in np.eye(len(nodes))])


def boussinesq3d(cells: int, rayleigh: float = 1e5, prandtl: float = 0.71) -> System:
    """A Newton step for air in a cube with a hot wall and a cold one, with no units.

    The velocity and the temperature are quadratic, and the pressure is linear and pinned.
    """
    V = skfem.Basis(box(cells, 1, 1, 1), skfem.ElementTetP2(), intorder=4)
    Q = V.with_element(skfem.ElementTetP1())
    x, y, z = V.doflocs
    speed = 0.15 * np.sqrt(rayleigh) * np.sin(np.pi * y)
    u = -speed * np.sin(np.pi * x) ** 2 * np.sin(2 * np.pi * z)
    w = speed * np.sin(2 * np.pi * x) * np.sin(np.pi * z) ** 2
    temperature = 0.5 - x + 0.6 * np.sin(np.pi * x) * (z - 0.5)
    state = [u, np.zeros_like(u), w, temperature]
    fields = [V.interpolate(values) for values in state]
    wind = np.array(fields[:3])

    K = laplacian(V)
    convection = form(lambda u, v: (wind * u.grad).sum(axis=0) * v, V)
    blocks: list[list[sp.spmatrix | None]] = [[None] * 5 for _ in range(5)]
    for i, diffusivity in enumerate([prandtl, prandtl, prandtl, 1]):
        blocks[i][i] = diffusivity * K + convection
    blocks[2][3] = -rayleigh * prandtl * mass(V)
    for i in range(3):
        blocks[4][i] = form(lambda u, q, i=i: -u.grad[i] * q, V, Q)
        blocks[i][4] = blocks[4][i].T
    residual = sp.bmat(blocks) @ np.concatenate([*state, np.zeros(Q.N)])
    for i, j in np.ndindex(4, 3):
        reaction = form(lambda u, v, slope=fields[i].grad[j]: slope * u * v, V)
        blocks[i][j] = reaction + blocks[i][j] if i == j else reaction

    heated = np.isclose(x, 0) | np.isclose(x, 1)
    fixed = np.concatenate([*[on_walls(V.doflocs)] * 3, heated, [True]])
    return with_fixed(System(sp.bmat(blocks, format="csr"), -residual), np.flatnonzero(fixed))
