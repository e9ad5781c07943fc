"""The iterative preconditioners that `auto` may use, each with its costs in seconds."""

import math

from petsc4py import PETSc

from .. import native
from ..costs import COSTS, SKETCHED_PRODUCTS, Cost, StepCosts
from ..fields.roles import Role
from ..krylov.progress import HOPELESS
from ..machine.collectives import anywhere
from ..notes import Cause
from ..precond.auxiliary import multigrid_for
from ..precond.base import Preconditioner, Unfit
from ..precond.builtin import Builtin
from ..precond.memory import need_peak_of
from ..precond.schur.schur import BlockPreconditioner
from .structure import Structure

# For each one-level method: a solve's products over ILU's, and a penalty for how often it fails.
_ONE_LEVEL = {"ilu": (1, 1.2), "jacobi": (3, 4), "none": (3, 5)}
# ILU takes about 80 products. A diffusion-like system takes 2.5 sqrt(n), or 4 + 8 / d^2 if that is
# fewer, for a drift d. These are rough fits to the systems of `docs/performance.md`.
_ILU_PRODUCTS, _FOR_EACH_ROOT, _WITH_DRIFT = 80, 2.5, (4, 8)
# ILU's work for an entry of a dense row, over that for an entry of A.
_DENSE_ROW = 0.07
# The penalty on a one-level method: with zeros on the diagonal, where multigrid was slow, and where
# a stronger one converged slowly.
_WITH_ZEROS, _AFTER_MULTIGRID, _AFTER_ONE_LEVEL = 3, 3, 10
# The penalty where the matrix or a hint shows that another method suits it far better.
_UNSUITED = 10
# Multigrid's likely cycles. Its penalty depends on whether the row sums are near zero.
_CYCLES, _MULTIGRID_PENALTY = 16, {True: 1, False: 3}
# The block preconditioner's likely steps. With convection it takes two or three times as many.
_BLOCK_STEPS, _BLOCK_PENALTY = 40, {True: 2.5, False: 1}


class Candidate:
    """Every method is collective, and may raise Unfit."""

    name: str
    """As `--pc` and checkpoints spell it."""
    preconditioner: Preconditioner
    reason: Cause
    set_up_cost: float
    refresh_cost: float
    """For new values on the same pattern."""
    step_cost: float
    steps: float
    """The products that a solve is likely to take."""
    penalty = 1.0
    """A factor on all its costs, for how often it disappoints."""
    trial: int
    """The products before its rate of convergence means anything."""
    one_level = False
    last_resort = False
    """Whether it is the one for a singular system."""

    @property
    def preparation(self) -> float:
        """The cost of all that must be done before its first solve."""
        return self.set_up_cost

    def refine_estimate(self, P: PETSc.Mat) -> bool:
        """Spend a little to learn its cost better. Returns False if there is no more to learn."""
        return False

    def penalty_on_one_level(self, spent: int, to_go: float) -> float:
        """Return what a slow solve with this one says of an untried one-level method."""
        return 1

    def shows_singular(self, P: PETSc.Mat | None) -> bool:
        """Return whether its failure shows that A is singular. P is None if its set-up failed."""
        return False

    def second_guesses(self, other: "Candidate") -> bool:
        """Return whether it is still worth a try, after `other` has found A singular."""
        return self.last_resort

    def fallback(self, cause: Cause, was_set_up: bool) -> "Candidate | None":
        """Return a variant that may mend its failure."""
        return None


class OneLevel(Candidate):
    reason, trial, one_level = Cause.CHEAPEST, 60, True

    def __init__(self, name: str, A: Structure, prefix: str | None) -> None:
        self.name, self.preconditioner = name, Builtin(name, prefix)
        self.last_resort, rows, entries = name == "none", A.n / A.ranks, A.nnz / A.ranks
        slowness, self.penalty = _ONE_LEVEL[name]
        self.steps = slowness * _ilu_products(A, follows_drift=name == "ilu")
        self.set_up_cost, packing = 0.0, COSTS.pack_matrix.of(rows, entries)
        if name == "ilu":
            # Each row that a dense column reaches may be eliminated against a dense row.
            self.set_up_cost = COSTS.ilu.of(rows, entries + A.dense * _DENSE_ROW * rows * rows)
            packing = COSTS.pack_factors.of(rows, entries := 2 * entries)
        costs = StepCosts(rows, entries, True, A.ranks)
        iterating, packed = (
            costs.of_fgmres(self.steps, 0),
            costs.of_inner_solves(self.steps / SKETCHED_PRODUCTS, True),
        )
        packs = packing + packed < iterating
        self.step_cost = (packed if packs else iterating) / self.steps
        self.set_up_cost += packs * packing
        self.refresh_cost = self.set_up_cost
        coupled = A.saddle_point and (A.diffusive or A.zeros or A.unknowns.search.tight)
        self.penalty *= _WITH_ZEROS if A.zeros else 1
        self.penalty *= _UNSUITED if coupled or A.curl_curl or A.has_modes or A.indefinite else 1

    def penalty_on_one_level(self, spent: int, to_go: float) -> float:
        return _AFTER_ONE_LEVEL if to_go < HOPELESS * spent else 1


def _ilu_products(A: Structure, follows_drift: bool) -> float:
    if not A.diffusive:
        return _ILU_PRODUCTS
    products = max(_FOR_EACH_ROOT * math.sqrt(A.n), _ILU_PRODUCTS)
    if follows_drift and not A.indefinite and A.drift:
        return min(products, _WITH_DRIFT[0] + _WITH_DRIFT[1] / (A.drift * A.drift))
    return products


class _OfMultigrid(Candidate):
    def __init__(self, A: Structure, M: Preconditioner, *costs: Cost) -> None:
        self._A, self.preconditioner, M.unknowns = A, M, A.unknowns
        share = A.n / A.ranks, A.nnz / A.ranks, A.ranks
        self.set_up_cost, self.refresh_cost, self.step_cost = (cost.of(*share) for cost in costs)

    def refine_estimate(self, P: PETSc.Mat) -> bool:
        need_peak_of(self.preconditioner, P)
        return False


class Multilevel(_OfMultigrid):
    name, reason, trial, steps = "multilevel", Cause.LARGE, 8, _CYCLES

    def __init__(self, A: Structure) -> None:
        costs = COSTS.multigrid_set_up, COSTS.multigrid_refresh, COSTS.multigrid_step
        if A.curl_curl:
            costs = COSTS.aux_set_up, COSTS.aux_refresh, COSTS.aux_step
        super().__init__(A, multigrid_for(A.curl_curl), *costs)
        suits = A.diffusive or A.curl_curl
        self.penalty = _UNSUITED if A.saddle_point else _MULTIGRID_PENALTY[suits]

    def refine_estimate(self, P: PETSc.Mat) -> bool:
        if self._A.zeros:
            raise Unfit(Cause.ZERO_DIAGONAL)
        if self._A.indefinite:
            raise Unfit(Cause.INDEFINITE)
        return super().refine_estimate(P)

    def penalty_on_one_level(self, spent: int, to_go: float) -> float:
        """On a symmetric diffusion-like system, what slows multigrid slows the others as much."""
        slowness, A = (spent + min(to_go, HOPELESS * spent)) / _CYCLES, self._A
        alike = slowness > _AFTER_MULTIGRID and A.diffusive and A.symmetric
        return slowness if alike else _AFTER_MULTIGRID


class Schur(_OfMultigrid):
    name, reason, trial, steps = "schur", Cause.COUPLED, 30, _BLOCK_STEPS

    def __init__(self, A: Structure) -> None:
        costs = COSTS.schur_set_up, COSTS.schur_refresh, COSTS.schur_step
        super().__init__(A, BlockPreconditioner(), *costs)
        self.penalty = _UNSUITED
        if A.saddle_point:
            self.penalty = _BLOCK_PENALTY[A.diffusive and not (A.dense or A.symmetric)]

    def refine_estimate(self, P: PETSc.Mat) -> bool:
        known = self._A.unknowns
        if not (known.counts[Role.DUAL] or known.counts[Role.DENSE] or known.declared.number > 1):
            raise Unfit(Cause.NO_FIELDS)
        return super().refine_estimate(P)


def iterative(A: Structure, prefix: str | None) -> list[Candidate]:
    if not (A.readable and A.finite):
        return [OneLevel("none", A, prefix)]
    one_level: list[Candidate] = [OneLevel(name, A, prefix) for name in _ONE_LEVEL]
    if not A.sparse or anywhere(A.comm, not native.compiled):
        return one_level
    return [Multilevel(A), *one_level, *([Schur(A)] if A.may_be_coupled else [])]
