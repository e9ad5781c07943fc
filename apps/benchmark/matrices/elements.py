"""Finite element systems. Each function takes the number of cells along a side of length 1."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from numpy.typing import NDArray

from .forms import (
    Unknown,
    assemble,
    box,
    elasticity,
    form,
    laplacian,
    load,
    mass,
    on_walls,
    quadrature_points,
    with_pressure,
)
from .system import System


def _source(x: NDArray) -> NDArray:
    return np.exp(-20 * sum((along - 0.4) ** 2 for along in x))


def _eddy(x: NDArray) -> NDArray:
    """A flow without divergence around the third axis, which is at rest on the walls."""
    sine, slope = np.sin(np.pi * x) ** 2, np.sin(2 * np.pi * x)
    flow = np.zeros_like(x)
    flow[0], flow[1] = sine[0] * slope[1], -slope[0] * sine[1]
    return flow * sine[2:].prod(axis=0)


def _linear(cells: int, order: int = 2, length: int = 1) -> skfem.Basis:
    return skfem.Basis(box(cells, length, 1, 1), skfem.ElementTetP1(), intorder=order)


def _quadratic(cells: int, order: int = 2, length: int = 1) -> skfem.Basis:
    return skfem.Basis(box(cells, length, 1, 1), skfem.ElementTetP2(), intorder=order)


def jump3d(cells: int) -> System:
    """Diffusion, with 27 balls that conduct 100,000 times better than the rest."""
    V = _linear(cells, order=1)
    inside = ((3 * quadrature_points(V) % 1 - 0.5) ** 2).sum(axis=0) < 0.1
    K = laplacian(V, np.where(inside, 1e5, 1.0))
    return assemble(cells, [[K]], [Unknown(V, 0, load(V, 1.0), on_walls(V.doflocs))])


def quadratic3d(cells: int) -> System:
    """Poisson's equation with quadratic elements."""
    V = _quadratic(cells)
    f = load(V, _source(quadrature_points(V)))
    return assemble(cells, [[laplacian(V)]], [Unknown(V, 0, f, on_walls(V.doflocs))])


def dg2d(cells: int, diffusion: float = 1e-3) -> System:
    """Transport by discontinuous Galerkin elements, with upwinding and an interior penalty."""
    mesh, element = box(cells, 1, 1), skfem.ElementTriDG(skfem.ElementTriP1())
    V = skfem.Basis(mesh, element)
    wind = _eddy(x := quadrature_points(V))
    A = laplacian(V, diffusion) - form(lambda u, v: u * (wind * v.grad).sum(axis=0), V)

    def across(facets: list[skfem.Basis]) -> Any:
        """The normal points out of the first side. A wall has no second one."""
        normal, sides = np.asarray(facets[0].normals), list(zip(facets, (1, -1), strict=False))
        speed = (_eddy(quadrature_points(facets[0])) * normal).sum(axis=0)

        def flux(u: Any, v: Any, of_u: int, of_v: int) -> NDArray:
            slopes = ((u.grad * (of_v * v) + v.grad * (of_u * u)) * normal).sum(axis=0)
            outflow = np.maximum(of_u * speed, 0) + 20 * cells * diffusion
            return of_u * of_v * outflow * u * v - diffusion * slopes / len(sides)

        return sum(
            form(lambda u, v, signs=(of_u, of_v): flux(u, v, *signs), trial, test)
            for trial, of_u in sides
            for test, of_v in sides
        )

    A += across([skfem.InteriorFacetBasis(mesh, element, side=side) for side in (0, 1)])
    A += across([skfem.FacetBasis(mesh, element)])
    return System(A, load(V, _source(x)))


def _cantilever(cells: int, V: skfem.Basis, young: Any) -> System:
    """It is clamped at one end, and bends under its weight. Poisson's ratio is 0.3."""
    clamped = np.isclose(V.doflocs[0], 0)
    unknowns = [Unknown(V, 0, load(V, weight), clamped) for weight in (0.0, 0.0, -7.7e4)]
    return assemble(cells, elasticity(V, young / 2.6, young * 0.3 / 0.52), unknowns)


def elastic3d(cells: int) -> System:
    """A steel beam five times as long as it is wide, with linear elements."""
    return _cantilever(cells, _linear(cells, order=1, length=5), 2.1e11)


def bracket3d(cells: int) -> System:
    """A longer one with quadratic elements, in which every eighth slice is 100 times softer."""
    V = _quadratic(cells, length=8)
    soft = quadrature_points(V)[0].mean(axis=1, keepdims=True) % 1.25 > 1.25 * 7 / 8
    return _cantilever(cells, V, np.where(soft, 2.1e9, 2.1e11))


def _flow(cells: int, V: skfem.Basis, Q: skfem.Basis, viscosity: float, speed: float) -> System:
    """A Newton step at an eddy of this speed, with Taylor-Hood elements. One wall is open."""
    axes, x = range(len(V.doflocs)), quadrature_points(V)
    F = [[None for _ in axes] for _ in axes]
    along = laplacian(V, viscosity)
    if speed:
        wind = [V.interpolate(speed * component) for component in _eddy(V.doflocs)]
        along += form(lambda u, v: sum(wind[k] * u.grad[k] for k in axes) * v, V)
        F = [[mass(V, wind[row].grad[column]) for column in axes] for row in axes]
    for k in axes:
        F[k][k] = along if F[k][k] is None else along + F[k][k]
    walls = on_walls(V.doflocs) & (V.doflocs[0] < 1 - 1e-9)
    velocity = [Unknown(V, 0, load(V, (k + 1) * _source(x)), walls) for k in axes]
    blocks = with_pressure(F, V, Q)
    return assemble(cells, blocks, [*velocity, Unknown(Q, 1)], schur=-mass(Q) / viscosity)


def stokes3d(cells: int) -> System:
    V = _quadratic(cells)
    return _flow(cells, V, V.with_element(skfem.ElementTetP1()), 1.0, 0.0)


def navier3d(cells: int) -> System:
    V = _quadratic(cells, order=4)
    return _flow(cells, V, V.with_element(skfem.ElementTetP1()), 1 / 100, 1.0)


def cavity2d(cells: int) -> System:
    V = skfem.Basis(box(cells, 1, 1), skfem.ElementTriP2(), intorder=5)
    return _flow(cells, V, V.with_element(skfem.ElementTriP1()), 1 / 200, 1.0)


def _darcy(cells: int, V: skfem.Basis, Q: skfem.Basis, contrast: float) -> System:
    """Mixed Darcy flow, with Raviart-Thomas elements and a smoothly varying permeability."""
    x = quadrature_points(V)
    M = mass(V, contrast ** (np.cos(8 * x).prod(axis=0) / 2))
    B = form(lambda u, q: -u.div * q, V, Q)
    return assemble(cells, [[M, B.T], [B, None]], [Unknown(V), Unknown(Q, 1, load(Q, -_source(x)))])


def darcy2d(cells: int) -> System:
    V = skfem.Basis(box(cells, 1, 1), skfem.ElementTriRT0())
    return _darcy(cells, V, V.with_element(skfem.ElementTriP0()), 100)


def darcy3d(cells: int) -> System:
    V = skfem.Basis(box(cells, 1, 1, 1), skfem.ElementTetRT0(), intorder=2)
    return _darcy(cells, V, V.with_element(skfem.ElementTetP0()), 1e4)


def biot3d(cells: int, shear: float = 6e9, lame: float = 4e9) -> System:
    """One second in a loaded sandstone, in SI units. It rests on its base and drains at the top."""
    V = _quadratic(cells)
    Q, x = V.with_element(skfem.ElementTetP1()), quadrature_points(V)
    C = -mass(Q, 2e-11) - laplacian(Q, 1e-11 * 8 ** np.cos(6 * x[2]))
    base = np.isclose(V.doflocs[2], 0)
    solid = [Unknown(V, 0, load(V, force * _source(x)), base) for force in (0, 0, -2e4)]
    unknowns = [*solid, Unknown(Q, 1, fixed=np.isclose(Q.doflocs[2], 1))]
    fixed_stress = C - mass(Q, 1 / (lame + 2 * shear / 3))
    blocks = with_pressure(elasticity(V, shear, lame), V, Q, C)
    return assemble(cells, blocks, unknowns, schur=fixed_stress)


def cahn3d(cells: int, step: float = 4e-6, interface: float = 0.01) -> System:
    """A Newton step of the Cahn-Hilliard equation, as a mixture begins to separate."""
    V = _linear(cells)
    mixture = np.random.default_rng(0).normal(0.25, 0.01, V.N)
    c, M, K = np.asarray(V.interpolate(mixture)), mass(V), laplacian(V)
    blocks = [[M, step * K], [-mass(V, 100 * (3 * c**2 - 1)) - interface * K, M]]
    residual = load(V, 100 * (c**3 - c)) + interface * K @ mixture
    factor = M + np.sqrt(step * interface) * K
    return assemble(cells, blocks, [Unknown(V), Unknown(V, 1, residual)], factor=factor, mass=M)


def control3d(cells: int, regularisation: float = 1e-6) -> System:
    """Optimal control of Poisson's equation. The unknowns are the state and the adjoint."""
    V = _linear(cells)
    M, K, walls = mass(V), laplacian(V), on_walls(V.doflocs)
    target = load(V, 1.0 * (quadrature_points(V).max(axis=0) < 0.5))
    unknowns = [Unknown(V, 0, target, walls), Unknown(V, 1, fixed=walls)]
    blocks = [[M, K], [K, -M / regularisation]]
    return assemble(cells, blocks, unknowns, factor=K + M / np.sqrt(regularisation), mass=-M)


def eddy3d(cells: int) -> System:
    """Eddy currents with edge elements. A ball conducts 10,000 times better than the rest."""
    mesh = box(cells, 1, 1, 1)
    V = skfem.Basis(mesh, skfem.ElementTetN0(), intorder=2)
    x = quadrature_points(V)
    ball = ((x.mean(axis=2, keepdims=True) - 0.5) ** 2).sum(axis=0) < 0.09
    A = form(lambda u, v: (u.curl * v.curl).sum(axis=0), V) + mass(V, np.where(ball, 100, 0.01))
    # An edge points to its vertex with the higher number.
    vertex = sp.identity(mesh.nvertices, format="csr")
    gradient = vertex[mesh.edges.max(axis=0)] - vertex[mesh.edges.min(axis=0)]
    current = Unknown(V, 0, load(V, _source(x) * _eddy(x)), on_walls(V.doflocs))
    system = assemble(cells, [[A]], [current], gradient=gradient)
    system.arrays["vertices"] = mesh.p.T
    return system


SYSTEMS = {
    make.__name__: make
    for make in (
        *(jump3d, quadratic3d, dg2d, elastic3d, bracket3d, stokes3d, navier3d, cavity2d),
        *(darcy2d, darcy3d, biot3d, cahn3d, control3d, eddy3d),
    )
}
