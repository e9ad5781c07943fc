"""ILU, Jacobi's method, and no preconditioner at all."""

from collections.abc import Iterator
from dataclasses import replace

from ...costs import COSTS
from ...facts.record import Facts
from ...notes import Cause
from ..model import forecast
from ..proposal import Declined, Proposal
from .common import one_level_estimate, without_entries

# ILU's work for an entry of a dense row, over that for an entry of A.
_DENSE_ROW = 0.07


def propose_ilu(A: Facts) -> Iterator[Proposal | Declined]:
    recipe = {"type": "ilu"}
    obstacle = without_entries(A)
    if obstacle:
        yield Declined(recipe, obstacle)
        return
    rows, entries = A.n / A.ranks, A.nnz / A.ranks
    # Each row that a dense column reaches may be eliminated against a dense row.
    factoring = COSTS.ilu.of(rows, entries + A.dense * _DENSE_ROW * rows * rows)
    estimate = one_level_estimate(A, forecast("ilu", A), factoring, has_factors=True)
    yield Proposal(recipe, estimate, Cause.CHEAPEST)


def propose_jacobi(A: Facts) -> Iterator[Proposal | Declined]:
    recipe = {"type": "jacobi"}
    obstacle = without_entries(A)
    if obstacle:
        yield Declined(recipe, obstacle)
        return
    estimate = one_level_estimate(A, forecast("jacobi", A), 0, has_factors=False)
    yield Proposal(recipe, estimate, Cause.CHEAPEST)


def propose_none(A: Facts) -> Iterator[Proposal]:
    estimate = one_level_estimate(A, forecast("none", A), 0, has_factors=False)
    yield Proposal({"type": "none"}, replace(estimate, serves_singular=True), Cause.CHEAPEST)
