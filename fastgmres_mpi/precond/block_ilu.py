"""ILU by the blocks of the nodes, on each rank's rows or with an overlap between the ranks."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..facts.record import Facts
from ..machine.collectives import totals
from ..petsc.options import Value
from ..petsc.rows import local_rows
from .base import Preconditioner, Recipe, recipe_of
from .builtin import Builtin
from .combinators.decoupled import Decoupled
from .requirements import require_rows

ORDERINGS = "natural", "rcm"
# The rows are taken in their own order unless half of the entries are further from the diagonal
# than this share of a rank's rows. A random order has 0.3, and a sweep over a mesh far less.
_SCATTERED = 0.05


class NodalILU(Decoupled):
    """With dense blocks, PETSc's scalar ILU of D^-1 A is the block ILU of A."""

    title = "block_ilu"

    def __init__(self, levels: int = 0, overlap: int = 0, ordering: str | None = None) -> None:
        super().__init__(self._factors)
        self._levels, self._overlap, self._ordering = levels, overlap, ordering
        self.peak_bytes = 20 + 25 * (1 + levels) * (1 + min(overlap, 1)), 450

    def set_up(self, P: PETSc.Mat) -> None:
        require_rows(P)
        self._ordering = self._ordering or ordering_for(P)
        self.facts = self.facts or Facts(P)
        self._shifts = self.facts.symmetric and not self.facts.zeros
        super().set_up(P)

    def recipe(self) -> Recipe:
        levels, overlap = self._levels or None, self._overlap or None
        return recipe_of("block_ilu", levels=levels, overlap=overlap, ordering=self._ordering)

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        """With an overlap it is restricted additive Schwarz."""
        return not self._overlap

    @property
    def linear(self) -> bool:
        return True

    @property
    def shown_parts(self) -> Sequence[Preconditioner]:
        return ()

    def _factors(self) -> Preconditioner:
        return incomplete_lu(self._levels, self._overlap, self._ordering, self._shifts)


def incomplete_lu(levels: int, overlap: int, ordering: str | None, shifts: bool = False) -> Builtin:
    """If it `shifts`, the diagonal is raised until all pivots are positive (Manteuffel 1980)."""
    options: dict[str, Value] = {"pc_factor_levels": levels}
    options["pc_factor_mat_ordering_type"] = ordering or "natural"
    if shifts:
        options["pc_factor_shift_type"] = "positive_definite"
    if not overlap:
        return Builtin("ilu", options=options)
    of_blocks = {f"sub_{name}": value for name, value in options.items()}
    return Builtin("asm", options={"pc_asm_overlap": overlap, **of_blocks})


def ordering_for(P: PETSc.Mat) -> str:
    """Collective."""
    with local_rows(P) as rows:
        n = len(rows.own)
        sample, which, columns, values = rows.sample()
    distances = np.abs(columns - sample[which])[(columns < n) & (values != 0)]
    far, entries = totals(P.comm.tompi4py(), (distances > _SCATTERED * n).sum(), len(distances))
    return "rcm" if 2 * far > entries else "natural"
