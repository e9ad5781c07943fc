"""One level on one rank, as c/cycle.h runs it."""

import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...machine.threads import one_blas_thread
from ...native import RUN, address, structs
from ...native.mpi import sum_over
from ...native.storage import block, zeros
from ...sparse.halo import Halo
from ...sparse.layout import Layout, factor_layout
from ...sparse.matrix import PackedMatrix
from ...sparse.messages import Messages
from ...sparse.sliced import Part, Sliced
from .equations import NOISE, Equations
from .galerkin import Groups
from .transfer import Transfer


class Level:
    """As it stands, this serves a rank that hands all of its rows to others."""

    def __init__(self, layout: Layout, dtype: np.dtype, above: Transfer | None) -> None:
        self.layout, self._dtype = layout, dtype
        foreign = above.block * above.routes.count if above else 0
        extent = layout.length + RUN + foreign
        self.struct = structs.Level(layout.length, extent, address(layout.row_at), steps=1)
        self.pointer = ctypes.addressof(self.struct)
        self._held: dict[str, NDArray] = {}
        vectors = block(5 if above else 3, extent, dtype)
        self._hold(**dict(zip("rxwzt", vectors, strict=False)))
        self._messages: list[Messages] = []
        if above:
            self._connect(above, vectors[:2, extent - foreign :])

    @property
    def nbytes(self) -> int:
        arrays = self.layout.place, self.layout.row_at, *self._held.values()
        return sum(array.nbytes for array in arrays)

    @property
    def slot_places(self) -> NDArray:
        """For each row of the transfer's slots."""
        foreign = np.arange(self.layout.length + RUN, self.struct.extent, dtype=np.int32)
        return np.append(self.layout.place, foreign)

    def fill(self, equations: Equations) -> None:
        """Take the values. Collective on the level's ranks."""

    def free(self) -> None:
        for messages in self._messages:
            messages.free()

    def _connect(self, above: Transfer, foreign: NDArray) -> None:
        """Foreign slots' residuals go to their owners, and corrections come back."""
        routes = above.routes
        guest_at = self.layout.place.reshape(-1, above.block)[routes.send_rows]
        self._hold(guest_at=guest_at, parcels=np.zeros(guest_at.shape, self._dtype))
        parcels = routes.to_users(self._held["parcels"])
        r, x = (routes.to_owners(vector.reshape(-1, above.block)) for vector in foreign)
        self._messages = [Messages(routes.comm, r, parcels), Messages(routes.comm, parcels, x)]
        self.struct.guests = guest_at.size
        self.struct.arrive, self.struct.leave = (each.struct for each in self._messages)

    def _hold(self, **arrays: NDArray) -> None:
        """Keeps them alive for the struct's fields of the same names."""
        self._held |= arrays
        for name, array in arrays.items():
            setattr(self.struct, name, address(array))


class Coarsest(Level):
    """A pseudo-inverse on one rank, since the matrix may be singular."""

    def fill(self, equations: Equations) -> None:
        assert equations.mass is not None
        A, n, d = equations.rows.own, len(equations), equations.mass**-0.5
        dense = np.zeros((n, n), self._dtype)
        dense[np.repeat(np.arange(n), np.diff(A.starts)), A.columns] = A.values
        inverse = np.zeros((self.layout.length,) * 2, self._dtype)
        with one_blas_thread():
            U, s, Vh = np.linalg.svd(np.nan_to_num(d[:, None] * dense * d, posinf=0, neginf=0))
            kept = s > NOISE
            inverse[:n, :n] = d[:, None] * (U[:, kept] / s[kept] @ Vh[kept]).conj().T * d
        self._hold(inverse=inverse)


class Smoothed(Level):
    def __init__(self, equations: Equations, comm: Any, above: Transfer | None) -> None:
        rows = equations.rows
        # For so few solves, the natural order saves more in set-up than wavefronts would after it.
        layout = factor_layout(rows.own, rows.first, wide=0)
        super().__init__(layout, rows.own.values.dtype, above)
        self.halo = Halo(comm, rows.ghosts, rows.ranges, self._dtype)
        self._lower = Sliced(rows.own, Part.BELOW, layout)
        self._upper = PackedMatrix(rows, layout, self.halo.exchange, Part.ABOVE)
        self.struct.matrix = self._upper.pointer
        excess = zeros(layout.length, rows.own.single)
        self._hold(pivots=np.ones(layout.length, self._dtype), excess=excess)
        self.struct.sum = sum_over(comm)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._lower.nbytes + self._upper.nbytes

    def fill(self, equations: Equations) -> None:
        """Each row is divided by its pivot, which also brings it into single precision's range."""
        rows, pivots = equations.rows, equations.pivots()
        self.layout.put(pivots, self._held["pivots"])
        left = np.reciprocal(pivots, out=pivots)
        self.struct.lower = self._lower.fill(rows.own, left=left).struct
        self._upper.fill(rows, left=left)
        match_sums = native.kernel("match_sums", self._dtype)
        native.check(match_sums(self.pointer, address(equations.sums)))

    def amplification(self, style: int, sweeps: int) -> float:
        """Collective. The factor by which the last of some cycles changes a random residual."""
        r, comm, squares = self._held["r"], self.halo.comm, []
        noise = np.random.default_rng(comm.rank).standard_normal(4099)
        r[: self.layout.length] = np.resize(noise, self.layout.length) * (self.layout.row_at >= 0)
        for _ in range(sweeps):
            native.check(native.kernel("relax", self._dtype)(self.pointer, style))
            squares.append(np.einsum("i,i", r.view(float), r.view(float)))
        before, after = comm.allreduce(np.array(squares[-2:])).tolist()
        return math.sqrt(after / before) if before else 0.0

    def descend_to(self, coarse: Level, P: Groups) -> None:
        places = np.append(coarse.slot_places, np.full(P.width, -1, np.int32))
        coarse_at = np.full((self.layout.length, P.width), -1, np.int32)
        self.layout.put(places.reshape(-1, P.width).take(P.of, axis=0), coarse_at)
        self._hold(coarse_at=coarse_at)
        if P.weights is not None:
            self._hold(weights=np.zeros(coarse_at.shape, self._held["excess"].dtype))
            self.layout.put(P.weights, self._held["weights"])
        self.struct.width, self.struct.next = P.width, coarse.pointer

    def free(self) -> None:
        super().free()
        self.halo.free()
