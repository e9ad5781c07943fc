"""Finds the unknowns at each node, for a matrix that doesn't say."""

from typing import Any

import numpy as np

from ..machine.collectives import totals
from ..sparse.rows import Rows

_LARGEST = 8
# Entries have cancelled if their sums come to less than this share of their sizes.
_CANCELLED = 0.15


def block_size(rows: Rows, comm: Any) -> int:
    """Collective. The largest size for which each row's entries for each other unknown cancel.

    Those are derivatives of another field, and mixing the two in one aggregate would spoil both.
    Where they don't cancel, pairing by quality treats them as it should.
    """
    sizes = [size for size in range(2, _LARGEST + 1) if rows.ranges[-1] % size == 0]
    sample, which, columns, values = rows.sample()
    far = columns >= len(rows.own)
    columns[far] = rows.ghosts[columns[far] - len(rows.own)] - rows.first
    offsets = columns - sample[which]
    norms = np.bincount(which, np.abs(values))
    values = values / np.where(norms > 0, norms, 1)[which]
    shares = np.zeros((len(sizes), 2))
    for total, size in zip(shares, sizes, strict=True):
        other = offsets % size
        groups, entries = (which * size + other)[other > 0], values[other > 0]
        sums = np.hypot(np.bincount(groups, entries.real), np.bincount(groups, entries.imag))
        total[:] = sums.sum(), np.abs(entries).sum()
    left, whole = np.reshape(totals(comm, *shares.flat), (-1, 2)).T
    return max(np.compress(left < _CANCELLED * whole, sizes).tolist(), default=1)
