"""The prolongator P, from a coarse level to the one above it, and the coarse equations P^H A P."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...machine.comms import derived
from ...native.mpi import mpi
from ...sparse.halo import Halo, Routes
from ...sparse.layout import Layout
from ...sparse.rows import CSR, Rows
from .equations import Equations
from .galerkin import Groups, adjoint, multiply, summed

# With fewer rows than this on each, a level's messages outweigh its work, and ranks merge.
# It also brings the coarsest level onto one rank.
_LEAST_ROWS = 1000


class Prolongator(ABC):
    """Collective on the fine level's ranks. `ranges` deals out coarse nodes of `block` rows each.

    This rank's columns of P are the rows of the coarse nodes that it owns, and after those the rows
    of the foreign ones among `nodes`, the global indices of the nodes that it interpolates from.
    """

    modes: NDArray | None = None
    """The coarse level's near-null space."""
    nbytes: int

    def __init__(self, comm: Any, nodes: NDArray, ranges: NDArray, block: int) -> None:
        self.block, ranges = block, _merged(ranges, -(-_LEAST_ROWS // block))
        first, end = map(int, ranges[comm.rank : comm.rank + 2])
        self._owned, self._first = end - first, block * first
        owners = np.diff(ranges) > 0
        self._ranges = block * np.append(ranges[:-1][owners], ranges[-1])
        self.comm = comm
        """Of the coarse level. It is false on a rank that has no part in it."""
        if not owners.all():
            part = 0 if self._owned else mpi().UNDEFINED
            self.comm = derived(comm, owners.tobytes(), lambda: comm.Split(part, comm.rank))
        self._local_nodes, away = nodes - first, (nodes < first) | (nodes >= end)
        foreign, found = np.unique(nodes[away], return_inverse=True)
        self._local_nodes[away] = self._owned + found
        self.routes = Routes(comm, foreign, ranges)
        self._nodes = np.append(np.arange(first, end), foreign)

    @property
    def columns(self) -> NDArray:
        """The global index of each of this rank's columns."""
        return self._rows_of(self._nodes)

    @property
    @abstractmethod
    def matrix(self) -> CSR:
        """This rank's rows of P."""

    def packed(self, fine: Layout, places: NDArray) -> dict[str, NDArray]:
        """Return the arrays of the C struct. `places` locate the columns in a coarse vector."""
        P = self.matrix
        lengths = np.zeros(fine.length + 1, np.int32)
        fine.put(np.diff(P.starts), lengths[1:])
        order = Groups(fine.place[P.row_indices()], fine.length).members()[1]
        starts, weights = np.cumsum(lengths, dtype=np.int32), P.values[order].astype(P.single)
        return {"starts": starts, "places": places[P.columns[order]], "weights": weights}

    def coarsen(self, fine: Equations) -> Equations | None:
        """Return None on a rank that has no part in the coarse level."""
        rows, sizes = self._galerkin(fine.rows), fine.summed_diagonal
        sizes = self._restrict_sizes(fine.sizes if sizes is None else sizes)
        sizes = self._at_owners(sizes.reshape(-1, self.block)).reshape(-1)
        sizes = np.where(sizes > 0, sizes, sizes.max(initial=0))  # for unused unknowns
        return Equations(rows, sizes, self.block, self.modes) if self.comm else None

    @abstractmethod
    def _galerkin(self, A: Rows) -> Rows: ...

    def _restrict_sizes(self, sizes: NDArray) -> NDArray:
        """Return this rank's share of the diagonal of P^H diag(sizes) P."""
        P = self.matrix
        shares = np.abs(P.values) ** 2 * sizes[P.row_indices()]
        return Groups(P.columns, self.block * len(self._nodes)).sums(shares)

    def _rows_of(self, nodes: NDArray) -> NDArray:
        return (self.block * nodes[:, None] + np.arange(self.block)).reshape(-1)

    def _at_owners(self, values: NDArray) -> NDArray:
        """Add the ranks' shares for each coarse node, and return the totals of the owned ones."""
        self.routes.add_to_owners(values[self._owned :], values)
        return values[: self._owned]

    def _assembled(self, *parts: tuple[CSR, NDArray]) -> Rows:
        """Add matrices with a row for each column of P. Each has the indices of its columns."""
        n, first = self.block * self._owned, self._first
        entries = [(A.row_indices(), indices[A.columns], A.values) for A, indices in parts]
        i, j, values = map(np.concatenate, zip(*entries, strict=True))
        away = i >= n
        node, unknown = np.divmod(i[away] - n, self.block)
        node, *arrived = self.routes.entries_to_owners(node, unknown, j[away], values[away])
        arrived[0] = node * self.block + arrived[0]
        i, j, values = (
            np.append(a[~away], b) for a, b in zip((i, j, values), arrived, strict=True)
        )
        inside = (first <= j) & (j < first + n)
        ghosts, far = np.unique(j[~inside], return_inverse=True)
        own = summed(i[inside], j[inside] - first, values[inside], n, n, square=True)
        ghost = summed(i[~inside], far, values[~inside], n, len(ghosts), square=False)
        return Rows(own, ghost, ghosts, self._ranges, first)


class SparseProlongator(Prolongator):
    """Any sparse matrix. Column j of `P` is the coarse row with the global index `columns[j]`."""

    def __init__(
        self, P: CSR, columns: NDArray, ranges: NDArray, halo: Halo, block: int = 1
    ) -> None:
        nodes, unknowns = np.divmod(columns, block)
        super().__init__(halo.comm, nodes, ranges, block)
        local = (block * self._local_nodes + unknowns).astype(np.int32)
        self._P = CSR(P.starts, local[P.columns], P.values)
        self._ghost, self._ghost_columns = ghost_rows(P, columns, halo)
        self.nbytes = sum(A.columns.nbytes + A.values.nbytes for A in (self._P, self._ghost))

    @property
    def matrix(self) -> CSR:
        return self._P

    def _galerkin(self, A: Rows) -> Rows:
        R = adjoint(self._P, len(own_columns := self.columns))
        factors = (A.own, self._P, own_columns), (A.ghost, self._ghost, self._ghost_columns)
        return self._assembled(
            *((multiply(R, multiply(B, P, len(j)), len(j)), j) for B, P, j in factors)
        )


def ghost_rows(P: CSR, columns: NDArray, halo: Halo) -> tuple[CSR, NDArray]:
    """Collective. Return the rows of P for the halo's ghosts, and the indices of their columns."""
    i, j, values = halo.entries_to_users(P.starts, columns[P.columns], P.values)
    indices, j = np.unique(j, return_inverse=True)
    return summed(i, j, values, halo.count, len(indices), square=False), indices


def _merged(ranges: NDArray, least: int) -> NDArray:
    """Runs of neighbouring ranks give their nodes to the first of them."""
    total = int(ranges[-1])
    if total >= least * (len(ranges) - 1):
        return ranges
    parties = np.minimum(ranges[:-1], total - 1) * max(total // (2 * least), 1) // total
    hosts = np.append(np.unique(parties, return_index=True)[1], len(parties))
    return ranges[hosts[np.searchsorted(hosts, np.arange(len(ranges)))]]
