"""A copy of a matrix without its stored zeros, for the products of a long solve.

Many programs store a dense block for each pair of nodes, and half of their entries may be zeros.
"""

import numpy as np
from petsc4py import PETSc

from ..machine import memory
from ..machine.collectives import anywhere, totals
from ..machine.node import ranks_on_node
from ..petsc.rows import indexable, local_rows, matrix_on, nonzeros
from ..sparse.rows import CSR, Rows

AFTER = 25
"""The products after which a solve looks for zeros. The copy costs as much as a few of them."""
# It pays if this share of the entries are zeros, and a rank has so many entries.
_ZEROS, _LEAST_ENTRIES = 1 / 3, 100_000
# It may take this share of the free memory, at so many bytes for each entry of A.
_SHARE, _PEAK_BYTES = 0.5, 20


def compacted(A: PETSc.Mat) -> PETSc.Mat | None:
    """Collective. Return None where it would not pay."""
    if A.getType() not in ("seqaij", "mpiaij") or not np.array_equal(
        A.getOwnershipRanges(), A.getOwnershipRangesColumn()
    ):
        return None
    comm, entries, share = A.comm.tompi4py(), nonzeros(A), 0.0
    if entries and indexable(A):
        with local_rows(A) as rows:
            values = rows.sample().values
        share = np.count_nonzero(values == 0) / max(len(values), 1)
    zeros, all_entries = totals(comm, share * entries, entries)
    if zeros < _ZEROS * all_entries or all_entries < _LEAST_ENTRIES * comm.size:
        return None
    room = _SHARE * memory.touchable_bytes(ranks_on_node(comm))
    if anywhere(comm, _PEAK_BYTES * entries > room or not indexable(A)):
        return None
    with local_rows(A) as rows:
        own, ghost = map(_without_zeros, (rows.own, rows.ghost))
        return matrix_on(Rows(own, ghost, rows.ghosts, rows.ranges, rows.first), A.comm)


def _without_zeros(A: CSR) -> CSR:
    kept = np.flatnonzero(A.values != 0)
    return CSR(np.searchsorted(kept, A.starts), A.columns[kept], A.values[kept])
