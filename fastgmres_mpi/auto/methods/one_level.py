"""ILU, Jacobi's method, and no preconditioner at all."""

import math
from collections.abc import Iterator
from dataclasses import replace

from ...costs import COSTS, SKETCHED_PRODUCTS, StepCosts
from ...facts.record import Facts
from ...notes import Cause
from ..estimates import Estimate, Kind
from ..proposal import Declined, Proposal
from .common import without_entries

# ILU takes about 80 products. A diffusion-like system takes 2.5 sqrt(n), or 4 + 8 / d^2 if that is
# fewer, for a drift d. These are rough fits to the systems of `docs/performance.md`.
_PRODUCTS, _FOR_EACH_ROOT, _WITH_DRIFT = 80, 2.5, (4, 8)
# Without factors, a solve takes this many times as many.
_UNFACTORED = 3
# The products before the rate of convergence means anything.
_TRIAL = 60
# ILU's work for an entry of a dense row, over that for an entry of A.
_DENSE_ROW = 0.07
# How often each fails.
_ILU_RISK, _JACOBI_RISK, _NONE_RISK = 1.2, 4, 5
# Further risks: with zeros on the diagonal, and with eigenvalues on both sides of zero.
_WITH_ZEROS, _INDEFINITE = 3, 10


def propose_ilu(A: Facts) -> Iterator[Proposal | Declined]:
    recipe = {"type": "ilu"}
    obstacle = without_entries(A)
    if obstacle:
        yield Declined(recipe, obstacle)
        return
    rows, entries = A.n / A.ranks, A.nnz / A.ranks
    # Each row that a dense column reaches may be eliminated against a dense row.
    factoring = COSTS.ilu.of(rows, entries + A.dense * _DENSE_ROW * rows * rows)
    packing = COSTS.pack_factors.of(rows, 2 * entries)
    steps = min(_products(A), _products_along_a_flow(A))
    estimate = _estimate(A, steps, 2 * entries, factoring, packing, _ILU_RISK)
    yield Proposal(recipe, estimate, Cause.CHEAPEST)


def propose_jacobi(A: Facts) -> Iterator[Proposal | Declined]:
    recipe = {"type": "jacobi"}
    obstacle = without_entries(A)
    if obstacle:
        yield Declined(recipe, obstacle)
    else:
        yield Proposal(recipe, _without_factors(A, _JACOBI_RISK), Cause.CHEAPEST)


def propose_none(A: Facts) -> Iterator[Proposal]:
    estimate = replace(_without_factors(A, _NONE_RISK), serves_singular=True)
    yield Proposal({"type": "none"}, estimate, Cause.CHEAPEST)


def _products(A: Facts) -> float:
    return max(_FOR_EACH_ROOT * math.sqrt(A.n), _PRODUCTS) if A.diffusive else _PRODUCTS


def _products_along_a_flow(A: Facts) -> float:
    if not A.diffusive or A.indefinite or not A.drift:
        return math.inf
    return _WITH_DRIFT[0] + _WITH_DRIFT[1] / (A.drift * A.drift)


def _without_factors(A: Facts, risk: float) -> Estimate:
    entries = A.nnz / A.ranks
    packing = COSTS.pack_matrix.of(A.n / A.ranks, entries)
    return _estimate(A, _UNFACTORED * _products(A), entries, 0, packing, risk)


def _estimate(
    A: Facts, steps: float, entries: float, set_up: float, packing: float, risk: float
) -> Estimate:
    """A step reads so many of this rank's `entries`. The solve packs them where that pays."""
    costs = StepCosts(A.n / A.ranks, entries, True, A.ranks)
    solving = costs.of_fgmres(steps, 0)
    packed = costs.of_inner_solves(steps / SKETCHED_PRODUCTS, True)
    if packing + packed < solving:
        set_up += packing
        solving = packed
    risk *= _WITH_ZEROS if A.zeros else 1
    risk *= _INDEFINITE if A.indefinite else 1
    return Estimate(Kind.ONE_LEVEL, set_up, set_up, solving / steps, steps, _TRIAL, risk)
