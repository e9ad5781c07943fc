"""Block substitution on some of a matrix's rows, with a preconditioner for each diagonal block."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...facts.record import Facts, Inherited
from ...fields.modes import Modes
from ...machine.collectives import anywhere, before_and_total
from ...machine.comms import private
from ...petsc.algebra import Owner
from ...petsc.rows import vector_for
from ...sparse.halo import Routes
from .composite import Composite

_FORWARD, _REVERSE = PETSc.ScatterMode.FORWARD, PETSc.ScatterMode.REVERSE


class Block:
    """Collective. The rows of a mask stay on their ranks, or else are dealt out `evenly`."""

    def __init__(self, P: PETSc.Mat, mask: NDArray, evenly: bool, own: Owner) -> None:
        self._comm = comm = P.getComm().tompi4py()
        self._mask = mask
        self._routes: Routes | None = None
        if evenly:
            count = np.count_nonzero(mask)
            before, size = before_and_total(comm, count)
            ranges = size * np.arange(comm.size + 1) // comm.size
            self._routes = Routes(private(comm), before + np.arange(count), ranges)
        indices = self.take(np.arange(*P.getOwnershipRange(), dtype=PETSc.IntType))
        self.rows = own(PETSc.IS().createGeneral(indices, P.comm))
        kind = PETSc.Vec().createMPI if comm.size > 1 else PETSc.Vec().createSeq
        self.x = own(kind((len(indices), None), comm=P.comm))
        """The right-hand side, which substitution overwrites."""
        self.y = own(self.x.duplicate())
        self.work = own(self.x.duplicate())
        with Owner() as passing:
            whole = passing(vector_for(P, columns=True))
            self._scatter = own(PETSc.Scatter().create(whole, self.rows, self.x, None))

    def take(self, values: NDArray) -> NDArray:
        """Collective. From something for each of the matrix's rows to the same for its own."""
        return self._routes.at_owners(values[self._mask]) if self._routes else values[self._mask]

    def inherit(self, facts: Facts, components: NDArray | None) -> Inherited:
        """Collective. Return its share of the near-null space, or else of these labels."""
        modes = facts.inherited.modes or facts.unknowns.modes
        if modes and not anywhere(self._comm, (modes.nodes[self._mask] < 0).any()):
            return Inherited(Modes(self.take(modes.vectors), self.take(modes.nodes), modes.block))
        return Inherited(None, None if components is None else self.take(components))

    def gather(self, whole: PETSc.Vec) -> None:
        self._scatter(whole, self.x, mode=_FORWARD)

    def scatter(self, whole: PETSc.Vec) -> None:
        self._scatter(self.y, whole, mode=_REVERSE)


class Split(Composite):
    """The inverse of a block triangular matrix. It sets only the rows of its blocks in y.

    A subclass adds a part for each block, in the order of the blocks, and fills `_couplings`.
    A symmetric usage leaves the couplings out.
    """

    def __init__(self, blocks: Sequence[Block], upper: bool) -> None:
        super().__init__()
        self._blocks = blocks
        self._upper = upper
        self._couplings: dict[tuple[int, int], PETSc.Mat] = {}
        """The blocks off the diagonal, by their row and column."""

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        for block in self._blocks:
            block.gather(x)
        self._substitute(transposed)
        for block in self._blocks:
            block.scatter(y)

    def _substitute(self, transposed: bool) -> None:
        """From each block's x to its y."""
        order = list(range(len(self._blocks)))
        couplings = {} if self.usage.symmetric else self._couplings
        for k in reversed(order) if self._upper != transposed else order:
            block = self._blocks[k]
            for (i, j), C in couplings.items():
                if transposed and j == k:
                    C.multTranspose(self._blocks[i].y, block.work)
                    block.x.axpy(-1, block.work)
                elif not transposed and i == k:
                    C.mult(self._blocks[j].y, block.work)
                    block.x.axpy(-1, block.work)
            self._solve_block(k, transposed)

    def _solve_block(self, k: int, transposed: bool) -> None:
        self.children[k].solve(self._blocks[k].x, self._blocks[k].y, transposed)

    def _submatrix(self, P: PETSc.Mat, i: int, j: int) -> PETSc.Mat:
        return P.createSubMatrix(self._blocks[i].rows, self._blocks[j].rows)
