"""Turns a model's stencils into the matrix rows of a range of grid points."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .stencils import Model

_CHUNK = 1 << 14  # points at a time, so that the temporaries stay in the cache


def entries_per_point(model: Model) -> int:
    """An upper bound, reached inside the grid."""
    origin = [np.zeros(1, int)] * model.dimensions
    return sum(map(len, model.blocks(1, origin).values()))


def stencil_rows(model: Model, m: int, first: int, last: int) -> sp.csr_matrix:
    """The rows of points first..last-1, with sorted global columns and no stored zeros."""
    n = model.unknowns * m**model.dimensions
    room = (last - first) * entries_per_point(model)
    index = np.int32 if max(n, room) < 2**31 else np.int64
    data, indices = np.empty(room), np.empty(room, index)
    indptr = np.zeros((last - first) * model.unknowns + 1, index)
    row = 0
    for begin in range(first, last, _CHUNK):
        values, columns, counts = _chunk(model, m, np.arange(begin, min(begin + _CHUNK, last)))
        filled = slice(indptr[row], indptr[row] + len(values))
        data[filled], indices[filled] = values, columns
        indptr[row + 1 : row + 1 + len(counts)] = indptr[row] + np.cumsum(counts)
        row += len(counts)
    rows = sp.csr_matrix((data[: indptr[-1]], indices[: indptr[-1]], indptr), shape=(row, n))
    rows.sort_indices()
    return rows


def _chunk(model: Model, m: int, points: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Values and columns in row order, and the length of each row."""
    numbering = model.numbering(m, model.dimensions)
    position = numbering.position(points)
    blocks = model.blocks(m, position)
    steps = {step for stencil in blocks.values() for step in stencil}
    near = {step: model.unknowns * numbering.neighbour(points, position, *step) for step in steps}
    terms = [
        (equation, near[axis, side] + unknown, position[axis] + side, value)
        for (equation, unknown), stencil in blocks.items()
        for (axis, side), value in stencil.items()
    ]
    terms.sort(key=lambda term: (term[0], term[1][0]))
    equations, columns = np.array([term[0] for term in terms]), np.stack([t[1] for t in terms], 1)
    values = np.stack([np.where((at >= 0) & (at < m), value, 0.0) for *_, at, value in terms], 1)
    kept = values != 0
    counts = [kept[:, equations == equation].sum(1) for equation in range(model.unknowns)]
    return values[kept], columns[kept], np.stack(counts, 1).ravel()
