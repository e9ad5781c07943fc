"""The preconditioners that `auto` may use, each with its price.

A price is counted work, in seconds of the benchmark machine, set by hand from timings of
the systems of docs/performance.md. Only ratios matter, and only roughly.
"""

import math
from typing import Any

from petsc4py import PETSc

from .. import native
from ..errors import InputError, on_all_ranks
from ..machine import memory
from ..machine.alike import power
from ..machine.node import ranks_on_node
from ..petsc import compat, pcs
from ..precond.base import Unfit
from .structure import Structure

# PETSc's errors for a zero pivot, and for a gap in the diagonal.
_UNFACTORABLE = 71, 73
# Seconds for each of a rank's nonzeros and for Python: to set up, and for a product. Then the
# products that a solve may take, over ILU's; and a factor for how often it fails.
_ONE_LEVEL = {
    "ilu": ((80e-9, 3e-3), (1.5e-9, 40e-6), 1, 1.5),
    "jacobi": ((30e-9, 2e-3), (0.8e-9, 30e-6), 3, 4),
    "none": ((30e-9, 2e-3), (0.8e-9, 30e-6), 3, 5),
}
# A zero on the diagonal makes each of those this many times less likely to serve.
_ZEROS_DOUBT = 3
# Constants have a negative energy, and so have this many of the smoothest modes, roughly.
_INDEFINITE = 15
# The factor for how often multigrid fails, by whether rows sum to about zero.
_MULTILEVEL_DOUBT = {True: 1.3, False: 2}
# The peak of a multilevel set-up, for each nonzero and each row.
_MULTILEVEL_BYTES = 40, 200
# Of the free memory, that a set-up may take.
_SHARE = 0.8


class Rung:
    """Every method is collective, and may raise Unfit."""

    name: str
    """As `--pc` spells it."""
    title: str
    """In a note."""
    reason: str
    """Why it is chosen, when it is."""
    price: float
    """Of all that is left to do with it: any set-up, and the likely solve."""
    setting_up: float
    step: float
    """The price of a product, with its share of the preconditioner."""
    trial: int
    """Products before its pace means anything."""

    def look_closer(self, P: PETSc.Mat) -> bool:
        """Spend a little to learn the price better. False if there is nothing more to learn."""
        return False

    def set_up(self, pc: PETSc.PC) -> None:
        pcs.select(pc, self.name)
        if not PETSc.Options(pc.getOptionsPrefix()).hasName("pc_type"):
            try:
                pc.setFromOptions()
            except PETSc.Error as error:
                raise compat.refusal(error, "a PETSc option") from None
        self.refresh(pc)

    def refresh(self, pc: PETSc.PC) -> None:
        """For new values on the same pattern."""
        comm = pc.getComm().tompi4py()
        for step in (pc.setUp, lambda: compat.set_up_blocks(pc)):
            with on_all_ranks(comm):  # a block can fail on one rank
                try:
                    step()
                    failed = compat.pc_failure(pc) != 0
                except PETSc.Error as error:
                    if not (failed := error.ierr in _UNFACTORABLE):
                        raise compat.refusal(error, f"the set-up with {self.name}") from None
            if comm.allreduce(failed):
                raise Unfit("its set-up failed")

    def finds_singular(self, pc: PETSc.PC | None) -> bool:
        """Asked when it has failed. `pc` holds it, if it was set up."""
        return False

    def may_be_belied_by(self, other: "Rung") -> bool:
        """Whether that one is still worth a try, after this one has found A singular."""
        return False

    def fallback(self, unfit: Unfit | None) -> "Rung | None":
        """One that may mend the failure of its set-up, or else of its solve."""
        return None

    def free(self) -> None:
        """What the PC doesn't hold."""


class OneLevel(Rung):
    trial = 60

    def __init__(self, name: str, A: Structure) -> None:
        self.name = self.title = name
        self.reason = "it is the cheapest that is likely to serve"
        *costs, slowness, doubt = _ONE_LEVEL[name]
        self.setting_up, self.step = (each * A.nnz / A.ranks + fixed for each, fixed in costs)
        products = slowness * max(0.8 * math.sqrt(A.n) * A.diffusive, 80)
        self.price = (self.setting_up + products * self.step) * doubt
        if A.zeros:
            self.price *= _ZEROS_DOUBT


class Multilevel(Rung):
    name = title = "multilevel"
    reason = "the system is large enough to repay its set-up"
    trial = 8

    def __init__(self, A: Structure) -> None:
        self._A, share = A, A.nnz / A.ranks
        self.setting_up, self.step = 90e-9 * share + 15e-3, 9e-9 * share + 0.5e-3
        self.price = (self.setting_up + 20 * self.step) * _MULTILEVEL_DOUBT[A.diffusive]

    def set_up(self, pc: PETSc.PC) -> None:
        A = self._A
        if A.zeros:
            raise Unfit("the diagonal has zeros")
        if (
            A.shift * A.n > _INDEFINITE
            and A.shift * power(A.n, 2 / (A.dimension or 3)) > _INDEFINITE
        ):
            raise Unfit("the row sums show an indefinite operator")
        need((_MULTILEVEL_BYTES[0] * A.nnz + _MULTILEVEL_BYTES[1] * A.n) / A.ranks, self._A.comm)
        pcs.select(pc, self.name)
        self.refresh(pc)

    def refresh(self, pc: PETSc.PC) -> None:
        try:
            super().refresh(pc)
        except InputError as error:
            raise Unfit(str(error).partition(": ")[2]) from None


def iterative(A: Structure) -> list[Rung]:
    if not (A.readable and A.finite):
        return [OneLevel("none", A)]
    rungs: list[Rung] = [OneLevel(name, A) for name in _ONE_LEVEL]
    compiled = not A.comm.allreduce(not native.compiled)
    return [Multilevel(A), *rungs] if A.sparse and compiled else rungs


def room(comm: Any) -> float:
    """Bytes that a set-up may take on every rank."""
    return _SHARE * min(comm.allgather(memory.available_bytes(ranks_on_node(comm))))


def need(nbytes: float, comm: Any) -> None:
    if nbytes > memory.NEGLIGIBLE_BYTES and nbytes > (free := room(comm)):
        raise Unfit(
            f"it needs about {nbytes / 1e6:.0f} MB on a rank, and {free / 1e6:.0f} are free"
        )
