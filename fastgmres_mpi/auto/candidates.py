"""The preconditioners that `auto` may use, each with an estimate of its cost in seconds."""

import math
from typing import Any

from petsc4py import PETSc

from .. import native
from ..costs import COSTS, StepCosts
from ..krylov.progress import HOPELESS
from ..machine import memory
from ..machine.alike import power
from ..machine.collectives import anywhere, minimum
from ..machine.node import ranks_on_node
from ..notes import Cause
from ..precond.base import Preconditioner, Unfit
from ..precond.builtin import Builtin
from ..precond.multilevel.multigrid import Multigrid
from .structure import Structure

# For each one-level method: a solve's products over ILU's, and a penalty for how often it fails.
_ONE_LEVEL = {"ilu": (1, 1.5), "jacobi": (3, 4), "none": (3, 5)}
# ILU takes max(80, 0.8 sqrt(n)) products on a diffusion-like system, and 80 on others.
_ILU_PRODUCTS = 80, 0.8
# The penalty on a one-level method: with zeros on the diagonal, where multigrid was slow, and where
# a stronger one converged slowly.
_WITH_ZEROS, _AFTER_MULTIGRID, _AFTER_ONE_LEVEL = 3, 3, 10
# Multigrid's likely cycles. Its penalty depends on whether the row sums are near zero.
_CYCLES, _MULTIGRID_PENALTY = 20, {True: 1.3, False: 2}
# Multigrid fails if about this many of the smoothest modes have a negative energy.
_INDEFINITE = 15
# The peak of a multigrid set-up, in bytes for each nonzero and each row.
_MULTIGRID_BYTES = 40, 200
# The share of the free memory that a set-up may take.
_SHARE = 0.8


class Candidate:
    """Every method is collective, and may raise Unfit."""

    name: str
    """As `--pc` and checkpoints spell it."""
    preconditioner: Preconditioner
    reason: Cause
    cost: float
    """Of all that is left to do with it: any set-up, and the likely solve."""
    set_up_cost: float
    step_cost: float
    trial: int
    """The products before its rate of convergence means anything."""
    one_level = False
    last_resort = False
    """Whether it is the one for a singular system."""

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
        self.set_up_cost = COSTS.pack_matrix.of(rows, entries)
        if name == "ilu":
            self.set_up_cost = COSTS.ilu.of(rows, entries)
            self.set_up_cost += COSTS.pack_factors.of(rows, entries := 2 * entries)
        self.set_up_cost += COSTS.inner_solves.call
        self.step_cost = StepCosts(rows, entries, True, A.ranks).packed
        (least, for_each_root), (slowness, penalty) = _ILU_PRODUCTS, _ONE_LEVEL[name]
        products = slowness * max(for_each_root * math.sqrt(A.n) * A.diffusive, least)
        penalty *= _WITH_ZEROS if A.zeros else 1
        self.cost = (self.set_up_cost + products * self.step_cost) * penalty

    def penalty_on_one_level(self, spent: int, to_go: float) -> float:
        return _AFTER_ONE_LEVEL if to_go < HOPELESS * spent else 1


class Multilevel(Candidate):
    name, reason, trial = "multilevel", Cause.LARGE, 8

    def __init__(self, A: Structure) -> None:
        self._A, self.preconditioner = A, Multigrid()
        share = A.n / A.ranks, A.nnz / A.ranks, A.ranks
        self.set_up_cost = COSTS.multigrid_set_up.of(*share)
        self.step_cost = COSTS.multigrid_step.of(*share)
        self.cost = (self.set_up_cost + _CYCLES * self.step_cost) * _MULTIGRID_PENALTY[A.diffusive]

    def refine_estimate(self, P: PETSc.Mat) -> bool:
        A = self._A
        if A.zeros:
            raise Unfit(Cause.ZERO_DIAGONAL)
        shifted = A.shift * A.n > _INDEFINITE
        if shifted and A.shift * power(A.n, 2 / (A.dimension or 3)) > _INDEFINITE:
            raise Unfit(Cause.INDEFINITE)
        need((_MULTIGRID_BYTES[0] * A.nnz + _MULTIGRID_BYTES[1] * A.n) / A.ranks, A.comm)
        return False

    def penalty_on_one_level(self, spent: int, to_go: float) -> float:
        return _AFTER_MULTIGRID


def iterative(A: Structure, prefix: str | None) -> list[Candidate]:
    if not (A.readable and A.finite):
        return [OneLevel("none", A, prefix)]
    one_level: list[Candidate] = [OneLevel(name, A, prefix) for name in _ONE_LEVEL]
    compiled = not anywhere(A.comm, not native.compiled)
    return [Multilevel(A), *one_level] if A.sparse and compiled else one_level


def room(comm: Any) -> float:
    """Return the bytes that a set-up may take on every rank."""
    return _SHARE * minimum(comm, memory.available_bytes(ranks_on_node(comm)))


def need(nbytes: float, comm: Any) -> None:
    if nbytes > memory.NEGLIGIBLE_BYTES and nbytes > (free := room(comm)):
        raise Unfit(Cause.NO_MEMORY, nbytes / 1e6, free / 1e6)
