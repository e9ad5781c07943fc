"""What several methods ask of a matrix, or price alike."""

from ... import native
from ...costs import COSTS, SKETCHED_PRODUCTS, Cost, StepCosts
from ...facts.record import Facts
from ...machine.collectives import anywhere
from ...notes import Cause, Note
from ..estimates import Estimate, Kind
from ..model import Forecast

# The products of a one-level method before its rate of convergence means anything.
_ONE_LEVEL_TRIAL = 60


def without_entries(A: Facts) -> Note | None:
    """Return why a method can't use the entries of A, if it can't."""
    if not A.readable:
        return Note(Cause.NOT_ASSEMBLED, (A.P.getType(),))
    return None if A.finite else Note(Cause.MATRIX_NOT_FINITE)


def without_rows(A: Facts) -> Note | None:
    """The same for a method that works on sparse rows in our C kernels."""
    if not A.sparse:
        return Note(Cause.NOT_ASSEMBLED, (A.P.getType(),))
    if anywhere(A.comm, not native.compiled):
        return Note(Cause.NO_KERNELS, ("NumPy on some rank",))
    return without_entries(A)


def multilevel_estimate(
    A: Facts, costs: tuple[Cost, Cost, Cost], expected: Forecast, trial: int
) -> Estimate:
    """`costs` are those of a set-up, a refresh and a step. Its memory is still to be checked."""
    set_up, refresh, step = (cost.of(A.n / A.ranks, A.nnz / A.ranks, A.ranks) for cost in costs)
    steps, risk = expected
    return Estimate(Kind.MULTILEVEL, set_up, refresh, step, steps, trial, risk, is_final=False)


def one_level_estimate(A: Facts, expected: Forecast, set_up: float, has_factors: bool) -> Estimate:
    """The solve packs the matrix, and any factors, where that pays."""
    steps, risk = expected
    rows, entries = A.n / A.ranks, (1 + has_factors) * A.nnz / A.ranks
    costs = StepCosts(rows, entries, True, A.ranks)
    solving = costs.of_fgmres(steps, 0)
    packing = (COSTS.pack_factors if has_factors else COSTS.pack_matrix).of(rows, entries)
    packed = costs.of_inner_solves(steps / SKETCHED_PRODUCTS, True)
    if packing + packed < solving:
        set_up += packing
        solving = packed
    set_up += COSTS.long_solve.call
    step = solving / steps
    return Estimate(Kind.ONE_LEVEL, set_up, set_up, step, steps, _ONE_LEVEL_TRIAL, risk)
