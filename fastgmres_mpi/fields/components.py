"""Finds the components of a vector field, for a matrix that doesn't say.

A row's entries for another component are derivatives, so they cancel. That tests each of the usual
ways to number such a field.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..machine.collectives import before_and_total, totals
from ..native import address
from ..sparse.halo import Routes
from ..sparse.rows import Rows

MOST_COMPONENTS = 4
# The entries for the other components must sum to less than these shares of the diagonal, and of
# their own sizes. In a wrong numbering they sum to half of the diagonal or more.
_OF_DIAGONAL, _OF_SIZES = 0.2, 0.6
# They must be this share of all entries. With two components, half are.
_PARTED = 0.4
# Of two numberings that fit about equally, the one that parts more entries wins.
_FINER = 0.05


def components(rows: Rows, halo: Routes, field: NDArray, fixed: NDArray) -> tuple[NDArray, int]:
    """Collective. Return a component for each row of a field, with 0 elsewhere, and their number.

    Both arguments are masks. The `fixed` rows have no couplings, and may belong to the field.
    """
    places = np.stack([field, *_places(rows, halo, field, fixed)], axis=1)
    sample, which, columns, values = rows.sample(np.flatnonzero(field))
    seen = np.concatenate([places, halo.ghost_values(places)])[columns]
    diagonal = np.bincount(which, np.abs(values) * (columns == sample[which]), len(sample))
    values = values / np.where(diagonal > 0, diagonal, np.inf)[which]

    trials, scores = [*product(range(1, places.shape[1]), range(2, MOST_COMPONENTS + 1))], []
    for way, count in trials:
        own = _component(places[sample, way], count)[which]
        other = (seen[:, 0] > 0) & (_component(seen[:, way], count) != own)
        parts = (
            np.bincount(which, part * other, len(sample)) for part in (values.real, values.imag)
        )
        sums, sizes = np.hypot(*parts), np.bincount(which, np.abs(values) * other, len(sample))
        scores += [np.minimum(sums, 1).sum(), np.minimum(sizes, 1).sum(), other.sum()]
    size, entries, *scores = totals(halo.comm, len(sample), seen[:, 0].sum(), *scores)
    fitting = [
        (sums / size - _FINER * parted / entries, trial)
        for trial, (sums, sizes, parted) in zip(trials, np.reshape(scores, (-1, 3)), strict=True)
        if parted > _PARTED * entries and sums <= min(_OF_DIAGONAL * size, _OF_SIZES * sizes)
    ]
    if not fitting:
        return np.zeros(len(field), np.int32), 1
    way, count = min(fitting)[1]
    return _component(places[:, way], count) * field, count


def _places(rows: Rows, halo: Routes, field: NDArray, fixed: NDArray) -> Iterator[NDArray]:
    """Yield each row's place in the field: an index, or the share of the rows before it."""
    for counted in (field | fixed, field):
        index, own = np.cumsum(counted) - 1.0, np.count_nonzero(counted)
        before, total = before_and_total(halo.comm, own)
        yield before + index  # node by node
        yield (index + 0.5) / max(own, 1)  # component by component on each rank
        yield (before + index + 0.5) / max(total, 1)  # and over all ranks
    # Fixed rows of another field shift the count. So it begins again at each whole node: a run of
    # rows with one pattern, and of the usual length.
    run = np.empty(len(field), np.int32)
    native.routine("nodes")(rows.own.reference(), len(field), address(run))
    kept, place = np.flatnonzero(field | fixed), np.zeros(len(field))
    if len(kept):
        lengths, index = np.bincount(run[kept])[run[kept]], np.arange(len(kept))
        begins = (np.diff(run[kept], prepend=-1) > 0) & (lengths >= max(np.median(lengths), 2))
        place[kept] = index - np.maximum.accumulate(np.where(begins, index, begins.argmax()))
    yield place


def _component(places: NDArray, count: int) -> NDArray:
    whole = places.astype(np.int64)
    return (whole % count + (count * (places - whole)).astype(np.int64)).astype(np.int32)
