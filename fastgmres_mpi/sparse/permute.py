"""The two ends of moving a matrix's rows to other places and other ranks."""

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address
from .rows import CSR, Rows


def gathered(A: Rows, rows: NDArray, indices: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return the lengths, the columns and the values of these rows.

    `indices` are the new global ones of the own columns, and then of the ghosts.
    """
    lengths = (np.diff(A.own.starts) + np.diff(A.ghost.starts))[rows].astype(np.int64)
    columns, values = np.empty(lengths.sum(), np.int64), np.empty(lengths.sum(), A.own.values.dtype)
    arrays = rows.astype(np.int64), indices.astype(np.int64), columns, values
    parts = A.own.reference(), A.ghost.reference()
    native.routine("gather_rows", A.own.single)(*parts, len(rows), *map(address, arrays))
    return lengths, columns, values


def placed(arrived: list[NDArray], rows: NDArray, ranges: NDArray, first: int) -> Rows:
    """Row i is row `rows[i]` of what was `gathered`. Every entry of the diagonal is stored.

    The result names a ghost again for each of its entries, as PETSc's assembly wants them.
    """
    lengths, columns, values = arrived
    n, room = len(rows), len(values) + len(rows)  # what is not used is never touched
    own = CSR(np.zeros(n + 1, np.int32), np.empty(room, np.int32), np.empty(room, values.dtype))
    far = np.zeros(n + 1, np.int32), np.empty(room, np.int64), np.empty(room, values.dtype)
    inputs = rows.astype(np.int64), np.append(0, np.cumsum(lengths)), columns, values
    outputs = np.empty(lengths.max(initial=0), np.int32), own.starts, own.columns, own.values, *far
    native.routine("place_rows", own.single)(
        n, *map(address, inputs), first, *map(address, outputs)
    )
    near, count = own.starts[-1], far[0][-1]
    own = CSR(own.starts, own.columns[:near], own.values[:near])
    return Rows(own, CSR(far[0], np.arange(count), far[2][:count]), far[1][:count], ranges, first)
