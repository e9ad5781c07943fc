"""The auxiliary space preconditioner, for a matrix that comes with a discrete gradient."""

from collections.abc import Iterator
from dataclasses import replace

from ...costs import COSTS
from ...facts.record import Facts
from ...notes import Cause, Note
from ..model import Forecast
from ..proposal import Declined, Proposal
from .common import multilevel_estimate, without_rows

_RECIPE = {"type": "auxiliary_space"}
# It needs a hint, and so no record has it.
_EXPECTED = Forecast(steps=16, risk=1)
# Its steps before its rate of convergence means anything.
_TRIAL = 8


def propose(A: Facts) -> Iterator[Proposal | Declined]:
    obstacle = without_rows(A) if A.curl_curl else Note(Cause.NO_GRADIENT)
    if obstacle or A.zeros:
        yield Declined(_RECIPE, obstacle or Note(Cause.ZERO_DIAGONAL))
        return
    costs = COSTS.aux_set_up, COSTS.aux_refresh, COSTS.aux_step
    estimate = multilevel_estimate(A, costs, _EXPECTED, _TRIAL)
    yield Proposal(_RECIPE, replace(estimate, is_specialist=True), Cause.LARGE)
