"""`bench --whole`. Rank 0 has a child job run the solvers, while the other ranks sleep."""

import argparse
import dataclasses
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from ...bench import solvers, summary, whole
from ...bench.rules import Rules, ratio
from ...bench.runs import OURS
from ...bench.solvers import Solver
from ...bench.summary import Row
from ...driver.solve import Driver
from ...errors import on_all_ranks
from ..console import complain, say
from ..processes import relaunch
from ..processes.child import Child

_NAP = 0.2


def entrants(args: argparse.Namespace, pcs: Sequence[str], comm: Any) -> list[Solver]:
    """Ours come first. A mistake in their options is refused here, not shown as a lost race."""
    peers = solvers.given(args.solver or []) or solvers.standard(args.peers or [*solvers.PEERS])
    probe = PETSc.Mat().createAIJ(comm.size, nnz=1, comm=comm)
    probe.assemble()
    for pc in pcs:
        Driver(probe, pc=pc, rtol=args.rtol).destroy()
    probe.destroy()
    return [Solver(OURS if len(pcs) == 1 else f"{OURS}:{pc}", pc=pc) for pc in pcs] + peers


def bench(
    args: argparse.Namespace, systems: list[tuple[str, Any]], field: list[Solver], comm: Any
) -> dict[str, Any]:
    """The report's keys, on rank 0. Collective."""
    places, report = comm.gather(relaunch.place()), {}
    with on_all_ranks(comm), _others_asleep(comm):
        if comm.rank == 0:
            launch = relaunch.command(places, MPI.get_vendor()[0])
            rows = []
            for matrix, rhs in systems:
                plan = {"matrix": matrix, "rhs": rhs, "rtol": args.rtol, "places": places}
                rows.append(_race(Child(launch, args.petsc_options, plan), field, args))
            say("\n" + "\n".join(summary.table(rows)))
            _warn_of_unread(rows)
            report = _report(rows, field)
    return report


@contextmanager
def _others_asleep(comm: Any) -> Iterator[None]:
    """Until rank 0 leaves the block. A rank that waited in MPI would spin on a solver's core."""
    if comm.rank:
        while not comm.Iprobe(0):
            time.sleep(_NAP)
        comm.recv(source=0)
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # to end the child first
    sleepers = range(1, comm.size)
    try:
        yield
    except KeyboardInterrupt:
        # They are interrupted too, and a message that is never received can hang MPI_Finalize.
        sleepers = range(0)
        raise
    finally:
        signal.signal(signal.SIGTERM, previous)
        for rank in sleepers:
            comm.send(None, rank)


def _race(child: Child, field: list[Solver], args: argparse.Namespace) -> Row:
    rules = Rules(args.time_limit, args.repeat, args.cutoff)
    width = max(len(solver.name) for solver in field)
    try:
        facts = child.start()
        say("\n{matrix}: n {n}, nnz {nnz}, b {rhs}".format(**facts))
        runs = whole.compare(field, child.attempt, rules)
        for run in runs:
            residual = f"  residual {run.relative_residual:.1e}" if run.converged else ""
            say(f"  {run.method:<{width}}{summary.outcome(run):>9}{residual}")
        child.finish()
    finally:
        child.stop()
    ours = sum(solver.pc is not None for solver in field)
    return Row(facts, runs[:ours], runs[ours:])


def _warn_of_unread(rows: list[Row]) -> None:
    # The command line's options are for all of our runs: it is enough that one read them.
    ours = [set(run.unread) for row in rows for run in row.ours if run.reason]
    unread = {f"{OURS} never read": set.intersection(*ours)} if ours else {}
    for run in (run for row in rows for run in row.peers):
        # Some options, such as -ksp_view, are read only as a solve ends.
        verb = "never read" if run.reason else "was stopped before it read"
        unread.setdefault(f"{run.method} {verb}", set()).update(run.unread)
    for who, flags in unread.items():
        if flags:
            complain(f"{who} {' '.join(sorted(flags))}; check the spelling", "warning")


def _report(rows: list[Row], field: list[Solver]) -> dict[str, Any]:
    """As in any bench report, a case is a system and a preconditioner, and our run is its first."""
    cases = []
    for row in rows:
        for solver, run in zip(field, row.ours, strict=False):
            runs = [dataclasses.replace(run, method=OURS), *row.peers]
            cases.append(
                row.facts | {"pc": solver.pc, "ratio": ratio(runs[0], runs[1:]), "runs": runs}
            )
    peers = {solver.name: solver.options for solver in field if not solver.pc}
    return {"whole": True, "peers": peers, "cases": cases}
