"""Aggregation multigrid, for diffusion-like systems and for solids."""

from collections.abc import Iterator
from dataclasses import replace

from petsc4py import PETSc

from ...costs import COSTS
from ...facts.record import Facts
from ...notes import Cause, Note
from ...precond.base import Unfit
from ..proposal import Declined, Proposal
from .common import multilevel_estimate, without_rows

_RECIPE = {"type": "multilevel"}
# Its likely cycles, and those before its rate of convergence means anything.
_CYCLES, _TRIAL = 16, 8
# Its risk where the rows don't sum to about zero, so that constants may not be what is smooth.
_UNLIKE_DIFFUSION = 3


class MultigridProposal(Proposal):
    def __init__(self, A: Facts) -> None:
        costs = COSTS.multigrid_set_up, COSTS.multigrid_refresh, COSTS.multigrid_step
        estimate = replace(
            multilevel_estimate(A, costs, _CYCLES, _TRIAL),
            risk=1 if A.diffusive else _UNLIKE_DIFFUSION,
            is_specialist=A.has_modes and not A.saddle_point,
        )
        super().__init__(_RECIPE, estimate, Cause.LARGE)
        self._A = A

    def refine(self, P: PETSc.Mat) -> None:
        if self._A.zeros:
            raise Unfit(Cause.ZERO_DIAGONAL)
        if self._A.indefinite:
            raise Unfit(Cause.INDEFINITE)
        super().refine(P)


def propose(A: Facts) -> Iterator[Proposal | Declined]:
    obstacle = Note(Cause.CURL_CURL) if A.curl_curl else without_rows(A)
    yield Declined(_RECIPE, obstacle) if obstacle else MultigridProposal(A)
