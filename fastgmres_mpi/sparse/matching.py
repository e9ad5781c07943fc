"""Brings large entries onto the diagonal of a matrix that one rank holds whole."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address
from .rows import CSR

# Scales that span more than e to this power would overflow, and only the order is used.
_WIDEST = 200


def matched(A: Any) -> tuple[NDArray, NDArray, NDArray] | None:
    """The order of rows with the largest product on the diagonal; None if all orders leave a zero.

    With it come scales for rows and columns, which make those entries one and none larger.
    A is SciPy's CSR, without stored zeros.
    """
    n, lengths, logs = A.shape[0], np.diff(A.indptr), np.log(np.abs(A.data))
    if not lengths.all():
        return None
    largest = np.maximum.reduceat(logs, A.indptr[:-1])
    starts, columns = (indices.astype(np.int32, copy=False) for indices in (A.indptr, A.indices))
    costs = CSR(starts, columns, np.repeat(largest, lengths) - logs)
    order, (u, v) = np.empty(n, np.int32), np.zeros((2, n))
    status = native.routine("match")(costs.reference(), *map(address, (order, u, v)))
    if status < 0:
        raise MemoryError
    if np.ptp(v) > _WIDEST:
        u[:] = v[:] = 0
    return (order, np.exp(u - largest), np.exp(v)) if status else None
