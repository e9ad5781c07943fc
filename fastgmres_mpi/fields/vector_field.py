"""The nodes and the components of a matrix whose unknowns are one vector field."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..machine.collectives import anywhere, before_and_total
from ..sparse.halo import Routes
from ..sparse.rows import Rows
from .nodes import FirstRows, Nodes

# The components of nodes that lack some are guessed so often, each time from the last guesses.
_SWEEPS = 4


class VectorField(NamedTuple):
    """Each array has an entry for each of this rank's rows."""

    size: int
    total: int
    """The nodes on all ranks."""
    nodes: NDArray
    """Counted from 0, over all ranks."""
    components: NDArray
    whole: NDArray
    """A mask of the rows whose node has all components. A roller takes one away."""


def vector_field(rows: Rows, halo: Routes, nodes: Nodes) -> VectorField | None:
    """Collective."""
    # Two nodes with the same neighbours look like one, which is then too long.
    size, comm = 2 if nodes.size % 3 else 3, halo.comm
    is_apart = nodes.first_rows + nodes.unknowns != rows.first + np.arange(len(nodes.unknowns))
    if nodes.size % size or (nodes.size > size and anywhere(comm, is_apart.any())):
        return None
    lengths = FirstRows(nodes, rows, comm).lengths()
    components = nodes.unknowns % size
    first_rows = nodes.first_rows + nodes.unknowns - components
    if anywhere(comm, (lengths % size).any()):
        doubtful = np.flatnonzero(lengths != size)
        components[lengths % size > 0] = -1
        for _ in range(_SWEEPS):
            components[doubtful] = _guessed(rows, halo, doubtful, components, size)
        begins = (np.diff(components, prepend=-1) <= 0) | (nodes.unknowns == 0)
        last = np.maximum.accumulate(np.where(begins, rows.first + np.arange(len(begins)), -1))
        first_rows[doubtful] = np.where(last < 0, first_rows, last)[doubtful]
    is_first = first_rows == rows.first + np.arange(len(first_rows))
    of_nodes = FirstRows(nodes._replace(first_rows=first_rows), rows, comm)
    before, total = before_and_total(comm, np.count_nonzero(is_first))
    numbers = of_nodes.values(before + np.cumsum(is_first) - 1)
    return VectorField(size, total, numbers, components, of_nodes.lengths() == size)


def _guessed(rows: Rows, halo: Routes, some: NDArray, components: NDArray, size: int) -> NDArray:
    """A row's entries for its own component sum to minus its diagonal, and the others to zero."""
    diagonal = rows.own.diagonal()[some]
    marks = (components[:, None] == np.arange(size)).astype(float)
    sums = halo.product((rows.own.of_rows(some), rows.ghost.of_rows(some)), marks)
    shares = (sums / np.where(diagonal == 0, 1, diagonal)[:, None]).real - marks[some]
    return shares.argmin(axis=1)
