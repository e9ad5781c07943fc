"""The nodes and the components of a matrix whose unknowns are one vector field."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..machine.collectives import anywhere, before_and_total, totals
from ..sparse.halo import Routes
from ..sparse.rows import Rows
from .nodes import FirstRows, Nodes

# The rows of nodes that lack a component are a thin layer, whose matrix is well conditioned.
_STEPS = 12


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
        components[doubtful] = _components(rows, halo, doubtful, components, size)
        begins = (np.diff(components, prepend=-1) <= 0) | (nodes.unknowns == 0)
        last = np.maximum.accumulate(np.where(begins, rows.first + np.arange(len(begins)), -1))
        first_rows[doubtful] = np.where(last < 0, first_rows, last)[doubtful]
    is_first = first_rows == rows.first + np.arange(len(first_rows))
    of_nodes = FirstRows(nodes._replace(first_rows=first_rows), rows, comm)
    before, total = before_and_total(comm, np.count_nonzero(is_first))
    numbers = of_nodes.values(before + np.cumsum(is_first) - 1)
    return VectorField(size, total, numbers, components, of_nodes.lengths() == size)


def _components(rows: Rows, halo: Routes, some: NDArray, known: NDArray, size: int) -> NDArray:
    """Translate all other rows along each axis in turn, and see which of these rows follow.

    They come to rest by the conjugate gradient method, with a column for each axis.
    """
    parts = rows.own.of_rows(some), rows.ghost.of_rows(some)
    diagonal = rows.own.diagonal()[some, None]
    sizes = np.abs(diagonal)
    inverse = 1 / np.where(diagonal == 0, np.inf, diagonal)

    def forces(x: NDArray) -> NDArray:
        return (inverse * halo.product(parts, x)).real

    def dots(u: NDArray, v: NDArray) -> NDArray:
        return np.array(totals(halo.comm, *np.sum(sizes * u * v, axis=0)))

    def ratios(above: NDArray, below: NDArray) -> NDArray:
        return above / np.where(below > 0, below, np.inf)

    translations = (known[:, None] == np.arange(size)).astype(float)
    translations[some] = 0
    r = -forces(translations)
    x, p, squares = np.zeros_like(r), np.zeros_like(translations), dots(r, r)
    p[some] = r
    for _ in range(_STEPS):
        w = forces(p)
        alphas = ratios(squares, dots(p[some], w))
        x += alphas * p[some]
        r = r - alphas * w
        before, squares = squares, dots(r, r)
        p[some] = r + ratios(squares, before) * p[some]
    return x.argmax(axis=1)
