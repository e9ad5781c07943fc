"""The ranks of the child job. They load one system, and run solvers on it as they are told.

Orders are JSON lines on rank 0's stdin. Replies are marked JSON lines on its stdout.
"""

import json
import os
import signal
import sys
from typing import Any

from ...bench.solvers import Solver
from ..console import say
from ..session import petsc_session, unused_options
from . import relaunch

MARK = "fastgmres-reply: "


def main(petsc_options: list[str]) -> None:
    relaunch.end_with_parent(signal.SIGKILL)
    with petsc_session(petsc_options) as comm:
        from ...bench.runs import Case
        from .. import cases

        if comm.rank:
            os.dup2(2, 1)  # or its output could land in the middle of a reply
        _reply(comm, ranks=comm.size)
        plan = _next_order(comm)
        if plan is None:
            return
        _take_place(plan["places"], comm)
        A, b, facts = cases.load(plan["matrix"], plan["rhs"], comm)
        comm.Barrier()
        _reply(comm, **facts)
        while order := _next_order(comm):
            solver = Solver(**order["solver"])
            case = Case(A, b, solver.pc or "", plan["rtol"])
            run = _run(solver, case, order["limit"], petsc_options, comm)
            comm.Barrier()  # a rank that is stuck must count against this solver, not the next
            _reply(comm, run=vars(run), ended=True)


def _run(solver: Solver, case: Any, limit: float, petsc_options: list[str], comm: Any) -> Any:
    from mpi4py import MPI

    from ...bench import whole_runs

    if solver.pc:
        run = whole_runs.ours(case, limit)
        run.method, run.unread = solver.name, unused_options(petsc_options, comm)
        return run

    def unread(ranks: Any) -> list[str]:
        flags = {f"-{whole_runs.PREFIX}{key}": f"-{key}" for key in solver.options}
        return [flags[flag] for flag in unused_options(list(flags), ranks)]

    def tell(run: whole_runs.WholeRun) -> None:
        if comm.rank == 0:
            _reply(comm, run=vars(run) | {"unread": unread(MPI.COMM_SELF)}, ended=False)

    with whole_runs.options_of(solver):
        run = whole_runs.peer(solver.name, case, tell)
        run.unread = [] if run.absent else unread(comm)
    return run


def _take_place(places: list[relaunch.Place], comm: Any) -> None:
    """The CPUs of one of the sleeping ranks, so that the user's binding holds."""
    node = relaunch.place()[0]
    position = comm.allgather(node)[: comm.rank].count(node)
    here = [cpus for name, cpus in places if name == node]
    if position < len(here):
        relaunch.bind(here[position])


def _next_order(comm: Any) -> Any:
    return json.loads(comm.bcast(sys.stdin.readline() if comm.rank == 0 else None) or "null")


def _reply(comm: Any, **message: Any) -> None:
    if comm.rank == 0:
        say(MARK + json.dumps(message, default=float))
