"""Runs `auto`'s own code on a record. Stand-ins for the preconditioners add up recorded seconds."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

from mpi4py import MPI

from fastgmres_mpi.auto import proposal, runner
from fastgmres_mpi.auto.methods import direct
from fastgmres_mpi.costs import COSTS, work_to_go
from fastgmres_mpi.krylov.progress import HOPELESS
from fastgmres_mpi.krylov.records import Diagnosis
from fastgmres_mpi.machine import memory
from fastgmres_mpi.notes import Cause
from fastgmres_mpi.precond.base import Preconditioner, Recipe, Unfit
from fastgmres_mpi.precond.direct import libraries

from .curves import Curve
from .records import Record, facts_of

# The free memory of a rank on the machine of the records.
_BYTES = 11e9
# A solve that has switched so often, or has taken so many products, is unsolved.
_MOST_TURNS, _LONG_SOLVE = 30, 5000


class Replay(NamedTuple):
    seconds: float
    best: str
    regret: float
    """Its seconds over those of the best method."""
    story: list[str]


class Bill:
    def __init__(self, record: Record) -> None:
        self.record = record
        self.seconds = 0.0
        self.story: list[str] = []

    def add(self, seconds: float, what: str) -> None:
        self.seconds += seconds
        self.story.append(f"{what} {seconds:.2g} s")


class StandIn(Preconditioner):
    """A factorisation that was too dear to record is charged by the cost model."""

    operations = entries = nbytes = 0.0
    singular, max_entries = False, None

    def __init__(self, bill: Bill, recipe: Recipe) -> None:
        self._bill, self._recipe = bill, recipe
        self.title = recipe.get("library", recipe["type"])
        self.run = bill.record["runs"].get(self.title)

    def analyse(self, P: Any) -> None:
        analyses, A = self._bill.record["analyses"], facts_of(self._bill.record)
        kind = self._recipe.get("ordering", "superlu")
        found = analyses.get(kind)
        if not found:
            cost = {"amd": COSTS.lu_analysis, "automatic": COSTS.lu_dissection}.get(kind)
            found = _guessed_analysis(analyses.get("amd"), A, is_dissected=kind == "automatic")
            found["seconds"] = (cost or COSTS.lu_analysis).of(A.n, A.nnz)
        vars(self).update(found)
        self._bill.add(found["seconds"], f"ordering ({kind})")

    def set_up(self, P: Any) -> None:
        if self._recipe["type"] == "direct":
            self._bill.add(self._factoring(), self.title)
        elif self.run:
            self._bill.add(self.run["set_up"], self.title)
        if not (self.run and self.run.get("history")):
            raise Unfit(Cause.FAILED)

    def apply(self, x: Any, y: Any) -> None:
        raise TypeError("a record has no vectors")

    @property
    def cost(self) -> float | None:
        return self.run["counted"]

    def _factoring(self) -> float:
        record = self._bill.record
        analyses, facts = record["analyses"], record["facts"]
        is_mumps = self.title == "mumps"
        flop = COSTS.lu_flop.call / facts["ranks"] if is_mumps else COSTS.superlu_flop.call
        if not self.run:
            self.run = {"ending": "converged", "set_up": 0, "seconds": 0, "history": [[2, 0, 15]]}
            self.run["counted"] = self.entries / facts["ranks"]
            return COSTS.lu.of(facts["n"], facts["nnz"]) + flop * self.operations
        used = analyses[analyses["used"] if is_mumps else "superlu"]
        seconds = self.run["set_up"] - used["seconds"]
        seconds += flop * (self.operations - used["operations"])
        return max(seconds, self.run["set_up"] / 4)


def _guessed_analysis(amd: dict[str, Any] | None, A: Any, is_dissected: bool) -> dict[str, Any]:
    operations = amd["operations"] if amd else 30.0 * A.n * A.n
    operations *= 0.5 if is_dissected else 1
    entries = 0.75 * math.sqrt(A.n * operations)
    return {"operations": operations, "entries": entries, "nbytes": 10 * entries}


@contextmanager
def _on_the_recording_machine(bill: Bill) -> Iterator[None]:
    with ExitStack() as stack:
        for owner, name, stand_in in (
            (proposal, "build", lambda recipe, prefix: StandIn(bill, recipe)),
            (runner, "Values", lambda P: None),
            (libraries, "has", lambda name: True),
            (memory, "available_bytes", lambda ranks: _BYTES),
            (direct, "factor_bytes", lambda entries: 18 * entries),
        ):
            stack.enter_context(patch.object(owner, name, stand_in))
        yield


def replay(record: Record) -> Replay:
    bill, auto = Bill(record), runner.Runner()
    comm = SimpleNamespace(tompi4py=lambda: MPI.COMM_SELF)
    auto.facts = facts_of(record)
    auto.facts.P = SimpleNamespace(stateGet=lambda: 0, getComm=lambda: comm)
    with _on_the_recording_machine(bill):
        auto.set_up(auto.facts.P)
        auto.begin_solve()
        is_solved = _solve(auto, bill)
    runs = record["runs"].items()
    solved = {name: run["seconds"] for name, run in runs if run["ending"] == "converged"}
    best = min(solved, key=solved.get)
    seconds = bill.seconds if is_solved else math.inf
    return Replay(seconds, best, seconds / solved[best], bill.story)


def _solve(auto: runner.Runner, bill: Bill) -> bool:
    """Each method goes on from the digits that the earlier ones have gained."""
    gained = 0.0
    for _ in range(_MOST_TURNS):
        if not auto.children:
            return False
        curve = Curve(auto.children[0].run)
        products, is_solved = _turn(auto, curve, curve.goal - gained, bill)
        if is_solved or products is None:
            return is_solved
        gained += curve.digits(products)
    return False


def _turn(auto: runner.Runner, curve: Curve, digits: float, bill: Bill) -> tuple[int | None, bool]:
    """Return the products until it ends, and whether it has solved. None is for giving up."""
    at = len(bill.story)
    bill.story.append("")
    for products in map(int, curve.products[1:]):
        bill.story[at] = f"{products} products {curve.seconds(products):.2g} s"
        if products + 1 > curve.products_for(digits) and not curve.has_failed:
            bill.seconds += curve.seconds(products) + curve.closing
            return products, True
        before, now = (10 ** -curve.digits(k) for k in (products / 2, products))
        to_go = work_to_go(products / 2, before, now, 10**-digits)
        is_hopeless = products > _LONG_SOLVE and to_go > HOPELESS * products
        is_hopeless |= products + 1 > curve.products[-1]
        is_unstable = products == curve.unstable_at
        if is_hopeless or is_unstable or auto.is_slow(products, to_go):
            diagnosis = Diagnosis(slow=True, hopeless=is_hopeless, unstable=is_unstable)
            if auto.switch(diagnosis, products, to_go, lambda: None):
                bill.seconds += curve.seconds(products)
                return products, False
            if is_hopeless:
                break
    return None, False
