"""A copy of A with its rows and columns in a better order, and the way between the two orders."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..petsc import vectors
from ..petsc.assembly import matrix_from_rows, vector_from_rows
from ..sparse.halo import Routes
from ..sparse.rows import Rows


class Reordering:
    """Every method is collective. Row i goes to rank `parts[i]`, or with the first of its node."""

    def __init__(self, A: PETSc.Mat, rows: Rows, halo: Routes, parts: NDArray, block: int) -> None:
        comm, size, own = halo.comm, A.getSize()[0], rows.first + np.arange(len(parts))
        if block > 1:
            firsts, node = np.unique(own - own % block, return_inverse=True)
            parts = Routes(comm, firsts, rows.ranges).ghost_values(parts)[node]
        self._leaving = np.argsort(parts, kind="stable")
        indices, ranges = _numbered(comm, parts, self._leaving)
        self._routes = Routes(comm, indices[self._leaving], ranges)
        M = self._moved(rows, np.append(indices, halo.ghost_values(indices)), size)

        # Within a rank, Cuthill and McKee's order gives the smoother and the caches their locality.
        first, end = map(int, ranges[comm.rank : comm.rank + 2])
        graph = M[:, first:end] if block == 1 else M[::block, first:end:block]
        nodes = reverse_cuthill_mckee(graph, True) if end > first else np.arange(0)
        self._arrived = (block * nodes[:, None] + np.arange(block)).reshape(-1)
        final = np.empty(end - first, PETSc.IntType)
        final[self._arrived] = np.arange(first, end)
        M = M[self._arrived]
        outside = (M.indices < first) | (M.indices >= end)
        ghosts, which = np.unique(M.indices[outside], return_inverse=True)
        columns = np.append(final, final.dtype.type(0)).take(M.indices - first, mode="clip")
        columns[outside] = Routes(comm, ghosts, ranges).ghost_values(final)[which]
        M = sp.csr_matrix((M.data, columns, M.indptr), M.shape)
        M.sort_indices()
        self.A = matrix_from_rows(M, size, A.getComm().tompi4py())
        if A.getBlockSize() > 1:
            self.A.setBlockSize(A.getBlockSize())
        self._copy_null_spaces(A)

    def forward(self, values: NDArray) -> NDArray:
        """From this rank's entries in the user's order to its entries in the new one."""
        return self._routes.at_owners(values[self._leaving])[self._arrived]

    def back(self, values: NDArray) -> NDArray:
        arrived, out = np.empty_like(values), np.empty(len(self._leaving), values.dtype)
        arrived[self._arrived] = values
        out[self._leaving] = self._routes.ghost_values(arrived)
        return out

    @contextmanager
    def system(self, b: PETSc.Vec, x: PETSc.Vec) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        """Yield b and x in the new order. Afterwards x holds what was left in its copy."""
        copies = self._vector(b), self._vector(x)
        try:
            yield copies
            vectors.write(self.back(vectors.local(copies[1])), x)
        finally:
            for copy in copies:
                copy.destroy()

    def _vector(self, v: PETSc.Vec) -> PETSc.Vec:
        return vector_from_rows(self.forward(vectors.local(v)), self.A)

    def _moved(self, rows: Rows, indices: NDArray, size: int) -> Any:
        """Return the rows that arrive. `indices` are the new ones of the own and ghost columns."""
        widths = (rows.own, len(rows.own)), (rows.ghost, len(rows.ghosts))
        parts = [sp.csr_matrix((B.values, B.columns, B.starts), (len(B), n)) for B, n in widths]
        M = sp.hstack(parts, "csr")[self._leaving]
        columns = indices.astype(PETSc.IntType)[M.indices]
        lengths = np.diff(M.indptr).astype(np.int64)
        lengths, columns, values = self._routes.rows_to_owners(lengths, columns, M.data)
        starts = np.append(0, np.cumsum(lengths))
        return sp.csr_matrix((values, columns, starts), (len(lengths), size))

    def _copy_null_spaces(self, A: PETSc.Mat) -> None:
        for kind in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
            if (space := getattr(A, "get" + kind)()).handle:
                basis = [self._vector(v) for v in space.getVecs()]
                copy = PETSc.NullSpace().create(space.hasConstant(), basis, A.getComm())
                getattr(self.A, "set" + kind)(copy)
                for ours in (copy, *basis):
                    ours.destroy()


def _numbered(comm: Any, parts: NDArray, leaving: NDArray) -> tuple[NDArray, NDArray]:
    """Return a new index for each row, and the new ranges. A rank's rows keep their order."""
    counts = np.bincount(parts, minlength=comm.size)
    through, sizes = np.empty((2, comm.size), counts.dtype)
    comm.Scan(counts, through)
    comm.Allreduce(counts, sizes)
    ranges, indices = np.append(0, np.cumsum(sizes)), np.empty(len(parts), np.int64)
    shifts = ranges[:-1] + through - np.cumsum(counts)
    indices[leaving] = np.arange(len(parts)) + np.repeat(shifts, counts)
    return indices, ranges
