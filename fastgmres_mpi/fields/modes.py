"""The near-null space of a vector field: its rigid body modes, or what a MatNest's block has."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.collectives import before_and_total, totals
from ..petsc.rows import near_null_vectors
from .hints import Points


class Modes(NamedTuple):
    """Both arrays have a row for each of this rank's rows."""

    vectors: NDArray
    nodes: NDArray
    """The global index of the row's node, or -1 if it is not of that field."""
    block: int


def rigid_body_modes(
    field: NDArray, component: NDArray, points: Points, d: int, comm: Any
) -> Modes:
    """Collective. The kth row of each of the field's d components belongs to node k.

    Unless `component` gives each as many rows as there are nodes, the numbering is node by node.
    """

    def running_count(mask: NDArray) -> NDArray:
        return before_and_total(comm, np.count_nonzero(mask))[0] + np.cumsum(mask) - 1

    sizes = np.bincount(component[field], minlength=d)[:d]
    if totals(comm, *sizes) != [points.count] * d:
        component = running_count(field) % d
    nodes = np.full(len(field), -1)
    for rows in (field & (component == c) for c in range(d)):
        nodes[rows] = running_count(rows)[rows]
    x, c = points.at(nodes[field]).T, component[field]
    translations = [c == i for i in range(d)]
    rotations = [x[i] * (c == j) - x[j] * (c == i) for i in range(d) for j in range(i)]
    vectors = np.zeros((len(field), d * (d + 1) // 2))
    vectors[field] = np.transpose(translations + rotations)
    return Modes(vectors, nodes, d)


def modes_of_a_block(nest: PETSc.Mat) -> Modes | None:
    """Return those of the first diagonal block that has a near-null space."""
    first, end = nest.getOwnershipRange()
    for k, indices in enumerate(nest.getNestISs()[0]):
        block = nest.getNestSubMatrix(k, k)
        if block and (own := near_null_vectors(block)) is not None:
            rows, size = indices.getIndices() - first, block.getBlockSize()
            vectors = np.zeros((end - first, own.shape[1]), own.dtype)
            nodes = np.full(end - first, -1)
            vectors[rows], nodes[rows] = own, np.arange(*block.getOwnershipRange()) // size
            return Modes(vectors, nodes, size)
    return None
