"""Finds the unknowns at each node, for a matrix that doesn't say."""

from typing import Any

import numpy as np

from .. import native
from ..machine.collectives import totals
from ..native import address
from ..sparse.rows import SAMPLES, Rows, spread

_LARGEST = 8
# Entries have cancelled if their sums come to less than this share of their sizes.
_CANCELLED = 0.15


def block_size(rows: Rows, comm: Any) -> int:
    """Collective. The largest size for which each row's entries for each other unknown cancel.

    Those are derivatives of another field, and mixing the two in one aggregate would spoil both.
    Where they don't cancel, pairing by quality treats them as it should.
    """
    sizes = [size for size in range(2, _LARGEST + 1) if rows.ranges[-1] % size == 0]
    if not sizes:
        return 1
    sample, ghosts = spread(len(rows.own), SAMPLES), rows.ghosts - rows.first
    where = (
        rows.own.reference(),
        rows.ghost.reference(),
        address(ghosts),
        len(sample),
        address(sample),
    )
    shares = np.zeros((len(sizes), 2))
    for size, out in zip(sizes, shares, strict=True):
        native.routine("cancellation", rows.own.single)(*where, size, address(out))
    sums = totals(comm, *shares.flat)
    found = zip(sizes, sums[::2], sums[1::2], strict=True)
    return max((size for size, left, whole in found if left < _CANCELLED * whole), default=1)
