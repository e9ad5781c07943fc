"""Aggregation multigrid, for diffusion-like systems and for solids."""

from collections.abc import Iterator
from dataclasses import replace

from petsc4py import PETSc

from ...costs import COSTS
from ...facts.record import Facts
from ...notes import Cause, Note
from ...precond.base import Unfit
from ..model import Forecast, forecast
from ..proposal import Declined, Proposal
from .common import multilevel_estimate, without_rows

_RECIPE = {"type": "multilevel"}
# Its cycles before its rate of convergence means anything.
_TRIAL = 12
# What it expects with a near-null space from the hints, which no record has.
_WITH_MODES = Forecast(steps=20, risk=1)


class MultigridProposal(Proposal):
    def __init__(self, A: Facts) -> None:
        costs = COSTS.multigrid_set_up, COSTS.multigrid_refresh, COSTS.multigrid_step
        is_specialist = A.has_modes and not A.saddle_point
        expected = _WITH_MODES if is_specialist else forecast("multilevel", A)
        estimate = multilevel_estimate(A, costs, expected, _TRIAL)
        super().__init__(_RECIPE, replace(estimate, is_specialist=is_specialist), Cause.LARGE)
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
