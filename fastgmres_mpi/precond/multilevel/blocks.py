"""Finds the unknowns at each node, for a matrix that doesn't say."""

from typing import Any

import numpy as np

from ...machine.collectives import totals
from ...sparse.rows import Rows
from .galerkin import Groups

_LARGEST, _SAMPLES, _LONGEST_ROW = 8, 251, 1000
# Entries have cancelled if their sums come to less than this share of their sizes.
_CANCELLED = 0.15


def block_size(rows: Rows, comm: Any) -> int:
    """Collective. The largest size for which each row's entries for each other unknown cancel.

    Those are derivatives of another field, and mixing the two in one aggregate would spoil both.
    Where they don't cancel, pairing by quality treats them as it should.
    """
    sizes = [size for size in range(2, _LARGEST + 1) if rows.ranges[-1] % size == 0]
    own = rows.own
    sample = np.unique(np.random.default_rng(0).integers(len(own) or 1, size=_SAMPLES))[: len(own)]
    parts = []
    for A, indices in ((own, None), (rows.ghost, rows.ghosts)):
        lengths = np.minimum(A.starts[sample + 1] - A.starts[sample], _LONGEST_ROW)
        which = np.repeat(np.arange(len(sample)), lengths)
        at = np.arange(len(which)) + (A.starts[sample] - np.cumsum(lengths) + lengths)[which]
        columns = (
            A.columns[at] + np.int64(rows.first) if indices is None else indices[A.columns[at]]
        )
        parts.append((which, columns - rows.first - sample[which], A.values[at]))
    which, offsets, values = map(np.concatenate, zip(*parts, strict=True))
    norms = np.bincount(which, np.abs(values))
    values = values / np.where(norms > 0, norms, 1)[which]
    shares = np.zeros((len(sizes), 2))
    for total, size in zip(shares, sizes, strict=True):
        other = offsets % size
        sums = Groups(np.where(other > 0, which * size + other, -1), len(sample) * size).sums(
            values
        )
        total[:] = np.abs(sums).sum(), np.abs(values[other > 0]).sum()
    left, whole = np.reshape(totals(comm, *shares.flat), (-1, 2)).T
    return max(np.compress(left < _CANCELLED * whole, sizes).tolist(), default=1)
