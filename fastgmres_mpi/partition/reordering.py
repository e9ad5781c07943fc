"""A copy of A with its rows and columns in a better order, and the way between the two orders."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..fields.nodes import FirstRows, Nodes
from ..petsc import vectors
from ..petsc.assembly import vector_from_rows
from ..petsc.rows import matrix_on
from ..sparse.halo import Routes
from ..sparse.permute import gathered, placed
from ..sparse.rows import Rows


class Reordering:
    """Every method is collective. The rows of each node come to follow each other on one rank.

    With `parts`, a node goes to the rank that is given for its first row, and each rank's nodes are
    put in Cuthill and McKee's order, which gives the smoother and the caches their locality.
    Without, the nodes keep their order.
    """

    def __init__(
        self, A: PETSc.Mat, rows: Rows, halo: Routes, nodes: Nodes, parts: NDArray | None = None
    ) -> None:
        comm = halo.comm
        self.is_partitioned = parts is not None
        first_rows = FirstRows(nodes, rows, comm)
        parts = nodes.homes if parts is None else first_rows.values(parts)
        assert parts is not None
        self._leaving = np.argsort(parts.astype(np.min_scalar_type(comm.size)), kind="stable")
        arrivals, ranges = _numbered(comm, parts, self._leaving)
        self._routes = Routes(comm, arrivals[self._leaving], ranges)
        first, end = map(int, ranges[comm.rank : comm.rank + 2])

        if self.is_partitioned:
            keys = self._bandwidth_keys(rows, halo, nodes, first_rows.values(arrivals), ranges)
        else:
            keys = self._routes.at_owners(nodes.first_rows[self._leaving])
        self._arrived = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[self._arrived], prepend=-1))
        self.nodes = Nodes.of_lengths(nodes.size, np.diff(starts, append=end - first), first)
        self.indices = self.back(np.arange(first, end, dtype=PETSc.IntType))
        """The new index of each of this rank's old rows."""

        columns = np.append(self.indices, halo.ghost_values(self.indices))
        arrived = self._routes.rows_to_owners(*gathered(rows, self._leaving, columns))
        self.A = matrix_on(placed(arrived, self._arrived, ranges, first), A.comm)
        if A.getBlockSize() > 1:
            self.A.setBlockSize(A.getBlockSize())
        self._copy_null_spaces(A)

    def forward(self, values: NDArray) -> NDArray:
        """From this rank's entries in the user's order to its entries in the new one."""
        return self._routes.at_owners(values[self._leaving])[self._arrived]

    def forward_rows(self, M: Any) -> Any:
        """The same for the rows of a SciPy matrix."""
        M = M[self._leaving]
        fields = np.diff(M.indptr).astype(np.int64), M.indices.astype(np.int64), M.data
        lengths, columns, values = self._routes.rows_to_owners(*fields)
        return _as_csr(lengths, columns, values, M.shape[1])[self._arrived]

    def back(self, values: NDArray) -> NDArray:
        arrived = np.empty_like(values)
        out = np.empty((len(self._leaving), *values.shape[1:]), values.dtype)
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

    def _bandwidth_keys(
        self, rows: Rows, halo: Routes, nodes: Nodes, firsts: NDArray, ranges: NDArray
    ) -> NDArray:
        """Return the place of each arriving row's node, for which its first row stands.

        `firsts` are the indices with which those first rows arrive.
        """
        first, end = ranges[halo.comm.rank : halo.comm.rank + 2]
        indices = np.append(firsts, halo.ghost_values(firsts))
        is_first = nodes.unknowns[self._leaving] == 0
        lengths = np.zeros(len(is_first), np.int64)
        lengths[is_first], columns, _ = gathered(rows, self._leaving[is_first], indices)
        lengths, columns = self._routes.rows_to_owners(lengths, columns)
        graph = _as_csr(lengths, columns, np.ones(len(columns), np.int8), ranges[-1])[:, first:end]
        places = np.empty(end - first, np.int64)
        if end > first:
            places[reverse_cuthill_mckee(graph, True)] = np.arange(end - first)
        return places[self._routes.at_owners(firsts[self._leaving]) - first]

    def _copy_null_spaces(self, A: PETSc.Mat) -> None:
        for kind in ("NullSpace", "TransposeNullSpace", "NearNullSpace"):
            if (space := getattr(A, "get" + kind)()).handle:
                basis = [self._vector(v) for v in space.getVecs()]
                copy = PETSc.NullSpace().create(space.hasConstant(), basis, A.getComm())
                getattr(self.A, "set" + kind)(copy)
                for ours in (copy, *basis):
                    ours.destroy()


def _as_csr(lengths: NDArray, columns: NDArray, values: NDArray, width: int) -> Any:
    return sp.csr_matrix((values, columns, np.append(0, np.cumsum(lengths))), (len(lengths), width))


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
