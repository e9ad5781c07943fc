"""The MPI job that runs every method on one system. Rank 0 prints a line of JSON for each."""

import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from job import RTOL
from problem import COMM, Problem

import fastgmres_mpi
from fastgmres_mpi.costs import COSTS, Cost
from fastgmres_mpi.driver.hooks import Hooks
from fastgmres_mpi.driver.operator import Reorder
from fastgmres_mpi.driver.solve import Driver
from fastgmres_mpi.errors import InputError
from fastgmres_mpi.facts.record import Facts
from fastgmres_mpi.krylov.records import Step
from fastgmres_mpi.partition.policy import reordered
from fastgmres_mpi.precond.base import Recipe, Unfit
from fastgmres_mpi.precond.direct.libraries import Mumps
from fastgmres_mpi.precond.direct.superlu import SuperLU

from .records import FACTS, ITERATIVE

# Each method gets so many products, however long they take.
_LEAST_PRODUCTS = 25
# No iteration goes on for longer than this.
_PATIENCE = Cost(0.5, entry=4e-7)
# A point of the residual history is kept if the products have grown by this factor.
_THINNING = 1.25
# A run that is within this factor of the best, and shorter than these seconds, is made twice.
_CONTENDER, _SHORT = 1.5, 0.6
# No factorisation is begun that should take more than this many times the time limit.
_FACTORISATION = 2.5
# SuperLU is not begun where MUMPS would need more operations.
_MOST_FOR_SUPERLU = 4e9


class Stopwatch(Hooks):
    """The clock starts with the set-up, as any reordering before it serves all methods."""

    def __init__(self, limit: float) -> None:
        self._limit = limit
        self._began = math.inf
        self.set_up = 0.0
        self.points: list[tuple[int, float, float]] = []

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @contextmanager
    def setting_up(self, title: str) -> Iterator[None]:
        self._began = min(self._began, time.perf_counter())
        try:
            yield
        finally:
            self.set_up = self.seconds

    def wants_stop(self) -> bool:
        had_its_turn = bool(self.points) and self.points[-1][0] >= _LEAST_PRODUCTS
        return had_its_turn and self.seconds > self._limit

    def progress(self, step: Step, relative_residual: float) -> None:
        digits = -math.log10(min(max(relative_residual, 1e-20), 1))
        self.points.append((step.matvecs, self.seconds - self.set_up, digits))


class DriverAsForAuto(Driver):
    def _when_to_reorder(self) -> Reorder:
        return Reorder.WHERE_IT_PAYS

    @property
    def counted(self) -> float | None:
        """The entries that one application reads on a rank, in the mean."""
        cost = self._selector.cost
        return cost and COMM.allreduce(cost) / COMM.size


def run(problem: Problem, pc: Recipe | str, limit: float) -> dict[str, Any]:
    watch, x = Stopwatch(limit), problem.b.duplicate()
    driver = DriverAsForAuto(problem.A, pc=pc, rtol=RTOL)
    x.zeroEntries()
    try:
        result = driver.solve(problem.b, x, hooks=watch)
        ending = {"STOPPED": "stopped"}.get(result.reason, "failed")
        found = {"ending": "converged" if result.converged else ending, "seconds": watch.seconds}
        found |= {"counted": driver.counted, "history": _thinned(watch.points)}
    except InputError:
        found = {"ending": "refused", "seconds": watch.seconds}
    driver.destroy()
    x.destroy()
    return COMM.bcast(found | {"set_up": watch.set_up})


def _thinned(points: list[tuple[int, float, float]]) -> list[tuple[int, float, float]]:
    kept = points[:1]
    for point in points[1:]:
        if point[0] >= _THINNING * kept[-1][0] or point is points[-1]:
            kept.append(point)
    return kept


class Session:
    """Each method may take a few times the time of the best so far."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._patience = _PATIENCE.of(0, problem.A.getInfo()["nz_used"])
        self._best = math.inf
        first = run(problem, "auto", self._patience)  # which also touches the memory
        if first["ending"] == "converged":
            self._best = first["seconds"]

    @property
    def limit(self) -> float:
        return min(3 * self._best, 1.1 * self._best + 0.3)

    def measure(self, name: str, recipe: Recipe) -> None:
        limit = min(self.limit, self._patience)
        found = run(self._problem, recipe, limit)
        if found["ending"] == "converged":
            if found["seconds"] < min(_CONTENDER * self._best, _SHORT):
                again = run(self._problem, recipe, limit)
                found = min(found, again, key=lambda each: each["seconds"])
            self._best = min(self._best, found["seconds"])
        _answer("runs", name, found)

    def factor(self, A: Facts) -> None:
        """MUMPS gets the better of its two orderings."""
        seconds, operations = {}, math.inf
        workspace = 300 if A.zeros else 60
        orderings = {"amd": COSTS.lu_analysis, "automatic": COSTS.lu_dissection}
        for ordering, cost in orderings.items():
            arithmetic = COSTS.lu_flop.call * operations / A.ranks
            if cost.of(A.n, A.nnz) > min(_FACTORISATION * self.limit, arithmetic):
                break
            found = _analysis(Mumps(A.symmetric, ordering=ordering, workspace=workspace), A)
            _answer("analyses", ordering, found)
            operations = min(operations, found["operations"])
            seconds[ordering] = found["seconds"] + COSTS.lu_flop.call * operations / A.ranks
        if seconds and min(seconds.values()) < _FACTORISATION * self.limit:
            recipe = Mumps(A.symmetric, False, min(seconds, key=seconds.get), workspace).recipe()
            _answer("analyses", "used", recipe["ordering"])
            self.measure("mumps", recipe)
        if operations < _MOST_FOR_SUPERLU or A.structurally_unsymmetric:
            _answer("analyses", "superlu", _analysis(SuperLU(), A))
            self.measure("superlu", SuperLU().recipe())


def _analysis(M: Mumps | SuperLU, A: Facts) -> dict[str, Any]:
    COMM.Barrier()
    began = time.perf_counter()
    try:
        M.analyse(A.P)
    except Unfit:
        M.operations = math.inf
    found = {"seconds": time.perf_counter() - began, "operations": M.operations}
    found |= {"entries": M.entries, "nbytes": M.nbytes, "singular": M.singular}
    M.free()
    return COMM.bcast(found)


def _answer(part: str, name: str, value: Any) -> None:
    if COMM.rank == 0:
        print(json.dumps([part, name, value], default=lambda number: number.item()), flush=True)


def main(source: str, only_facts: bool) -> None:
    problem = Problem(source)
    found = reordered(problem.A)
    A = Facts(found[0].A if found else problem.A)
    for name in FACTS:
        _answer("facts", name, getattr(A, name))
    _answer("facts", "statistics", A.statistics._asdict())
    if only_facts:
        return
    fastgmres_mpi.solve([[2.0]], [1.0])  # Python's imports are no part of a solve
    session = Session(problem)
    for name in ITERATIVE:
        if A.has_nodes or name not in ("block_ilu", "cpr"):
            session.measure(name, {"type": name})
    session.factor(A)
