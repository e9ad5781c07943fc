"""Block Jacobi and block Gauss-Seidel over fields that a recipe names."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...errors import InputError
from ...facts.record import Facts
from ...fields.roles import Role
from ...machine.collectives import anywhere
from ...petsc.algebra import Owner
from ...petsc.rows import in_aij
from ..base import Maker, Recipe, recipe_of
from ..requirements import require_rows
from .split import Block, Split

Field = int | str
"""The number of a declared field, or the name of a role."""


class Fields(Split):
    """Each group of fields is one block. It returns zeros in the rows that are in no group."""

    title = "fields"

    def __init__(
        self, groups: Sequence[Sequence[Field]], parts: Sequence[Maker], form: str = "diagonal"
    ) -> None:
        super().__init__((), upper=form == "upper")
        self._groups = groups
        self._makers = parts
        self._form = form

    def recipe(self) -> Recipe:
        parts = list(self.children) or [make() for make in self._makers]
        groups = [list(group) for group in self._groups]
        form = None if self._form == "diagonal" else self._form
        return recipe_of("fields", groups=groups, form=form, parts=parts)

    def free(self) -> None:
        super().free()
        self._blocks = ()

    def _build(self, P: PETSc.Mat) -> None:
        require_rows(P)
        with in_aij(P) as A:
            if not self._blocks:
                self._find_blocks(A)
            for k, make in enumerate(self._makers):
                with Owner() as own:
                    block = own(self._submatrix(A, k, k))
                    subject = "fields " + ", ".join(map(str, self._groups[k]))
                    self._part(make, block, subject, Facts(block, inherited=self._inherited[k]))
            self._couplings = {
                (i, j): self._own(self._submatrix(A, i, j))
                for i, j in permutations(range(len(self._blocks)), 2)
                if self._form != "diagonal" and (i < j) == self._upper
            }

    def _solve(self, x: PETSc.Vec, y: PETSc.Vec, transposed: bool) -> None:
        y.zeroEntries()
        super()._solve(x, y, transposed)

    def _find_blocks(self, A: PETSc.Mat) -> None:
        facts = self.facts
        assert facts
        masks = [np.any([_rows(facts, field) for field in group], axis=0) for group in self._groups]
        if anywhere(facts.comm, (np.sum(masks, axis=0) > 1).any()):
            raise InputError(f"the recipe's groups of fields overlap: {list(self._groups)}")
        for group, mask in zip(self._groups, masks, strict=True):
            if not anywhere(facts.comm, mask.any()):
                raise InputError(f"the recipe's group of fields {list(group)} has no rows")
        self._blocks = [Block(A, mask, False, self._lasting) for mask in masks]
        labels = facts.unknowns.declared.labels.astype(np.int32)
        self._inherited = [
            block.inherit(facts, labels if _has_several_declared(group) else None)
            for block, group in zip(self._blocks, self._groups, strict=True)
        ]


def _has_several_declared(group: Sequence[Field]) -> bool:
    return sum(isinstance(field, int) for field in group) > 1


def _rows(facts: Facts, field: Field) -> NDArray:
    if isinstance(field, str):
        return facts.unknowns.splitting.roles == Role[field.upper()]
    labels, count, source = facts.unknowns.declared
    if field >= count:
        raise InputError(
            f"the recipe names field {field}, but {source} has only {count}, counted from 0; "
            "give the hint fields, or set a block size"
        )
    return labels == field
