"""Matrices for many ranks. A DMDA deals the grid out in boxes, and each rank builds its own."""

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc


def inclusions(x: NDArray, axis: int) -> tuple:
    """Diffusion in a cube, with 125 balls that conduct 1,000 times better."""
    inside = ((5 * x % 1 - 0.5) ** 2).sum(axis=0) < 0.1
    return np.where(inside, 1e3, 1.0), 0.0


def swirl(x: NDArray, axis: int) -> tuple:
    """Convection and diffusion in a square, with one eddy at a Peclet number of 100."""
    angle = np.pi * x
    return 1.0, (100, -100)[axis] * np.sin(angle[axis]) * np.cos(angle[1 - axis])


PROBLEMS = {"inclusions": (3, inclusions), "swirl": (2, swirl)}


def assemble(name: str, side: int) -> PETSc.Mat:
    """Central differences, with zeros on the boundary. A DMDA's first axis runs fastest."""
    dimension, coefficients = PROBLEMS[name]
    grid = PETSc.DMDA().create(sizes=(side,) * dimension, stencil_type="star", stencil_width=1)
    (corner, shape), (ghost_corner, ghost_shape) = grid.getCorners(), grid.getGhostCorners()
    points = np.indices(shape).reshape(dimension, -1) + np.array(corner)[:, None]

    def local(at: NDArray) -> NDArray:
        offsets = at - np.array(ghost_corner)[:, None]
        indices = np.ravel_multi_index(offsets, ghost_shape, "clip", "F")
        return np.where(((at >= 0) & (at < side)).all(axis=0), indices, -1)

    columns, values = [local(points)], [np.zeros(points.shape[1])]
    for axis, step in enumerate(np.eye(dimension, dtype=int)[:, :, None]):
        for sign in (-1, 1):
            diffusion, wind = coefficients((points + 1 + sign * step / 2) / (side + 1), axis)
            values[0] += diffusion
            values.append(sign * wind / (2 * side + 2) - diffusion)
            columns.append(local(points + sign * step))
    A, columns = grid.createMatrix(), np.stack(columns, axis=1).astype(PETSc.IntType)
    A.setValuesLocalRCV(columns[:, :1].copy(), columns, np.stack(values, axis=1))
    A.assemble()
    return A
