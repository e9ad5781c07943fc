"""A system on the ranks, with all that a recipe may be told about it."""

from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import grids
import numpy as np
from matrices.system import System
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from recipes import CPR, Matching

from fastgmres_mpi.cli.cases import load
from fastgmres_mpi.petsc.algebra import is_symmetric
from fastgmres_mpi.petsc.assembly import matrix_from_rows, vector_from_rows
from fastgmres_mpi.problems import random_vector

COMM = MPI.COMM_WORLD
_WORKSPACE_PERCENT = 300


class Problem:
    def __init__(self, source: str | System) -> None:
        """The source is a generated system or its folder, a model problem or a matrix file."""
        if isinstance(source, str) and Path(source).is_dir():
            source = System.load(Path(source))
        self._labels: NDArray | None = None
        if isinstance(source, System):
            self._whole = whole = source
            self._rows = rows = _share_of_nodes(whole)
            self.A = matrix_from_rows(whole.A[rows], len(whole.b), COMM)
            self.b = vector_from_rows(whole.b[rows], self.A)
            self._labels = whole.arrays.get("fields", 0 * whole.b)[rows]
        elif source.partition(":")[0] in grids.PROBLEMS:
            kind, _, size = source.partition(":")
            self.A = grids.assemble(kind, int(size))
            self.b = vector_from_rows(random_vector(*self.A.getOwnershipRange()), self.A)
        else:
            self.A, self.b, _ = load(source, None, COMM)
        self.symmetric = bool(is_symmetric(self.A))
        positive = bool((self.A.getDiagonal().array_r.real > 0).all())
        self.positive = self.symmetric and COMM.allreduce(positive, MPI.LAND)
        """Whether it is symmetric with a positive diagonal, and so may be definite."""

    @cached_property
    def in_blocks(self) -> "Problem":
        """The same system, with the unknowns of each node together in a block of the Mat."""
        A, b, arrays = self._whole.A, self._whole.b, self._whole.arrays
        if "by_node" in arrays:
            order = arrays["by_node"]
            A = A[order][:, order].sorted_indices()
            b = b[order]
        size = arrays.get("block_size", np.array(1))
        blocked = Problem(System(A, b, {"block_size": size}))
        blocked.A.setBlockSize(int(size))
        return blocked

    def replay(self, step: int, A: PETSc.Mat, b: PETSc.Vec) -> None:
        """Give copies of this problem's A and b the values at a step of the sequence."""
        rows = self._whole.A[self._rows]
        first = self._whole.A.indptr[self._rows.start]
        values = self._whole.arrays["values"][step, first : first + rows.nnz]
        A.setValuesCSR(
            rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), values
        )
        A.assemble()
        b.setArray(self._whole.arrays["loads"][step, self._rows])

    @cached_property
    def solution(self) -> NDArray:
        """This rank's rows of A^-1 b, from MUMPS and three steps of iterative refinement."""
        ksp, x = PETSc.KSP().create(COMM), self.b.duplicate()
        ksp.setOperators(self.A)
        ksp.setType(PETSc.KSP.Type.RICHARDSON)
        ksp.setNormType(PETSc.KSP.NormType.NONE)
        ksp.setTolerances(max_it=4)
        ksp.getPC().setType(PETSc.PC.Type.LU)
        ksp.getPC().setFactorSolverType("mumps")
        ksp.getPC().setFactorSetUpSolverType()
        ksp.getPC().getFactorMatrix().setMumpsIcntl(14, _WORKSPACE_PERCENT)
        ksp.solve(self.b, x)
        ksp.destroy()
        return x.array_r.copy()

    def error(self, x: PETSc.Vec) -> float:
        """Return the largest relative error of any field."""
        labels = np.zeros(x.getLocalSize()) if self._labels is None else self._labels
        squares = np.abs([x.array_r - self.solution, self.solution]) ** 2
        count = COMM.allreduce(int(labels.max()), MPI.MAX) + 1
        sums = COMM.allreduce(np.array([squares[:, labels == k].sum(1) for k in range(count)]))
        return float(np.sqrt(sums[:, 0] / sums[:, 1]).max())

    def hints(self) -> dict[str, Any]:
        """Return our keywords for a curl-curl system, or else for a solid."""
        if "gradient" not in self._whole.operators:
            return {"coordinates": self._nodes()}
        vertices = np.array_split(self._whole.arrays["vertices"], COMM.size)[COMM.rank]
        return {"gradient": self._operator("gradient", len(vertices)), "coordinates": vertices}

    def tell(self, ksp: PETSc.KSP, given: list[str], cleanup: ExitStack) -> Matching | CPR | None:
        """Give a recipe what it asks for. What is returned completes the recipe's set-up."""
        pc, A = ksp.getPC(), ksp.getOperators()[0]

        def kept(thing: Any) -> Any:
            cleanup.callback(thing.destroy)
            return thing

        if "pressure" in given:
            return CPR(self._whole.A[self._rows], self._rows.start)
        if "gradient" in given:
            hints = self.hints()
            pc.setHYPREDiscreteGradient(kept(hints["gradient"]))
            pc.setCoordinates(np.ascontiguousarray(hints["coordinates"]))
        if "fields" not in given:
            if "modes" in given:
                A.setBlockSize(self._nodes().shape[1])
                A.setNearNullSpace(kept(self._rigid_body_modes()))
            return None
        first, second = kept(self._field(0)), kept(self._field(1))
        if "points" in self._whole.arrays:
            first.setBlockSize(first.getSize() // COMM.allreduce(len(self._nodes())))
        if "modes" in given:
            first.compose("nearnullspace", kept(self._rigid_body_modes()))
        pc.setFieldSplitIS(("0", first), ("1", second))

        def of_second(name: str) -> PETSc.Mat:
            whole = kept(self._operator(name, self.b.getLocalSize()))
            return kept(whole.createSubMatrix(second, second))

        if "schur" in given:
            pc.setFieldSplitSchurPreType(PETSc.PC.SchurPreType.USER, of_second("schur"))
        return Matching(of_second("factor"), of_second("mass")) if "factor" in given else None

    def _field(self, number: int) -> PETSc.IS:
        rows = self._rows.start + np.flatnonzero(self._whole.arrays["fields"][self._rows] == number)
        return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), COMM)

    def _nodes(self) -> NDArray:
        """The points of the first field, each of them once."""
        fields, points = (self._whole.arrays[name][self._rows] for name in ("fields", "points"))
        return points[fields == 0][_starts_a_node(points[fields == 0])]

    def _rigid_body_modes(self) -> PETSc.NullSpace:
        nodes = self._nodes().astype(PETSc.ScalarType)
        sizes, dimension = (nodes.size, None), nodes.shape[1]
        coordinates = PETSc.Vec().createWithArray(nodes.ravel(), sizes, dimension, COMM)
        return PETSc.NullSpace().createRigidBody(coordinates)

    def _operator(self, name: str, own_columns: int) -> PETSc.Mat:
        rows = self._whole.operators[name][self._rows]
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(((rows.shape[0], None), (own_columns, None)), csr=csr)


def _starts_a_node(points: NDArray) -> NDArray:
    return (np.diff(points, axis=0, prepend=np.nan) != 0).any(axis=1)


def _share_of_nodes(system: System) -> slice:
    """Return this rank's rows. The unknowns at one point stay together."""
    n = len(system.b)
    blocks = np.arange(n) // system.arrays.get("block_size", 1)
    points = system.arrays.get("points", blocks[:, None])
    starts = np.append(np.flatnonzero(_starts_a_node(points)), n)
    even = n * np.array([COMM.rank, COMM.rank + 1]) // COMM.size
    return slice(*starts[np.searchsorted(starts, even)].tolist())
