"""Some of a matrix's rows as a vector of their own, and the base of what acts on such blocks."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...machine.collectives import before_and_total
from ...machine.comms import private
from ...petsc.algebra import Owner
from ...sparse.halo import Routes
from ..base import Preconditioner

_FORWARD, _REVERSE = PETSc.ScatterMode.FORWARD, PETSc.ScatterMode.REVERSE


class Block:
    """Collective. The rows of a mask stay on their ranks, or else are dealt out `evenly`."""

    def __init__(self, P: PETSc.Mat, mask: NDArray, evenly: bool, own: Owner) -> None:
        comm, self._mask, self._routes = P.getComm().tompi4py(), mask, None
        if evenly:
            before, size = before_and_total(comm, count := np.count_nonzero(mask))
            ranges = size * np.arange(comm.size + 1) // comm.size
            self._routes = Routes(private(comm), before + np.arange(count), ranges)
        indices = self.take(np.arange(*P.getOwnershipRange(), dtype=PETSc.IntType))
        self.rows = own(PETSc.IS().createGeneral(indices, P.comm))
        kind = PETSc.Vec().createMPI if comm.size > 1 else PETSc.Vec().createSeq
        self.x = own(kind((len(indices), None), comm=P.comm))
        """The right-hand side, which a preconditioner may overwrite."""
        self.y = own(self.x.duplicate())
        with Owner() as passing:
            whole = passing(P.createVecRight())
            self._scatter = own(PETSc.Scatter().create(whole, self.rows, self.x, None))

    def take(self, values: NDArray) -> NDArray:
        """Collective. From something for each of the matrix's rows to the same for its own."""
        return self._routes.at_owners(values[self._mask]) if self._routes else values[self._mask]

    def gather(self, whole: PETSc.Vec) -> None:
        self._scatter(whole, self.x, mode=_FORWARD)

    def scatter(self, whole: PETSc.Vec) -> None:
        self._scatter(self.y, whole, mode=_REVERSE)


class OnBlocks(Preconditioner):
    """It sets the rows of its blocks, and leaves the other entries of y as they are."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks, self._own = blocks, Owner()
        self._parts: dict[tuple, Preconditioner] = {}

    def set_up(self, P: PETSc.Mat) -> None:
        """It refreshes the parts that it still needs, so that it serves for new values too."""
        self._own.free()
        self.children = []
        self._build(P)
        for key in [key for key, M in self._parts.items() if M not in self.children]:
            self._parts.pop(key).free()

    refresh = set_up

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transposed=False)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y, transposed=True)

    def free(self) -> None:
        while self._parts:
            self._parts.popitem()[1].free()
        self._own.free()
        self.children = ()

    @abstractmethod
    def _build(self, P: PETSc.Mat) -> None: ...

    @abstractmethod
    def _solve(self, transposed: bool) -> None:
        """From each block's x to its y."""

    def _apply(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        for block in self._blocks:
            block.gather(x)
        self._solve(transposed)
        for block in self._blocks:
            block.scatter(y)

    def _part(self, subject: str, make: Callable[[], Preconditioner], A: PETSc.Mat) -> None:
        """Add a child for A, whose pattern is the same whenever its subject is."""
        kept = self._parts.get((subject, make))
        M = self._parts[subject, make] = kept or make()
        M.subject, self.children = subject, [*self.children, M]
        M.set_usage(self.usage)
        M.refresh(A) if kept else M.set_up(A)

    def _submatrix(self, P: PETSc.Mat, i: int, j: int) -> PETSc.Mat:
        return P.createSubMatrix(self._blocks[i].rows, self._blocks[j].rows)


class Single(OnBlocks):
    """For a matrix that is no saddle point, or is one only through its dense rows."""

    title = "one block"

    def __init__(self, block: Block, multigrid: Callable[[], Preconditioner]) -> None:
        super().__init__([block])
        self._multigrid = multigrid

    def _build(self, P: PETSc.Mat) -> None:
        with Owner() as own:
            self._part("F", self._multigrid, own(self._submatrix(P, 0, 0)))

    def _solve(self, transposed: bool) -> None:
        solve(self.children[0], self._blocks[0].x, self._blocks[0].y, transposed)


def solve(M: Preconditioner, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
    M.apply_transpose(x, y) if transposed else M.apply(x, y)
