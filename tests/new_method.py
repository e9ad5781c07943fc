"""All that a new method for `auto` takes, besides its line in the registry."""

from fastgmres_mpi.auto.estimates import Estimate, Kind
from fastgmres_mpi.auto.proposal import Declined, Proposal
from fastgmres_mpi.costs import COSTS
from fastgmres_mpi.notes import Cause, Note

RECIPE = {
    "type": "product",
    "parts": [
        {"type": "fields", "groups": [[0]], "parts": [{"type": "multilevel"}]},
        {"type": "ilu"},
    ],
}


def propose(A):
    """Two stages, for a pressure that is declared as the first of several fields."""
    if A.unknowns.declared.number == 1:
        yield Declined(RECIPE, Note(Cause.NOT_COUPLED))
        return
    rows, entries = A.n / A.ranks, A.nnz / A.ranks
    set_up, step = COSTS.multigrid_set_up.of(rows, entries), COSTS.multigrid_step.of(rows, entries)
    estimate = Estimate(Kind.MULTILEVEL, set_up, set_up, step, 12, trial=10, is_specialist=True)
    yield Proposal(RECIPE, estimate, Cause.COUPLED)
