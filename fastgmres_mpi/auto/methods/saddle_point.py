"""The block preconditioner, for saddle points and for systems with a few dense constraints."""

from collections.abc import Iterator
from dataclasses import replace

from petsc4py import PETSc

from ...costs import COSTS
from ...facts.record import Facts
from ...notes import Cause, Note
from ...precond.base import Unfit
from ..proposal import Declined, Proposal
from .common import multilevel_estimate, without_rows

_RECIPE = {"type": "schur"}
# Its likely steps, and those before its rate of convergence means anything.
_STEPS, _TRIAL = 40, 30
# Its risk with convection, and where the matrix is not plainly a saddle point.
_WITH_CONVECTION, _IN_DOUBT = 2.5, 10


class SaddlePointProposal(Proposal):
    def __init__(self, A: Facts) -> None:
        costs = COSTS.schur_set_up, COSTS.schur_refresh, COSTS.schur_step
        estimate = replace(
            multilevel_estimate(A, costs, _STEPS, _TRIAL),
            risk=_risk(A),
            is_specialist=A.saddle_point and (A.diffusive or A.tightly_coupled),
        )
        super().__init__(_RECIPE, estimate, Cause.COUPLED)
        self._A = A

    def refine(self, P: PETSc.Mat) -> None:
        if not self._A.has_second_field:
            raise Unfit(Cause.NO_FIELDS)
        super().refine(P)


def propose(A: Facts) -> Iterator[Proposal | Declined]:
    obstacle = without_rows(A) or (None if A.may_be_coupled else Note(Cause.NOT_COUPLED))
    yield Declined(_RECIPE, obstacle) if obstacle else SaddlePointProposal(A)


def _risk(A: Facts) -> float:
    if not A.saddle_point:
        return _IN_DOUBT
    return _WITH_CONVECTION if A.diffusive and not (A.dense or A.symmetric) else 1
