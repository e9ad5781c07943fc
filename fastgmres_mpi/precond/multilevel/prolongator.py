"""The prolongator P, from a coarse level to the one above it, and the coarse equations P^H A P."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...sparse.halo import Halo, Routes
from ...sparse.layout import Layout
from ...sparse.rows import CSR, Rows
from .agglomeration import STRIDE, Ownership
from .equations import Equations
from .galerkin import Groups, multiply, product, stacked


class Prolongator(ABC):
    """Collective. The coarse nodes have `block` rows each.

    This rank's columns of P are the rows of the coarse nodes that it owns, and after those the rows
    of the foreign ones among `nodes`, the global indices of the nodes that it interpolates from.
    """

    modes: NDArray | None = None
    """The coarse level's near-null space."""
    smoothed = True
    """Whether it interpolates well enough for a V-cycle."""
    nbytes: int

    def __init__(self, comm: Any, nodes: NDArray, ownership: Ownership, block: int) -> None:
        ranges, first = STRIDE * np.arange(comm.size + 1), STRIDE * comm.rank
        self.block, self.owned, self._moves = block, ownership.owned, ownership.moves
        self._ranges, self._first = block * ranges, block * first
        self._local_nodes, away = nodes - first, nodes // STRIDE != comm.rank
        foreign, found = np.unique(nodes[away], return_inverse=True)
        self._local_nodes[away] = self.owned + found
        self.routes = Routes(comm, foreign, ranges, ownership.moves)
        self._nodes = np.append(first + np.arange(self.owned), foreign)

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

    def coarsen(self, fine: Equations) -> Equations:
        rows, sizes = self._galerkin(fine.rows), fine.summed_diagonal
        sizes = self._restrict_sizes(fine.sizes if sizes is None else sizes)
        sizes = self._at_owners(sizes.reshape(-1, self.block)).reshape(-1)
        sizes = np.where(sizes > 0, sizes, sizes.max(initial=0))  # for unused unknowns
        return Equations(rows, sizes, self.block, self.modes)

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
        np.add.at(values, self.routes.send_rows, self.routes.at_owners(values[self.owned :]))
        return values[: self.owned]

    def _assembled(self, *parts: tuple[CSR, NDArray]) -> Rows:
        """Add matrices with a row for each column of P. Each has the indices of its columns."""
        n, first = self.block * self.owned, self._first
        pieces, targets = [], []
        for A, indices in parts:
            end, lengths = A.starts[n], np.diff(A.starts[n:]).reshape(-1, self.block)
            foreign = indices[A.columns[end:]], A.values[end:]
            lengths, j, values = self.routes.rows_to_owners(lengths, *foreign)
            pieces.append((CSR(A.starts[: n + 1], A.columns[:end], A.values[:end]), indices))
            pieces.append((CSR.of(lengths, np.arange(len(j), dtype=np.int32), values), j))
            targets += [np.arange(n), self._rows_of(self.routes.send_rows)]
        (C, indices), rows = stacked(*pieces), Groups(np.concatenate(targets), n)
        inside = (first <= indices) & (indices < first + n)
        outside = np.zeros(len(indices), bool)
        outside[C.columns] = True
        outside &= ~inside
        ghosts, far = np.unique(indices[outside]), np.full(len(indices), -1)
        far[outside] = np.searchsorted(ghosts, indices[outside])
        near = product(rows, C, Groups(np.where(inside, indices - first, -1), n), square=True)
        ghost = product(rows, C, Groups(far, len(ghosts)), square=False)
        return Rows(near, ghost, ghosts, self._ranges, first)


class SparseProlongator(Prolongator):
    """Any sparse matrix. Column j of `P` is the coarse row with the global index `columns[j]`."""

    def __init__(self, P: CSR, columns: NDArray, owned: int, halo: Halo, block: int = 1) -> None:
        nodes, unknowns = np.divmod(columns, block)
        super().__init__(halo.comm, nodes, Ownership(0, owned, True), block)
        local = (block * self._local_nodes + unknowns).astype(np.int32)
        self._P = CSR(P.starts, local[P.columns], P.values)
        lengths, j, values = halo.rows_to_users(P.starts, columns[P.columns], P.values)
        self._far_columns, far = extended(self.columns, j)
        self._far = CSR.of(lengths, far, values)
        """The rows of P for the ghosts. Its columns are those of P, and then some more."""
        self.nbytes = sum(A.columns.nbytes + A.values.nbytes for A in (self._P, self._far))

    @property
    def matrix(self) -> CSR:
        return self._P

    def _galerkin(self, A: Rows) -> Rows:
        R, width = self._P.transposed(self.block * len(self._nodes)), len(self._far_columns)
        np.conjugate(R.values, out=R.values)
        AP = multiply(A.own, self._P, width, A.ghost, self._far)
        return self._assembled((multiply(R, AP, width), self._far_columns))


def extended(known: NDArray, indices: NDArray) -> tuple[NDArray, NDArray]:
    """Append those of the indices that are new. Returns that list, and where each one is in it."""
    distinct, which = np.unique(indices, return_inverse=True)
    at, matches = np.full(len(distinct), -1, np.int32), np.searchsorted(distinct, known)
    found = np.append(distinct, -1)[matches] == known
    at[matches[found]] = np.flatnonzero(found)
    new = at < 0
    at[new] = len(known) + np.arange(np.count_nonzero(new))
    return np.append(known, distinct[new]), at[which]
