"""A method's offer for one matrix: a recipe, and an estimate of its cost."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

from petsc4py import PETSc

from ..costs import COSTS
from ..facts.record import Facts
from ..machine.collectives import totals
from ..notes import Cause, Note
from ..precond.base import Preconditioner, Recipe
from ..precond.memory import need_peak_of
from ..recipes.building import build, name_of
from .estimates import Estimate


class Proposal:
    """Every method is collective, and may raise Unfit."""

    prefix: str | None = None
    """Of the PETSc options that its preconditioner may read."""

    def __init__(self, recipe: Recipe, estimate: Estimate, reason: Cause) -> None:
        """`reason` is what a note says if it is chosen."""
        self.recipe = recipe
        self.estimate = estimate
        self.reason = reason
        self._starts_final = estimate.is_final
        self._built: Preconditioner | None = None

    @property
    def name(self) -> str:
        return name_of(self.recipe)

    @property
    def preconditioner(self) -> Preconditioner:
        self._built = self._built or build(self.recipe, self.prefix)
        return self._built

    def refine(self, P: PETSc.Mat) -> None:
        """Spend a little to learn its cost better. It is called until the estimate is final."""
        need_peak_of(self.preconditioner, P)
        self.estimate = replace(self.estimate, is_final=True)

    def count_step(self, A: Facts) -> None:
        """Price a step by what the preconditioner, which has been set up, says that it reads."""
        own = self.preconditioner.cost
        entries, unknown = totals(A.comm, own or 0, own is None)
        if not unknown:
            step = COSTS.counted_step.of(A.n / A.ranks, entries / A.ranks, A.ranks)
            self.estimate = replace(self.estimate, step=step)

    def fallback(self, cause: Cause, was_set_up: bool) -> "Proposal | None":
        """Return a variant that may mend its failure."""
        return None

    def free(self) -> None:
        """What `refine` has checked may no longer hold when it is next set up."""
        self.estimate = replace(self.estimate, is_final=self._starts_final)
        if self._built:
            self._built.free()
            self._built.facts = None

    def _revise(self, **parameters: object) -> None:
        self.free()
        self._built = None
        self.recipe = self.recipe | parameters


class Declined(NamedTuple):
    """A method's word that it has nothing to offer."""

    recipe: Recipe
    note: Note


Method = Callable[[Facts], Iterable[Proposal | Declined]]
"""Collective. It knows no other method."""
