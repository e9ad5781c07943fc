"""The block preconditioner, for saddle points and for systems with a few dense constraints."""

from collections.abc import Iterator

from petsc4py import PETSc

from ...costs import COSTS
from ...facts.record import Facts
from ...notes import Cause, Note
from ...precond.base import Unfit
from ..model import forecast
from ..proposal import Declined, Proposal
from .common import multilevel_estimate, without_rows

_RECIPE = {"type": "schur"}
# Its steps before its rate of convergence means anything.
_TRIAL = 15


class SaddlePointProposal(Proposal):
    def __init__(self, A: Facts) -> None:
        costs = COSTS.schur_set_up, COSTS.schur_refresh, COSTS.schur_step
        estimate = multilevel_estimate(A, costs, forecast("schur", A), _TRIAL)
        super().__init__(_RECIPE, estimate, Cause.COUPLED)
        self._A = A

    def refine(self, P: PETSc.Mat) -> None:
        if not self._A.has_second_field:
            raise Unfit(Cause.NO_FIELDS)
        super().refine(P)


def propose(A: Facts) -> Iterator[Proposal | Declined]:
    obstacle = without_rows(A) or (None if A.may_be_coupled else Note(Cause.NOT_COUPLED))
    yield Declined(_RECIPE, obstacle) if obstacle else SaddlePointProposal(A)
