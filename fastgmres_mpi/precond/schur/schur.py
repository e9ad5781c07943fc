"""Composes a block preconditioner for the fields of a matrix."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...facts.record import Facts
from ...fields.roles import Role
from ...machine.collectives import anywhere
from ...notes import Cause
from ...petsc import algebra, vectors
from ...petsc.events import events
from ...petsc.rows import in_aij, vector_for
from ..base import Maker, Recipe, Unfit, recipe_of
from ..combinators.composite import Composite
from ..combinators.split import Block
from ..requirements import require_finite, require_rows
from .border import Border
from .square import Presb
from .triangular import Solvers, Triangular


class BlockPreconditioner(Composite):
    """Its child serves the primal and dual rows. It serves the diagonal and dense ones itself.

    The form, and any part that is not given, are chosen from the blocks.
    """

    title, strong = "schur", True
    peak_bytes = 27, 450

    def __init__(
        self,
        form: str | None = None,
        primal: Maker | None = None,
        dual: Maker | None = None,
        dual_mass: Maker | None = None,
    ) -> None:
        super().__init__()
        self._form = form
        self._solvers = Solvers(primal, dual, dual_mass)
        self._border: Border | None = None
        self._split: Maker | None = None
        self.fields: list[dict[str, Any]] = []

    def set_up(self, P: PETSc.Mat) -> None:
        require_rows(P)
        self.facts = self.facts or Facts(P)
        with events()["SchurSetUp"], in_aij(P) as A:
            require_finite(A)
            *hopeful, last = self._forms(A, self.facts)
            for form in hopeful:
                self._split = form
                with suppress(Unfit):
                    return super().set_up(A)
            self._split = last
            super().set_up(A)

    def refresh(self, P: PETSc.Mat) -> None:
        """It keeps the fields, unless the new values don't suit them."""
        assert self.facts
        with events()["SchurSetUp"], in_aij(P) as A, suppress(Unfit):
            require_finite(A)
            if not anywhere(self.facts.comm, not algebra.uncoupled(A)[self._alone].all()):
                return super().refresh(A)
        self.facts.forget()
        self.free()
        self.set_up(P)

    def recipe(self) -> Recipe:
        for split in self.children:
            assert isinstance(split, Presb | Triangular)
            return recipe_of("schur", **split.choices())
        given = {name: make and make() for name, make in self._solvers._asdict().items()}
        return recipe_of("schur", form=self._form, **given)

    def free(self) -> None:
        super().free()
        self._border = self._split = None

    def describe(self) -> list[str]:
        lines = [f"fields, from {self._source}:"]
        return lines + [f"  {describe_field(field)}" for field in self.fields]

    @property
    def symmetric(self) -> bool:
        """With dense constraints it is indefinite, which serves no method that needs symmetry."""
        return not self._border

    @property
    def nbytes(self) -> float:
        return super().nbytes + (self._border.nbytes if self._border else 0)

    @property
    def reductions(self) -> int:
        return super().reductions + (self._border.reductions if self._border else 0)

    def _forms(self, A: PETSc.Mat, facts: Facts) -> list[Maker | None]:
        """Find the fields, and return the forms to try in turn. None serves a diagonal matrix."""
        known = facts.unknowns
        roles = known.splitting.roles
        self.fields = known.fields()
        self._source = known.declared.source
        self._alone = roles == Role.DIAGONAL
        self._border = Border(roles == Role.DENSE) if known.counts[Role.DENSE] else None
        if anywhere(facts.comm, not algebra.diagonal_of(A)[roles == Role.PRIMAL].all()):
            raise Unfit(Cause.NO_SADDLE_POINT)
        primal, dual = known.counts[Role.PRIMAL], known.counts[Role.DUAL]
        if not primal:
            return [None]
        if self._form == "presb" and primal != dual:
            raise Unfit(Cause.UNLIKE_BLOCKS)
        masks = [roles == Role.PRIMAL, roles == Role.DUAL] if dual else [roles == Role.PRIMAL]
        # Two such fields are matched row by row, so each rank needs as many of one as of the other.
        evenly = primal == dual and anywhere(facts.comm, masks[0].sum() != masks[1].sum())
        blocks = [Block(A, mask, evenly, self._lasting) for mask in masks]
        components = sum(field["components"] for field in self.fields if field["role"] == "primal")
        inherited = blocks[0].inherit(facts, known.labels if components > 1 else None)
        forms: dict[str, Maker] = {}
        if primal == dual:
            forms["presb"] = partial(Presb, blocks, self._solvers.primal)
        forms["triangular"] = partial(
            Triangular, blocks, inherited, self._solvers, bool(self._border)
        )
        return [forms[self._form]] if self._form else list(forms.values())

    def _build(self, P: PETSc.Mat) -> None:
        if self._split:
            self._part(self._split, P)
        diagonal = algebra.diagonal_of(P)
        self._inverse = self._own(vector_for(P, columns=True))
        vectors.write(1 / np.where(self._alone & (diagonal != 0), diagonal, np.inf), self._inverse)
        if self._border:
            self._border.set_up(P, partial(self._solve_inside, transposed=False))

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        if self._border and transposed:
            self._border.around_transpose(x, y, partial(self._solve_inside, transposed=True))
            return
        self._solve_inside(x, y, transposed)
        if self._border:
            self._border.after(x, y)

    def _solve_inside(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        y.pointwiseMult(x, self._inverse)
        for split in self.children:
            split.solve(x, y, transposed)


def describe_field(field: dict[str, Any]) -> str:
    parts = f", {field['components']} components" if field["components"] > 1 else ""
    return f"{field['role']} ({field['rows']} row{'s' * (field['rows'] != 1)}{parts})"
