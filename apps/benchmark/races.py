"""Runs the races of every table, and keeps their results."""

import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import matrices
from job import Job, Run, Task
from solvers import Solver

from fastgmres_mpi.bench.rules import Rules, fastest, race

_RULES = Rules(
    time_limit=120, repeat=4, cutoff=1.3, contender=1.3, of_ours=12, grace=0.3, least_seconds=0.3
)
_ONE_SOLVE = Task()


class Race(NamedTuple):
    name: str
    rows: int
    ours: list[Run]
    peer: str
    """The best one. If it is empty, all failed or were stopped at `theirs.seconds`."""
    theirs: Run

    def ratio(self, which: int = 0) -> float:
        return self.ours[which].seconds / self.theirs.seconds


class Referee:
    """Keeps every result in a file, so that a benchmark that was interrupted can go on."""

    def __init__(self, folder: Path, collection: Path, quick: bool, resume: bool) -> None:
        self.folder, self.collection, self.quick = folder, collection, quick
        self.stack = ""
        """The PETSc and the MPI of the last race."""
        self._job: Job | None = None
        self._loaded: tuple = ()
        self._file = folder / "races.jsonl"
        lines = self._file.read_text().splitlines() if resume and self._file.exists() else []
        self._earlier = dict(map(json.loads, lines))

    def race(
        self,
        name: str,
        ours: Sequence[Solver],
        peers: Sequence[Solver] = (),
        task: Task = _ONE_SOLVE,
        limit: float = 120,
        ranks: int = 2,
        virtual: bool = False,
    ) -> Race:
        """Each of `ours` may run up to the limit. The likely winner should be the first peer."""
        name, task = self._shrunk(name), task._replace(solves=self._fewer(task.solves))
        key = json.dumps([name, ours, peers, task, limit, ranks, virtual])
        if key not in self._earlier:
            print(f"{name}{f' on {ranks} ranks' if virtual else ''}", flush=True)
            job = self._job_for(name, ranks, virtual)
            rules = replace(_RULES, time_limit=limit)
            if virtual or self.quick:
                rules = replace(rules, repeat=2, least_seconds=0)
            runs = _runs(job, ours, peers, task, rules)
            self._earlier[key] = job.facts, *runs
            with open(self._file, "a") as file:
                print(json.dumps([key, self._earlier[key]]), file=file)
        facts, our_runs, peer, theirs = self._earlier[key]
        self.stack = "PETSc {petsc} and {mpi}".format(**facts)
        return Race(name, facts["rows"], [Run(*run) for run in our_runs], peer, Run(*theirs))

    def prepare(self, names: Iterable[str]) -> None:
        """Generate the systems now, so that a missing program shows before any race has run."""
        for name in names:
            matrices.provide(self._shrunk(name), self.folder / "systems")

    def close(self) -> None:
        if self._job:
            self._job.stop()

    def _shrunk(self, name: str) -> str:
        kind, _, size = name.rpartition(":")
        if self.quick and size.isdigit():
            return f"{kind}:{max(int(size) // 5, 2)}"
        # A size with a decimal point is the length of an element.
        if self.quick and re.fullmatch(r"\d+\.\d+", size):
            return f"{kind}:{3 * float(size):g}"
        return name

    def _fewer(self, count: int) -> int:
        return min(count, 3) if self.quick else count

    def _job_for(self, name: str, ranks: int, virtual: bool) -> Job:
        if self._loaded != (name, ranks, virtual):
            self.close()
            source = matrices.provide(name, self.folder / "systems")
            self._job = Job(source, ranks, self.folder, virtual)
            self._loaded = name, ranks, virtual
        return self._job


def _runs(
    job: Job, ours: Sequence[Solver], peers: Sequence[Solver], task: Task, rules: Rules
) -> tuple[list[Run], str, Run]:
    """Return our runs, and the name and the run of the best peer."""
    shown = set()

    def attempt(solver: Solver, limit: float) -> Run:
        run = job.run(solver, task, limit)
        if solver not in shown:
            shown.add(solver)
            outcome = run.failure or f"{run.seconds:.3f} s ({run.work})"
            print(f"  {solver.name:24}{outcome}", flush=True)
        return run

    peers = [peer for peer in peers if _applies(peer, job.facts)]
    runs = race(ours, peers, attempt, rules)
    our_runs, their_runs = runs[: len(ours)], runs[len(ours) :]
    best = fastest(their_runs)
    if not best:
        return our_runs, "", Run(rules.limit_for_a_peer(our_runs, []))
    return our_runs, peers[their_runs.index(best)].name, best


def _applies(solver: Solver, facts: dict[str, Any]) -> bool:
    absent = any(package in solver.options for package in facts["absent"])
    return not absent and (not solver.needs or facts[solver.needs])
