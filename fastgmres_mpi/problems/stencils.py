"""The model problems, as finite differences on a grid of m points a side, scaled by h^2."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .numbering import Boxes, Lines

Coefficient = float | NDArray
"""One value, or one for each grid point."""

Stencil = dict[tuple[int, int], Coefficient]
"""Keyed by (axis, -1 or +1) for a neighbour, and by CENTRE for the point itself."""

Blocks = dict[tuple[int, int], Stencil]
"""Keyed by (equation, unknown)."""

CENTRE = (0, 0)


@dataclass(frozen=True)
class Model:
    dimensions: int
    unknowns: int
    """At each grid point. They are interleaved."""
    default_size: int
    blocks: Callable[[int, list[NDArray]], Blocks]
    """Given m and the points' indices along each axis."""
    numbering: type[Lines] = Lines


def _sides(axis: int, diffusion: float, wind: Coefficient) -> Iterator:
    return (((axis, side), side * wind / 2 - diffusion) for side in (-1, 1))


def _transport(*winds: Coefficient, diffusion: float = 1.0, shift: float = 0.0) -> Stencil:
    """-diffusion Laplacian + wind . gradient - shift, by central differences."""
    stencil: Stencil = {CENTRE: 2 * len(winds) * diffusion - shift}
    for axis, wind in enumerate(winds):
        stencil.update(_sides(axis, diffusion, wind))
    return stencil


def _vortex(m: int, point: list[NDArray], strength: float) -> Stencil:
    x, y = (np.linspace(-1, 1, m + 2)[1:-1][index] for index in point)
    return _transport(strength * (2 * y * (1 - x * x)), -strength * (2 * x * (1 - y * y)))


def _convdiff3d(m: int, point: list[NDArray]) -> Blocks:
    wind = 50 / (m + 1)
    return {(0, 0): _transport(wind, wind, wind)}


def _recirculating(m: int, point: list[NDArray]) -> Blocks:
    return {(0, 0): _vortex(m, point, 100 / (m + 1))}


def _helmholtz(m: int, point: list[NDArray]) -> Blocks:
    h = 1 / (m + 1)
    return {(0, 0): _transport(10 * h, 0.0, shift=(25 * h) ** 2)}


def _oseen(m: int, point: list[NDArray]) -> Blocks:
    pressure = 2
    flow = _vortex(m, point, 100 * (1 / (m + 1)))
    blocks = {(pressure, pressure): _transport(0.0, 0.0, diffusion=0.1)}
    for velocity in (0, 1):
        blocks[velocity, velocity] = flow
        blocks[velocity, pressure] = blocks[pressure, velocity] = dict(_sides(velocity, 0.0, 1.0))
    return blocks


def _stokes(m: int, point: list[NDArray]) -> Blocks:
    """A staggered grid. Each cell has its pressure, and the velocities on its three upper faces."""
    pressure, blocks = 3, {}
    for velocity in range(3):
        blocks[velocity, velocity] = _transport(0.0, 0.0, 0.0)
        blocks[velocity, pressure] = {CENTRE: -1.0, (velocity, 1): 1.0}
        blocks[pressure, velocity] = {CENTRE: -1.0, (velocity, -1): 1.0}
    return blocks


MODELS = {
    "convdiff3d": Model(3, 1, 100, _convdiff3d),
    "recirculating": Model(2, 1, 400, _recirculating),
    "helmholtz": Model(2, 1, 300, _helmholtz),
    "oseen": Model(2, 3, 200, _oseen),
    "stokes": Model(3, 4, 50, _stokes, Boxes),
}
