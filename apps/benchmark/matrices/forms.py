"""Meshes and weak forms, with scikit-fem. A vector field is one scalar space for each component."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
from numpy.typing import NDArray

from .system import System

Blocks = list[list[Any]]
# How far a vertex may move, in cells. Much more could turn a tetrahedron inside out.
_JITTER = 0.15


def box(cells: int, *lengths: int) -> skfem.Mesh:
    """Return triangles or tetrahedra, whose inner vertices are moved at random."""
    kind = skfem.MeshTri if len(lengths) == 2 else skfem.MeshTet
    regular = kind.init_tensor(*(np.linspace(0, side, side * cells + 1) for side in lengths))
    moves = np.random.default_rng(0).uniform(-_JITTER, _JITTER, regular.p.shape) / cells
    moves[:, on_walls(regular.p)] = 0
    through_space = np.argsort(regular.t.min(axis=0), kind="stable")
    return kind(regular.p + moves, np.ascontiguousarray(regular.t[:, through_space]))


def on_walls(points: NDArray) -> NDArray:
    return (np.isclose(points, 0) | np.isclose(points, points.max(axis=1)[:, None])).any(axis=0)


def quadrature_points(V: skfem.Basis) -> NDArray:
    return np.asarray(V.global_coordinates())


def form(integrand: Callable, trial: skfem.Basis, test: skfem.Basis | None = None) -> Any:
    return skfem.BilinearForm(lambda u, v, _: integrand(u, v)).assemble(trial, test or trial)


def load(V: skfem.Basis, f: Any) -> NDArray:
    """f is a number, or has a value at each quadrature point."""
    return skfem.LinearForm(lambda v, _: _summed(f * v)).assemble(V)


def mass(V: skfem.Basis, weight: Any = 1.0) -> Any:
    return form(lambda u, v: weight * _summed(u * v), V)


def laplacian(V: skfem.Basis, weight: Any = 1.0) -> Any:
    return form(lambda u, v: weight * _summed(u.grad * v.grad), V)


def elasticity(V: skfem.Basis, shear: Any, lame: Any) -> Blocks:
    def block(row: int, column: int) -> Any:
        def energy(u: Any, v: Any) -> NDArray:
            return shear * u.grad[row] * v.grad[column] + lame * u.grad[column] * v.grad[row]

        return form(energy, V) + (stiffness if row == column else 0)

    stiffness = laplacian(V, shear)
    return [[block(row, column) for column in range(3)] for row in range(3)]


def with_pressure(F: Blocks, V: skfem.Basis, Q: skfem.Basis, C: Any = None) -> Blocks:
    """Return [F B^T; B C], where B is minus the divergence."""
    B = [form(lambda u, q, axis=axis: -u.grad[axis] * q, V, Q) for axis in range(len(F))]
    return [*([*row, part.T] for row, part in zip(F, B, strict=True)), [*B, C]]


def _summed(values: NDArray) -> NDArray:
    """Over the components, if there is an axis before those of the cells and the points."""
    return values.sum(axis=0) if values.ndim == 3 else values


class Unknown(NamedTuple):
    """A scalar field, or one component of a vector field."""

    space: skfem.Basis
    field: int = 0
    load: Any = 0.0
    fixed: Any = False
    """A mask of the nodes where it is zero."""


def assemble(cells: int, blocks: Blocks, unknowns: Sequence[Unknown], **auxiliary: Any) -> System:
    """Number the rows through space, node by node, as a finite element library would.

    A Dirichlet condition becomes a row and a column of the identity. A square auxiliary matrix
    belongs to the last unknown.
    """

    def each_row(attribute: str) -> NDArray:
        return np.concatenate([np.broadcast_to(getattr(u, attribute), u.space.N) for u in unknowns])

    fields, free = each_row("field"), ~each_row("fixed")
    points = np.hstack([u.space.doflocs for u in unknowns])
    nodes = np.concatenate([np.arange(u.space.N) for u in unknowns])
    order = np.lexsort((nodes, fields, *np.floor(cells * points[::-1] + 0.25)))
    keep, ones = sp.diags(1.0 * free), sp.diags(1.0 * ~free)

    def finished(M: Any) -> Any:
        if M.shape[0] != M.shape[1]:
            return M.tocsr()[order]
        M = sp.block_diag([sp.csr_matrix((len(free) - M.shape[0],) * 2), M], "csr")
        return (keep @ M @ keep + ones).tocsr()[order][:, order]

    return System(
        finished(sp.bmat(blocks)),
        (free * each_row("load"))[order],
        {"fields": fields[order], "points": points.T[order]},
        {name: finished(M) for name, M in auxiliary.items()},
    )
