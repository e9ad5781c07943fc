"""What several methods ask of a matrix, or price alike."""

from ... import native
from ...costs import Cost
from ...facts.record import Facts
from ...machine.collectives import anywhere
from ...notes import Cause, Note
from ..estimates import Estimate, Kind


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
    A: Facts, costs: tuple[Cost, Cost, Cost], steps: int, trial: int
) -> Estimate:
    """`costs` are those of a set-up, a refresh and a step. Its memory is still to be checked."""
    set_up, refresh, step = (cost.of(A.n / A.ranks, A.nnz / A.ranks, A.ranks) for cost in costs)
    return Estimate(Kind.MULTILEVEL, set_up, refresh, step, steps, trial, is_final=False)
