"""Finds the unknowns that belong to one node or cell. Every function is collective."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import native
from ..machine.collectives import anywhere, totals
from ..machine.comms import private
from ..native import address
from ..sparse.halo import Routes
from ..sparse.rows import Rows, spread

LARGEST = 20
"""The unknowns of a cubic discontinuous element in three dimensions."""
# Interleaved nodes are tried at so many places on each rank.
_WINDOWS = 32
# Their blocks must be this many times as compact as those that begin at any other row. Without
# nodes, chance gives about 1.1. With them it is 1.8 or more.
_CONTRAST = 1.4
# This share of the entries of the blocks must be nonzero, or else this share of one column of the
# diagonal blocks, such as a pressure's. Two uncoupled fields fill a half of each.
_FILL, _COLUMN_FILL = 0.55, 0.8
# A block with this share of nonzeros is dense.
_DENSE = 0.9
# Runs of rows with one pattern are nodes if they have this mean length.
_RUN = 1.5
# This share of the rows may follow the last field, as wells do. So many frequent distances from the
# diagonal are then tried as the length of a field.
_TRAILING, _DISTANCES = 0.02, 8


class Nodes(NamedTuple):
    """Each array has an entry for each of this rank's rows."""

    size: int
    """The unknowns of most nodes."""
    first_rows: NDArray
    """The global index of the first row of the row's node."""
    unknowns: NDArray
    """The row's place in its node."""
    homes: NDArray | None
    """A rank for the row's node. None if each node's rows already follow each other on one rank."""

    @classmethod
    def of_lengths(cls, size: int, lengths: NDArray, first: int) -> "Nodes":
        """Return nodes that lie one after another, from this rank's first row on."""
        starts = np.repeat(np.cumsum(lengths) - lengths, lengths)
        return cls(size, first + starts, np.arange(len(starts)) - starts, None)

    @property
    def starts(self) -> NDArray:
        """Without `homes`: the row at which each node begins, and then the number of rows."""
        return np.append(np.flatnonzero(self.unknowns == 0), len(self.unknowns)).astype(np.int32)


class FirstRows:
    """The way between the rows and the first rows of their nodes. Every method is collective."""

    def __init__(self, nodes: Nodes, rows: Rows, comm: Any) -> None:
        self._routes: Routes | None = None
        self._which = nodes.first_rows - rows.first
        if nodes.homes is not None:
            wanted, self._which = np.unique(nodes.first_rows, return_inverse=True)
            self._routes = Routes(private(comm), wanted, rows.ranges)

    def values(self, of_rows: NDArray) -> NDArray:
        """Return for each row the value that the first row of its node has."""
        return (self._routes.ghost_values(of_rows) if self._routes else of_rows)[self._which]

    def lengths(self) -> NDArray:
        """Return for each row the number of rows that its node has."""
        counts = np.bincount(self._which)
        if self._routes:
            arrived = self._routes.at_owners(counts)
            counts = np.bincount(self._routes.send_rows, arrived, len(self._which))
        return self.values(counts.astype(np.int64))


def interleaved(rows: Rows, comm: Any, size: int, phase: int = 0) -> Nodes:
    """Return the nodes that begin where the global row leaves `phase` as its remainder."""
    indices = rows.first + np.arange(len(rows.own))
    first_rows = np.maximum(indices - (indices - phase) % size, 0)
    return _consecutive(rows, comm, size, first_rows)


def find_nodes(rows: Rows, comm: Any) -> Nodes | None:
    periodic = _periodic(rows, comm)
    runs = _runs(rows, comm)
    if not (runs and periodic):
        return periodic or runs or _by_field(rows, comm)
    # Where some nodes lack an unknown, the later ones are out of step.
    crossing = (periodic.unknowns == 0) & (runs.unknowns % runs.size > 0)
    return runs if anywhere(comm, crossing.any()) else periodic


def _consecutive(rows: Rows, comm: Any, size: int, first_rows: NDArray) -> Nodes:
    unknowns = rows.first + np.arange(len(first_rows)) - first_rows
    is_cut = anywhere(comm, (first_rows < rows.first).any())
    return Nodes(size, first_rows, unknowns, _owners(rows, first_rows) if is_cut else None)


def _owners(rows: Rows, indices: NDArray) -> NDArray:
    return np.searchsorted(rows.ranges, indices, "right") - 1


def _periodic(rows: Rows, comm: Any) -> Nodes | None:
    """Each rank may have a phase of its own, as after the wells of the rank before it."""
    A, n = rows.own, len(rows.own)
    windows = spread(max(n - 2 * LARGEST, 1), _WINDOWS).astype(np.int32)
    seen, counts = np.zeros(n + 2, np.int32), np.zeros((LARGEST + 1, LARGEST, 4))
    count_blocks = native.routine("count_blocks", A.single)
    count_blocks(
        A.reference(), rows.first, LARGEST, len(windows), *map(address, (windows, seen, counts))
    )
    blocks, entries, inner, longest = np.moveaxis(counts, 2, 0) / len(windows)
    blocks[blocks == 0] = np.inf
    compactness = inner / blocks
    phases = compactness.argmax(axis=1)
    second, best = np.sort(compactness, axis=1)[:, -2:].T
    in_phase = (each[np.arange(LARGEST + 1), phases] for each in (entries / blocks, inner, longest))
    local = np.array([best, second, *in_phase]) * n / max(rows.ranges[-1], 1)
    size = _best_size(*np.array(totals(comm, *local.flat)).reshape(local.shape))
    if not size:
        return None
    usual = int(np.argmax(totals(comm, *n * compactness[size])))
    is_clear = len(windows) == _WINDOWS and best[size] > _CONTRAST * second[size]
    return interleaved(rows, comm, size, phases[size] if is_clear else usual)


def _best_size(
    best: NDArray, second: NDArray, in_block: NDArray, in_diagonal: NDArray, in_column: NDArray
) -> int:
    """Each array has a mean for each size: the compactness in two phases, and the nonzeros."""
    sizes = np.arange(LARGEST + 1)
    contrasts = best / np.where(second > 0, second, np.inf)
    is_filled = (in_block > _FILL * sizes**2) | (in_column > _COLUMN_FILL * sizes)
    fits = is_filled & (contrasts > _CONTRAST)
    size = int(np.argmax(fits * contrasts))
    if not size or in_block[size] > _DENSE * size**2:
        return size
    # Sparse blocks may be the parts of a larger node, whose own block is dense.
    is_larger = fits & (sizes % size == 0) & (in_diagonal > _DENSE * sizes**2)
    return int(sizes.max(where=is_larger, initial=size))


def _runs(rows: Rows, comm: Any) -> Nodes | None:
    n = len(rows.own)
    run = np.empty(n, np.int32)
    native.routine("nodes")(rows.own.reference(), LARGEST, address(run))
    lengths = np.bincount(run - 1)
    runs = np.array(totals(comm, *np.bincount(lengths, minlength=LARGEST + 1)))
    if rows.ranges[-1] <= _RUN * runs.sum():
        return None
    in_runs = runs * np.arange(LARGEST + 1)
    size = 2 + int(np.argmax(in_runs[2:]))
    if size % 2 == 0 and size > 2 and 2 * in_runs[size // 2] > in_runs[size]:
        size //= 2  # two nodes with the same neighbours make one run
    first_rows = Nodes.of_lengths(size, lengths, rows.first).first_rows
    # This rank's first run may go on from the last one of the rank before it.
    ends = np.zeros((n, 3), np.int64)
    if n:
        ends[-1] = *_signature(rows, n - 1), first_rows[-1]
    wanted = np.arange(rows.first - 1, rows.first)[: bool(n and rows.first)]
    for *signature, first_row in Routes(private(comm), wanted, rows.ranges).ghost_values(ends):
        if tuple(signature) == _signature(rows, 0):
            first_rows[run == 1] = first_row
    return _consecutive(rows, comm, size, first_rows)


def _signature(rows: Rows, row: int) -> tuple[int, int]:
    """Return the number of a row's columns, and the sum of their global indices."""
    own, ghost = (A.columns[A.starts[row] : A.starts[row + 1]] for A in (rows.own, rows.ghost))
    columns = np.append(own + np.int64(rows.first), rows.ghosts[ghost])
    return len(columns), int(columns.sum())


class _Fields(NamedTuple):
    """The rows from each of the `starts` on are `size` fields of the same one of the `lengths`."""

    size: int
    starts: NDArray
    lengths: NDArray

    def places(self, indices: NDArray) -> tuple[NDArray, NDArray]:
        """Return the field of each of these rows, and the first row of its node."""
        part = np.searchsorted(self.starts, indices, "right") - 1
        start = self.starts[part]
        fields, nodes = np.divmod(indices - start, np.maximum(self.lengths[part], 1))
        trails = fields >= self.size
        return np.where(trails, 0, fields), np.where(trails, indices, start + nodes)


def _by_field(rows: Rows, comm: Any) -> Nodes | None:
    """The kth rows of all fields are one node, on each rank or over all ranks."""
    sample, which, columns, values = rows.sample()
    indices = rows.first + np.arange(len(rows.own))
    which, columns = which[values != 0], np.append(indices, rows.ghosts)[columns[values != 0]]
    distances = np.abs(columns - indices[sample][which])
    layouts = [*_layouts(rows, comm, distances)]
    counts = np.zeros((len(layouts), 1 + LARGEST))
    for layout, of_layout in zip(layouts, counts, strict=True):
        fields, nodes = layout.places(columns)
        is_inner = nodes == layout.places(indices[sample])[1][which]
        of_layout[0] = len(np.unique(nodes * len(sample) + which))
        of_layout[1:] = np.bincount(fields[is_inner], minlength=LARGEST)
    sampled, entries, *of_layouts = totals(comm, len(sample), len(columns), *counts.flat)
    fitting = []
    for k, (blocks, *inner) in enumerate(np.array(of_layouts).reshape(counts.shape)):
        size = layouts[k].size
        if entries > _FILL * size * blocks or max(inner) > _COLUMN_FILL * sampled:
            fitting.append((size, sum(inner) - blocks, k))
    if not fitting:
        return None
    layout = layouts[max(fitting)[2]]  # a part of a node fits too
    fields, first_rows = layout.places(indices)
    if len(layout.starts) > 1:
        return Nodes(layout.size, first_rows, fields, _owners(rows, first_rows))
    homes = np.minimum(first_rows * comm.size // layout.lengths[0], comm.size - 1)
    return Nodes(layout.size, first_rows, fields, homes)


def _layouts(rows: Rows, comm: Any, distances: NDArray) -> Iterator[_Fields]:
    n, shares = int(rows.ranges[-1]), np.diff(rows.ranges)
    distances = distances[distances * (LARGEST + 1) > n]
    distances = distances[n % distances <= _TRAILING * n]
    found, frequencies = np.unique(distances, return_counts=True)
    frequent = comm.bcast(found[np.argsort(-frequencies, kind="stable")[:_DISTANCES]].tolist())
    exact = [n // size for size in range(2, LARGEST + 1) if n and n % size == 0]
    for length in sorted({*frequent, *exact}):
        if 2 <= n // length <= LARGEST:
            yield _Fields(n // length, np.array([0]), np.array([length]))
    for size in range(2, LARGEST + 1):
        if comm.size > 1 and not (shares % size).any():
            yield _Fields(size, rows.ranges[:-1], shares // size)
