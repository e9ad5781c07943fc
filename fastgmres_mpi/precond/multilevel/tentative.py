"""The prolongator of plain aggregation: constants, or the near-null space, on each aggregate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...sparse.halo import Halo
from ...sparse.layout import Layout
from ...sparse.numbering import Numbering
from ...sparse.rows import CSR, Rows
from .agglomeration import STRIDE, Ownership
from .equations import Equations
from .galerkin import Groups, product
from .prolongator import Prolongator

# Within one aggregate, less than this much of a near-null vector is no new direction.
_DEPENDENT = 1e-8
# Appended to a value for each group, it is what the rows of group -1 get.
_NO_GROUP = np.array([-1], np.int32)


class Aggregates(NamedTuple):
    pieces: Groups
    """Of this rank's rows. An aggregate that spans ranks has a piece or more on each."""
    indices: NDArray
    """The global index of each piece's aggregate."""
    ownership: Ownership


class Tentative(Prolongator):
    """Each row has one aggregate, which makes the Galerkin product a single pass."""

    smoothed = False

    def __init__(self, fine: Equations, aggregates: Aggregates, halo: Halo) -> None:
        own = Numbering(STRIDE * halo.comm.rank, aggregates.ownership.owned)
        indices = np.concatenate((aggregates.indices, _NO_GROUP))
        nodes, numbers = own.extended(indices)
        self._moves = aggregates.ownership.moves
        super().__init__(halo.comm, nodes, self._moves, fine.width)
        of = numbers[aggregates.pieces.of]
        self._P, weights = Groups(of, nodes.size()), None
        if fine.modes is not None:
            weights, self.modes = self._fitted(fine.modes)
            self._P = Groups(of, nodes.size(), weights)
        far = halo.ghost_values(indices[aggregates.pieces.of])
        far_nodes, far_of = Numbering(0, 0).extended(far)
        far_weights = None if weights is None else halo.ghost_values(weights)
        self._far = Groups(far_of, far_nodes.size(), far_weights)
        self._far_columns = far_nodes.of_rows(self.block).others
        if weights is None and self.block > 1:
            unknown = fine.unknowns[1]
            self._P = self._P.split(unknown, self.block)
            self._far = self._far.split(halo.ghost_values(unknown), self.block)
        kept = self._P.of, weights, self._far.of, far_weights
        self.nbytes = sum(array.nbytes for array in kept if array is not None)
        self._dtype = fine.diagonal.dtype

    @property
    def matrix(self) -> CSR:
        return self._P.matrix(self._dtype)

    @property
    def far(self) -> tuple[CSR, NDArray]:
        """Its rows for the ghosts, and the global indices of their columns."""
        return self._far.matrix(self._dtype), self._far_columns

    def packed(self, fine: Layout, places: NDArray) -> dict[str, NDArray]:
        if self._P.weights is not None:
            return super().packed(fine, places)
        coarse_places = np.full(fine.length, -1, np.int32)
        fine.put(np.concatenate((places, _NO_GROUP))[self._P.of], coarse_places)
        return {"places": coarse_places}

    def _galerkin(self, A: Rows) -> Rows:
        P = self._P
        L = P if P.weights is None else Groups(P.of, P.count, P.weights.conj())
        own, far = product(L, A.own, P, True), product(L, A.ghost, self._far, False)
        if self._moves:
            return self._assembled((own, self.columns), (far, self._far_columns))
        ghosts = self._far_columns if len(own) else self._far_columns[:0]
        return Rows(own, far, ghosts, self._ranges, self.numbering.first)

    def _restrict_sizes(self, sizes: NDArray) -> NDArray:
        return self._P.sums(sizes) if self._P.weights is None else super()._restrict_sizes(sizes)

    def _fitted(self, modes: NDArray) -> tuple[NDArray, NDArray]:
        """Factor modes = Q R on each aggregate. Q gives P's weights, and R the coarse modes."""
        groups, width = self._P, modes.shape[1]

        def sums(values: NDArray) -> NDArray:
            """For each aggregate, and a zero for the rows that have none."""
            own = self._at_owners(groups.sums(values))
            return np.concatenate([own, self.routes.ghost_values(own), [0]])

        Q = np.ascontiguousarray(modes.T * (groups.of >= 0))
        R = np.zeros((groups.count + 1, width, width), modes.dtype)
        for c, q in enumerate(Q):
            before = sums(np.abs(q) ** 2)
            for d in range(c):
                R[:, d, c] = along = sums(Q[d].conj() * q)
                q -= along[groups.of] * Q[d]
            after = sums(np.abs(q) ** 2)
            R[:, c, c] = norms = np.sqrt(after) * (after > _DEPENDENT**2 * before)
            q /= np.where(norms > 0, norms, np.inf)[groups.of]
        return Q.T.copy(), R[: self.owned].reshape(-1, width)
