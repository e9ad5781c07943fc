"""P, from a coarse level to the one above it, and the coarse equations P^H A P."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...machine.comms import derived
from ...native.mpi import mpi
from ...sparse.halo import Halo, Routes
from ...sparse.rows import CSR, Rows
from .aggregates import Aggregates
from .equations import Equations
from .galerkin import Groups, product

# With fewer rows than this on each, a level's messages outweigh its work, and ranks merge.
# It also brings the coarsest level onto one rank.
_LEAST_ROWS = 1000
# Within one aggregate, less than this much of a near-null vector is no new direction.
_DEPENDENT = 1e-8


class Transfer:
    """Collective on the fine level's ranks.

    A rank has a slot for each aggregate that it owns, and after those one for each foreign
    aggregate that has some of its rows. A slot is `block` coarse rows.
    """

    def __init__(self, fine: Equations, aggregates: Aggregates, halo: Halo) -> None:
        comm, pieces, names = halo.comm, aggregates.pieces, aggregates.names
        self.block = block = fine.width
        ranges = _merged(aggregates.ranges, -(-_LEAST_ROWS // block))
        first, end = map(int, ranges[comm.rank : comm.rank + 2])
        self._owned, self._first = end - first, block * first
        self.rows = block * self._owned
        owners = np.diff(ranges) > 0
        self._ranges = block * np.append(ranges[:-1][owners], ranges[-1])
        self.comm = comm
        """Of the coarse level. It is false on a rank that has no part in it."""
        if not owners.all():
            part = 0 if self._owned else mpi().UNDEFINED
            self.comm = derived(comm, owners.tobytes(), lambda: comm.Split(part, comm.rank))

        slots, away = names - first, (names < first) | (names >= end)
        foreign, found = np.unique(names[away], return_inverse=True)
        slots[away] = self._owned + found
        self.routes = Routes(comm, foreign, ranges)
        self._moves = comm.allreduce(len(foreign)) > 0
        names = np.append(np.arange(first, end), foreign)
        self._slots = Groups(np.append(slots, -1).astype(np.int32)[pieces.of], len(names))

        self._modes = weights = None
        if fine.modes is not None:
            weights, self._modes = self._fitted(fine.modes)
        far = halo.ghost_values(np.append(names, -1)[self._slots.of])
        far_names = np.unique(far[far >= 0])
        far_slots = np.where(far < 0, -1, np.searchsorted(far_names, far))
        far_weights = None if weights is None else halo.ghost_values(weights)
        self._foreign, self._far_names = self._rows_of(foreign), self._rows_of(far_names)
        self.P = Groups(self._slots.of, len(names), weights)
        self._far = Groups(far_slots, len(far_names), far_weights)
        if weights is None and block > 1:
            unknown = fine.unknowns[1]
            self.P = self.P.split(unknown, block)
            self._far = self._far.split(halo.ghost_values(unknown), block)

    @property
    def nbytes(self) -> int:
        kept = self.P.of, self.P.weights, self._far.of, self._far.weights
        return sum(array.nbytes for array in kept if array is not None)

    @property
    def names(self) -> NDArray:
        """The coarse level's row for each of the slots' rows."""
        return np.append(self._first + np.arange(self.rows), self._foreign)

    def coarsen(self, fine: Equations) -> Equations | None:
        """None on a rank that has no part in the coarse level."""
        P, mass = self.P, fine.sizes if fine.mass is None else fine.mass
        L = P if P.weights is None else Groups(P.of, P.count, P.weights.conj())
        own, far = product(L, fine.rows.own, P, True), product(L, fine.rows.ghost, self._far, False)
        shares = [mass] if P.weights is None else np.abs(P.weights.T) ** 2 * mass
        mass = self._at_owners(np.stack([P.sums(s) for s in shares], 1).reshape(-1, self.block))
        mass = np.where(mass > 0, mass, mass.max(initial=0)).reshape(-1)  # for unused unknowns
        rows = Rows(own, far, self._far_names, self._ranges, self._first)
        if self._moves:
            rows = self._assembled(own, far)
        return Equations(rows, mass, self.block, self._modes) if self.comm else None

    def _rows_of(self, aggregates: NDArray) -> NDArray:
        return (self.block * aggregates[:, None] + np.arange(self.block)).reshape(-1)

    def _at_owners(self, values: NDArray) -> NDArray:
        """From each rank's share for its slots to the totals of the aggregates that it owns."""
        self.routes.add_to_owners(values[self._owned :], values)
        return values[: self._owned]

    def _fitted(self, modes: NDArray) -> tuple[NDArray, NDArray]:
        """modes = Q R on each aggregate, by Gram-Schmidt: P's weights, and the coarse modes."""
        slots, width = self._slots, modes.shape[1]

        def sums(values: NDArray) -> NDArray:
            """For each slot, and a zero for the rows that have none."""
            own = self._at_owners(slots.sums(values))
            return np.concatenate([own, self.routes.ghost_values(own), [0]])

        Q = np.ascontiguousarray(modes.T * (slots.of >= 0))
        R = np.zeros((slots.count + 1, width, width), modes.dtype)
        for c, q in enumerate(Q):
            before = sums(np.abs(q) ** 2)
            for d in range(c):
                R[:, d, c] = along = sums(Q[d].conj() * q)
                q -= along[slots.of] * Q[d]
            after = sums(np.abs(q) ** 2)
            R[:, c, c] = norms = np.sqrt(after) * (after > _DEPENDENT**2 * before)
            q /= np.where(norms > 0, norms, np.inf)[slots.of]
        return Q.T.copy(), R[: self._owned].reshape(-1, width)

    def _assembled(self, *products: CSR) -> Rows:
        """Sends the foreign slots' rows to their owners, who add them to theirs."""
        import scipy.sparse as sp  # slow to load, and most programs never come here

        comm, n, total = self.routes.comm, self.rows, int(self._ranges[-1])
        own, far = (
            sp.csr_matrix((A.values, names[A.columns], A.starts), (len(A), total))
            for A, names in zip(products, (self.names, self._far_names), strict=True)
        )
        slots = np.arange(n, n + len(self._foreign)).reshape(-1, self.block)
        sent = [
            comm.isend((own[rows.ravel()], far[rows.ravel()]), rank)
            for rank, rows in self.routes.to_owners(slots)
        ]
        parts = [(np.arange(n), own[:n]), (np.arange(n), far[:n])]
        for rank, owned in self.routes.to_users(self.routes.send_rows):
            parts += [(self._rows_of(owned), part) for part in comm.recv(source=rank)]
        mpi().Request.waitall(sent)
        entries = [(np.repeat(rows, np.diff(A.indptr)), A.indices, A.data) for rows, A in parts]
        i, j, values = map(np.concatenate, zip(*entries, strict=True))
        whole = sp.csr_matrix((values, (i, j)), (n, total))
        return _split(whole, self._ranges, self._first)


def _merged(ranges: NDArray, least: int) -> NDArray:
    """Runs of neighbouring ranks give their aggregates to the first of them."""
    total = int(ranges[-1])
    if total >= least * (len(ranges) - 1):
        return ranges
    parties = np.minimum(ranges[:-1], total - 1) * max(total // (2 * least), 1) // total
    hosts = np.append(np.unique(parties, return_index=True)[1], len(parties))
    return ranges[hosts[np.searchsorted(hosts, np.arange(len(ranges)))]]


def _split(A: Any, ranges: NDArray, first: int) -> Rows:
    """From SciPy's CSR with global columns."""

    def part(chosen: NDArray, columns: NDArray) -> CSR:
        starts = np.append(0, np.cumsum(chosen))[A.indptr]
        return CSR(starts.astype(np.int32), columns.astype(np.int32), A.data[chosen])

    inside = (first <= A.indices) & (A.indices < first + A.shape[0])
    ghosts, far = np.unique(A.indices[~inside], return_inverse=True)
    own = part(inside, A.indices[inside] - first)
    return Rows(own, part(~inside, far), ghosts.astype(np.int64), ranges, first)
