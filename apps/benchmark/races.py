"""The rules of a race, which are the same for every table."""

import json
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matrices
from job import Job, Run, Task
from solvers import Solver

# A peer is stopped at this multiple of the best peer's time, or of ours while there is none.
_OF_BEST, _OF_OURS = 1.3, 12
# A first run also touches new memory, so it gets these seconds more.
_GRACE = 0.3
# Short runs are repeated until each solver has run for this many seconds.
_LEAST_SECONDS, _MOST_RUNS = 0.3, 15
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
        virtual_ranks: int = 0,
    ) -> Race:
        """Each of `ours` may run up to the limit. The likely winner should be the first peer."""
        name, task = self._shrunk(name), task._replace(solves=self._fewer(task.solves))
        key = json.dumps([name, ours, peers, task, limit, virtual_ranks])
        if key not in self._earlier:
            print(f"{name}{f' on {virtual_ranks} ranks' if virtual_ranks else ''}", flush=True)
            job = self._job_for(name, virtual_ranks)
            runs = self._runs(
                job, ours, peers, task, limit, 2 if virtual_ranks or self.quick else 4
            )
            self._earlier[key] = job.facts, *runs
            with open(self._file, "a") as file:
                print(json.dumps([key, self._earlier[key]]), file=file)
        facts, our_runs, peer, theirs = self._earlier[key]
        self.stack = "PETSc {petsc} and {mpi}".format(**facts)
        return Race(name, facts["rows"], [Run(*run) for run in our_runs], peer, Run(*theirs))

    def close(self) -> None:
        if self._job:
            self._job.stop()

    def _shrunk(self, name: str) -> str:
        kind, _, size = name.rpartition(":")
        return f"{kind}:{max(int(size) // 5, 2)}" if self.quick and size.isdigit() else name

    def _fewer(self, count: int) -> int:
        return min(count, 3) if self.quick else count

    def _job_for(self, name: str, virtual_ranks: int) -> Job:
        if self._loaded != (name, virtual_ranks):
            self.close()
            source = matrices.provide(name, self.folder / "systems")
            self._job = Job(source, virtual_ranks or 2, self.folder, bool(virtual_ranks))
            self._loaded = name, virtual_ranks
        return self._job

    def _runs(
        self,
        job: Job,
        ours: Sequence[Solver],
        peers: Sequence[Solver],
        task: Task,
        limit: float,
        repeats: int,
    ) -> tuple[list[Run], str, Run]:
        """Every solver runs once. Ours and the peers that came near the best then take turns."""
        runs = {solver: [_shown(solver, job.run(solver, task, limit))] for solver in ours}
        allowed, best = min(_OF_OURS * min(r[0].seconds for r in runs.values()), limit), math.inf
        for peer in [peer for peer in peers if _applies(peer, job.facts)]:
            allowed = min(allowed, _OF_BEST * best)
            runs[peer] = [_shown(peer, job.run(peer, task, allowed + _GRACE))]
            best = min(best, runs[peer][0].seconds)
        near = [peer for peer in peers if peer in runs and runs[peer][0].seconds < _OF_BEST * best]
        finalists = [solver for solver in (*ours, *near) if not runs[solver][0].failure]
        until = time.monotonic() + _LEAST_SECONDS * len(finalists)
        for done in range(1, _MOST_RUNS):
            if done >= repeats and (self.quick or time.monotonic() > until):
                break
            for solver in finalists:
                runs[solver].append(job.run(solver, task, limit))
        medians = {solver: _median(runs[solver]) for solver in (*ours, *near)}
        winner = min(near, key=lambda peer: medians[peer].seconds, default=None)
        theirs = (winner.name, medians[winner]) if winner else ("", Run(allowed))
        return [medians[solver] for solver in ours], *theirs


def _applies(solver: Solver, facts: dict[str, Any]) -> bool:
    absent = any(package in solver.options for package in facts["absent"])
    return not absent and (not solver.needs or facts[solver.needs])


def _median(runs: list[Run]) -> Run:
    """Of two in the middle, it is the faster. A first run in a new job pays for new memory."""
    return sorted(runs, key=lambda run: run.seconds)[(len(runs) - 1) // 2]


def _shown(solver: Solver, run: Run) -> Run:
    print(f"  {solver.name:24}{run.failure or f'{run.seconds:.3f} s ({run.work})'}", flush=True)
    return run
