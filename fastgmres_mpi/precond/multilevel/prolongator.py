"""The prolongator P, from a coarse level to the one above it, and the coarse equations P^H A P."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...native import address
from ...sparse.halo import Halo, Routes
from ...sparse.layout import Layout
from ...sparse.numbering import Numbering
from ...sparse.rows import CSR, Rows
from .agglomeration import STRIDE, ranges_of
from .equations import Equations
from .galerkin import Piece, merged, multiply


class Prolongator(ABC):
    """Collective. The coarse nodes have `block` rows each.

    This rank's columns of P are the rows of the coarse `nodes`: of those that it owns, and then of
    the others that it interpolates from. No rank has any others unless some node `moves`.
    """

    modes: NDArray | None = None
    """The coarse level's near-null space."""
    smoothed = True
    """Whether it interpolates well enough for a V-cycle."""
    nbytes: int

    def __init__(self, comm: Any, nodes: Numbering, moves: bool, block: int) -> None:
        self.block, self.owned = block, nodes.owned
        self.numbering = nodes.of_rows(block)
        """Of its columns."""
        self.routes = Routes(comm, nodes.others, ranges_of(comm.size, 1), moves)
        self._ranges = ranges_of(comm.size, block)

    @property
    def columns(self) -> NDArray:
        """The global index of each of this rank's columns."""
        return self.numbering.indices()

    @property
    @abstractmethod
    def matrix(self) -> CSR:
        """This rank's rows of P."""

    def packed(self, fine: Layout, places: NDArray) -> dict[str, NDArray]:
        """Return the arrays of the C struct. `places` locate the columns in a coarse vector."""
        P = self.matrix
        arrays = {
            "starts": np.empty(fine.length + 1, np.int32),
            "places": np.empty(len(P.values), np.int32),
            "weights": np.empty(len(P.values), P.single),
        }
        where = fine.length, address(fine.row_at), address(places)
        pack = native.routine("pack_prolongator", P.single)
        pack(P.reference(), *where, *map(address, arrays.values()))
        return arrays

    def coarsen(self, fine: Equations) -> Equations:
        rows, sizes = self._galerkin(fine.rows), fine.summed_diagonal
        sizes = self._restrict_sizes(fine.sizes if sizes is None else sizes)
        sizes = self._at_owners(sizes.reshape(-1, self.block)).reshape(-1)
        return Equations(rows, sizes, self.block, self.modes)

    @abstractmethod
    def _galerkin(self, A: Rows) -> Rows: ...

    def _restrict_sizes(self, sizes: NDArray) -> NDArray:
        """Return this rank's share of the diagonal of P^H diag(sizes) P."""
        P, shares = self.matrix, np.zeros(self.numbering.size())
        native.routine("restrict_sizes", P.single)(P.reference(), address(sizes), address(shares))
        return shares

    def _at_owners(self, values: NDArray) -> NDArray:
        """Add the ranks' shares for each coarse node, and return the totals of the owned ones."""
        arrived = self.routes.at_owners(values[self.owned :])
        if len(arrived):
            np.add.at(values, self.routes.send_rows, arrived)
        return values[: self.owned]

    def _assembled(self, *parts: tuple[CSR, NDArray]) -> Rows:
        """Add matrices with a row for each column of P. Each has the indices of its columns."""
        first, n, _ = self.numbering
        targets = Numbering(0, 0, self.routes.send_rows).of_rows(self.block).others
        pieces = []
        for A, indices in parts:
            end, lengths = A.starts[n], A.starts[n + 1 :] - A.starts[n:-1]
            leaving = lengths.reshape(-1, self.block), indices[A.columns[end:]], A.values[end:]
            lengths, j, values = self.routes.rows_to_owners(*leaving)
            pieces.append(Piece(CSR(A.starts[: n + 1], A.columns[:end], A.values[:end]), indices))
            if len(j):
                pieces.append(
                    Piece(CSR.of(lengths, np.arange(len(j), dtype=np.int32), values), j, targets)
                )
        return Rows(*merged(pieces, first, n), self._ranges, first)


class SparseProlongator(Prolongator):
    """Any sparse matrix. Column j of `P` is the coarse row with the global index `columns[j]`."""

    def __init__(self, P: CSR, columns: NDArray, owned: int, halo: Halo, block: int = 1) -> None:
        used = np.full(len(columns), -1)
        used[P.columns] = 0
        own = Numbering(STRIDE * halo.comm.rank, owned)
        nodes, _ = own.extended(columns // block | used)
        super().__init__(halo.comm, nodes, True, block)
        _, local = self.numbering.extended(columns | used)
        self._P = CSR(P.starts, local[P.columns], P.values)
        lengths, j, values = halo.rows_to_users(P.starts, columns[P.columns], P.values)
        self._far_numbering, far = self.numbering.extended(j)
        self._far = CSR.of(lengths, far, values)
        """The rows of P for the ghosts. Its columns are those of P, and then some more."""
        self.nbytes = sum(A.columns.nbytes + A.values.nbytes for A in (self._P, self._far))

    @property
    def matrix(self) -> CSR:
        return self._P

    def _galerkin(self, A: Rows) -> Rows:
        R, width = self._P.transposed(self.numbering.size()), self._far_numbering.size()
        np.conjugate(R.values, out=R.values)
        AP = multiply(A.own, self._P, width, A.ghost, self._far)
        return self._assembled((multiply(R, AP, width), self._far_numbering.indices()))
