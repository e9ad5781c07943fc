"""The near-null space of a vector field: its rigid body modes, or what a MatNest's block has."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.collectives import totals
from ..petsc.rows import near_null_vectors


class Modes(NamedTuple):
    """Both arrays have a row for each of this rank's rows."""

    vectors: NDArray
    nodes: NDArray
    """The global index of the row's node, or -1 if it is not of that field."""
    block: int


def rigid_body_modes(x: NDArray, components: NDArray, nodes: NDArray, comm: Any) -> Modes:
    """Collective. Each row has a point, a component and a node.

    The displacements come first, and then any rotations by the right-hand rule. A row whose
    component is negative is of another field.
    """
    d = x.shape[1]
    space = np.pad(x, ((0, 0), (0, 3 - d)))
    displaced = components[:, None] == np.arange(3)
    displaced[:, d:] = False
    axes = np.eye(3) if d == 3 else np.eye(3)[2:]
    rotations = [
        np.einsum("ij,ij->i", np.cross(axis, space), displaced) + (components == d + k)
        for k, axis in enumerate(axes)
    ]
    vectors = np.column_stack([displaced[:, :d], *rotations])
    is_used = np.array(totals(comm, *np.count_nonzero(vectors, axis=0))) > 0
    rows = totals(comm, *np.bincount(components + 1, minlength=vectors.shape[1] + 1)[1:])
    vectors = np.ascontiguousarray(vectors[:, is_used])
    return Modes(vectors, np.where(components < 0, -1, nodes), int(np.count_nonzero(rows)))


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
