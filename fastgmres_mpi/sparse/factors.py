"""Triangular factors in double precision, in the one form that is packed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..native import address
from .rows import CSR

# PETSc relaxes up to this many rows of one pattern together, if that leaves this share of blocks.
_NODE, _FEW_NODES = 5, 0.8


class Factors(NamedTuple):
    """L D U"""

    triangles: CSR
    """L and U in one pattern. Their diagonals are ones, whatever is stored there."""
    pivots: NDArray
    """1 / D"""


def of_sor(A: CSR, omega: float) -> Factors | None:
    """Of one symmetric sweep. None at a zero pivot."""
    node, diagonal, scratch = np.zeros((3, len(A)), np.int32)
    nodes = native.routine("nodes")(A.reference(), _NODE, address(node))
    if omega != 1 or nodes > _FEW_NODES * len(A):
        node = np.arange(len(A), dtype=np.int32)
    lu, pivots = np.empty_like(A.values), np.empty(len(A), A.values.dtype)
    outputs = map(address, (lu, pivots, diagonal, scratch))
    if native.routine("sor_factors", A.single)(A.reference(), address(node), omega, *outputs):
        return None
    return Factors(CSR(A.starts, A.columns, lu), pivots)


def of_lu(F: CSR) -> Factors | None:
    """As PETSc stores them, with U beyond the last start. None if they are stored otherwise."""
    arrays = _room(F, len(F.values))
    read = native.routine("lu_factors", F.single)
    return None if read(F.reference(), len(F.values), *map(address, arrays)) else _factors(*arrays)


def of_cholesky(F: CSR) -> Factors:
    arrays = _room(F, 2 * int(F.starts[-1]) - len(F))
    native.routine("cholesky_factors", F.single)(F.reference(), *map(address, arrays))
    return _factors(*arrays)


def _room(F: CSR, entries: int) -> tuple[NDArray, ...]:
    indices = np.zeros(len(F) + 2, np.int32), np.empty(entries, np.int32)
    return *indices, np.empty(entries, F.values.dtype), np.empty(len(F), F.values.dtype)


def _factors(starts: NDArray, columns: NDArray, lu: NDArray, pivots: NDArray) -> Factors:
    return Factors(CSR(starts[:-1], columns, lu), pivots)
