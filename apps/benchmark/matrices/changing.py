"""Sequences of systems whose values change on one pattern. They are computed once, and replayed."""

import itertools

import numpy as np
import scipy.sparse as sp
import skfem
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import cg, splu

from .forms import Unknown, assemble, box, laplacian, load, mass, on_walls, quadrature_points
from .system import System

STEPS = 40
_CORNERS = np.array(list(itertools.product((0, 1), repeat=2)))
# The share of the domain that is material, and the most that a density changes in a step.
_VOLUME = 0.3
_MOVE = 0.2


def on_one_pattern(
    matrices: list[sp.csr_matrix], loads: list[NDArray], **arrays: NDArray
) -> System:
    """Return the first system, with the `values` and the `loads` of all steps."""
    A = sum(abs(matrix) for matrix in matrices).sorted_indices()
    entries = A.nonzero()
    values = np.array([np.asarray(matrix[entries]).ravel() for matrix in matrices])
    A.data = values[0]
    return System(A, loads[0], {**arrays, "values": values, "loads": np.array(loads)})


def _stiffness_of_a_square(shear: float = 0.385, lame: float = 0.577) -> NDArray:
    """Return the matrix of a bilinear element, by Gaussian quadrature."""
    K = np.zeros((4, 2, 4, 2))
    for point in itertools.product((0.5 - 12**-0.5, 0.5 + 12**-0.5), repeat=2):
        factors = np.where(_CORNERS, point, 1 - np.array(point))
        gradients = factors[:, ::-1] * (2 * _CORNERS - 1)
        K += lame * np.einsum("ai,bj->aibj", gradients, gradients)
        K += shear * np.einsum("aj,bi->aibj", gradients, gradients)
        K += shear * np.einsum("ak,bk,ij->aibj", gradients, gradients, np.eye(2))
    return K.reshape(8, 8) / 4


def _next_design(density: NDArray, energy: NDArray) -> NDArray:
    """Return the update by optimality criteria. A bisection finds the multiplier of the volume."""
    gain = gaussian_filter(3 * density**3 * energy, 0.9) / np.maximum(density, 1e-3)
    bounds = np.maximum(density - _MOVE, 0), np.minimum(density + _MOVE, 1)
    low, high = 1e-12, 1e12
    while high > 1.0001 * low:
        multiplier = np.sqrt(low * high)
        design = np.clip(density * np.sqrt(np.maximum(gain, 0) / multiplier), *bounds)
        if design.mean() > _VOLUME:
            low = multiplier
        else:
            high = multiplier
    return design


def topology(height: int) -> System:
    """Return the steps of a plane cantilever's optimisation by SIMP. The contrast grows to 1e9."""
    length = 8 * height // 3
    nodes = np.arange((length + 1) * (height + 1)).reshape(length + 1, height + 1)
    cells = np.column_stack([nodes[i : i + length, j : j + height].ravel() for i, j in _CORNERS])
    unknowns = (2 * cells[:, :, None] + np.arange(2)).reshape(-1, 8)
    entries = np.repeat(unknowns, 8, axis=1).ravel(), np.tile(unknowns, 8).ravel()
    # The first column of nodes is clamped, and a force pulls the far lower corner down.
    free = slice(2 * (height + 1), None)
    force = np.zeros(2 * nodes.size)
    force[2 * nodes[-1, 0] + 1] = -1

    element = _stiffness_of_a_square()
    density = np.full((length, height), _VOLUME)
    u = np.zeros_like(force)
    matrices = []
    for _ in range(STEPS):
        young = 1e-9 + density**3
        K = sp.csr_matrix((np.outer(young, element).ravel(), entries))[free, free]
        matrices.append(K)
        factors = splu(K.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        u[free] = factors.solve(force[free])
        energy = (u[unknowns] @ element * u[unknowns]).sum(axis=1)
        density = _next_design(density, energy.reshape(density.shape))

    points = np.repeat(np.argwhere(nodes >= 0), 2, axis=0)[free].astype(float)
    fields = np.zeros(len(points), int)
    return on_one_pattern(matrices, [force[free]] * STEPS, points=points, fields=fields)


def drifting3d(cells: int, time_step: float = 0.02) -> System:
    """Return implicit Euler steps of diffusion, as a hot and conductive spot crosses the cube."""
    V = skfem.Basis(box(cells, 1, 1, 1), skfem.ElementTetP1(), intorder=2)
    x = quadrature_points(V)
    walls = on_walls(V.doflocs)
    M = mass(V, 1 / time_step)
    matrices, loads = [], []
    temperature = np.zeros(V.N)
    for centre in np.linspace(0.3, 0.7, STEPS):
        spot = np.exp(-20 * ((x[0] - centre) ** 2 + (x[1] - 0.5) ** 2 + (x[2] - 0.4) ** 2))
        unknown = Unknown(V, 0, load(V, spot), walls)
        step = assemble(cells, [[M + laplacian(V, 1 + 9 * spot)]], [unknown], mass=M)
        b = step.b + step.operators["mass"] @ temperature
        jacobi = sp.diags(1 / step.A.diagonal())
        temperature, _ = cg(step.A, b, temperature, M=jacobi, atol=0)
        matrices.append(step.A)
        loads.append(b)
    return on_one_pattern(matrices, loads)


SYSTEMS = {make.__name__: make for make in (topology, drifting3d)}
