"""Composes a block preconditioner for the fields of a matrix."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...fields.modes import Modes
from ...fields.roles import Role
from ...fields.unknowns import Unknowns
from ...machine.collectives import anywhere
from ...notes import Cause
from ...petsc import algebra, vectors
from ...petsc.algebra import Owner
from ...petsc.events import events
from ...petsc.rows import in_aij
from ..base import Preconditioner, Unfit
from ..multilevel.multigrid import Multigrid, check, check_finite
from .blocks import Block, Single
from .border import Border
from .square import Presb
from .triangular import Triangular


class BlockPreconditioner(Preconditioner):
    """Its child serves the primal and dual rows. It serves the diagonal and dense ones itself."""

    title, strong = "schur", True
    peak_bytes = 27, 450

    def __init__(self) -> None:
        self._own = Owner()
        self._border: Border | None = None
        self.fields: list[dict[str, Any]] = []

    def set_up(self, P: PETSc.Mat) -> None:
        check(P)
        self.unknowns = known = self.unknowns or Unknowns(P)
        with events()["SchurSetUp"], in_aij(P) as P:
            check_finite(P)
            roles, self.fields = known.splitting.roles, known.fields()
            self._alone, self._inverse = roles == Role.DIAGONAL, self._own(P.createVecRight())
            if anywhere(known.comm, not algebra.diagonal_of(P)[roles == Role.PRIMAL].all()):
                raise Unfit(Cause.NO_SADDLE_POINT)
            if known.counts[Role.PRIMAL]:
                self._set_up_blocks(P, known)
            self._border = Border(roles == Role.DENSE) if known.counts[Role.DENSE] else None
            self._set_up_rest(P)

    def refresh(self, P: PETSc.Mat) -> None:
        """It keeps the fields, unless the new values don't suit them."""
        assert self.unknowns
        with events()["SchurSetUp"], in_aij(P) as A, suppress(Unfit):
            check_finite(A)
            if not anywhere(self.unknowns.comm, not algebra.uncoupled(A)[self._alone].all()):
                for child in self.children:
                    child.refresh(A)
                return self._set_up_rest(A)
        self.unknowns.forget()
        super().refresh(P)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply_inside(x, y, False)
        if self._border:
            self._border.after(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._border:
            self._border.around_transpose(x, y, partial(self._apply_inside, transposed=True))
        else:
            self._apply_inside(x, y, True)

    def free(self) -> None:
        super().free()
        self._own.free()
        self.children, self._border = (), None

    def describe(self) -> list[str]:
        assert self.unknowns
        lines = [f"fields, from {self.unknowns.declared.source}:"]
        return lines + [f"  {describe_field(field)}" for field in self.fields]

    @property
    def symmetric(self) -> bool:
        return super().symmetric and not self._border

    @property
    def nbytes(self) -> float:
        return super().nbytes + (self._border.nbytes if self._border else 0)

    @property
    def reductions(self) -> int:
        return super().reductions + (self._border.reductions if self._border else 0)

    def _apply_inside(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        y.pointwiseMult(x, self._inverse)
        for child in self.children:
            child.apply_transpose(x, y) if transposed else child.apply(x, y)

    def _set_up_rest(self, P: PETSc.Mat) -> None:
        diagonal = algebra.diagonal_of(P)
        vectors.write(1 / np.where(self._alone & (diagonal != 0), diagonal, np.inf), self._inverse)
        if self._border:
            self._border.set_up(P, partial(self._apply_inside, transposed=False))

    def _set_up_blocks(self, P: PETSc.Mat, known: Unknowns) -> None:
        masks = [known.splitting.roles == role for role in (Role.PRIMAL, Role.DUAL)]
        sizes, comm = [known.counts[Role.PRIMAL], known.counts[Role.DUAL]], known.comm
        # Two such fields are matched row by row, so each rank needs as many of one as of the other.
        square = sizes[0] == sizes[1]
        evenly = square and anywhere(comm, masks[0].sum() != masks[1].sum())
        blocks = [Block(P, mask, evenly, self._own) for mask in masks[: 1 + bool(sizes[1])]]
        multigrid = _primal_multigrid(known, self.fields, blocks[0])
        if square:
            with suppress(Unfit):
                self.adopt([Presb(blocks[0], blocks[1])])
                return self.children[0].set_up(P)
        u, p = blocks[0], blocks[-1]
        self.adopt([Triangular(u, p, multigrid) if sizes[1] else Single(u, multigrid)])
        self.children[0].set_up(P)


def describe_field(field: dict[str, Any]) -> str:
    parts = f", {field['components']} components" if field["components"] > 1 else ""
    return f"{field['role']} ({field['rows']} row{'s' * (field['rows'] != 1)}{parts})"


def _primal_multigrid(
    known: Unknowns, fields: list[dict[str, Any]], block: Block
) -> partial[Multigrid]:
    """Without its near-null space, the cycles on a vector field's separate components do as well
    as those on all of it, and read a third of the entries.
    """
    modes, primal = known.modes, known.splitting.roles == Role.PRIMAL
    if modes and not anywhere(known.comm, (modes.nodes[primal] < 0).any()):
        basis, nodes = block.take(modes.vectors), block.take(modes.nodes)
        return partial(Multigrid, modes=Modes(basis, nodes, modes.block))
    several = sum(field["components"] for field in fields if field["role"] == "primal") > 1
    return partial(Multigrid, block.take(known.labels) if several else None)
