"""Block ILU and CPR, for systems with several unknowns at each node."""

from collections.abc import Iterator
from dataclasses import replace

from petsc4py import PETSc

from ...costs import COSTS
from ...facts.record import Facts
from ...notes import Cause, Note
from ...precond.base import Recipe, Unfit
from ..estimates import Estimate
from ..model import forecast
from ..proposal import Declined, Proposal
from .common import multilevel_estimate, one_level_estimate, without_rows

# The cycles of CPR before its rate of convergence means anything.
_TRIAL = 8
# A step of block ILU costs this many of ILU's, as its blocks fill and are often left unpacked.
_BLOCK_STEP = 2.5
# CPR is for one elliptic unknown among transported ones, as `Facts.mixed_type` shows from here on.
_MIXED_TYPE = 0.3


class NodalProposal(Proposal):
    """The nodes are sought only once it is the cheapest candidate."""

    def __init__(self, A: Facts, recipe: Recipe, estimate: Estimate) -> None:
        super().__init__(recipe, estimate, Cause.NODES)
        self._A = A

    def refine(self, P: PETSc.Mat) -> None:
        if not self._A.has_nodes:
            raise Unfit(Cause.NO_NODES)
        super().refine(P)


def propose_block_ilu(A: Facts) -> Iterator[Proposal | Declined]:
    recipe, obstacle = {"type": "block_ilu"}, without_rows(A)
    if obstacle:
        yield Declined(recipe, obstacle)
        return
    set_up = COSTS.block_ilu.of(A.n / A.ranks, A.nnz / A.ranks, A.ranks)
    estimate = one_level_estimate(A, forecast("block_ilu", A), set_up, has_factors=True)
    step = _BLOCK_STEP * estimate.step
    estimate = replace(estimate, step=step, is_final=False, needs_fastgmres=True)
    yield NodalProposal(A, recipe, estimate)


def propose_cpr(A: Facts) -> Iterator[Proposal | Declined]:
    recipe, obstacle = {"type": "cpr"}, without_rows(A)
    if not obstacle and A.mixed_type < _MIXED_TYPE:
        obstacle = Note(Cause.NO_PRESSURE)
    if obstacle:
        yield Declined(recipe, obstacle)
        return
    costs = COSTS.cpr_set_up, COSTS.cpr_refresh, COSTS.cpr_step
    yield NodalProposal(A, recipe, multilevel_estimate(A, costs, forecast("cpr", A), _TRIAL))
