"""All methods on one case, and the table of the outcome."""

import dataclasses
import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from petsc4py import PETSc

from . import runs
from .runs import Case, Run

# Peers whose watched run came this near to the best one's are timed unwatched.
_CONTENDER = 1.5


@dataclass(frozen=True)
class Rules:
    peers: Sequence[str]
    mat_types: Sequence[str]
    time_limit: float
    cutoff: float
    repeat: int


def race(case: Case, rules: Rules) -> list[Run]:
    """Our run comes first."""
    ours = [runs.ours(case, rules.time_limit)]
    ours += [
        runs.ours(case, rules.time_limit) for _ in range(rules.repeat - 1) if ours[0].converged
    ]
    ours.sort(key=lambda run: run.seconds)

    if ours[0].reason == "DIVERGED_PC_FAILED":
        return ours  # some peers hang when only one rank's block has failed

    peers: list[Run] = []
    for name in rules.peers:
        best = fastest(peers)
        limit = min(rules.time_limit, rules.cutoff * best.seconds if best else math.inf)
        peers.append(runs.watched(name, case, limit))
    if best := fastest(peers):
        bar = _CONTENDER * best.seconds
        for run in peers:
            if run.converged and run.seconds <= bar:
                run.seconds = min(_median(run, case, case.A, rules.repeat), 2 * run.seconds)
    if best := fastest(peers):
        peers += _with_other_mat_types(best, case, rules)
    return [ours[len(ours) // 2], *peers]


def _median(run: Run, case: Case, operator: PETSc.Mat, repeat: int) -> float:
    steps = 2 * (run.matvecs or 0) + 10
    return statistics.median(runs.timed(run.method, case, operator, steps) for _ in range(repeat))


def _with_other_mat_types(run: Run, case: Case, rules: Rules) -> Iterator[Run]:
    """The conversion is not charged to the peer."""
    for kind in rules.mat_types:
        operator = case.A.convert(kind, PETSc.Mat())
        seconds = _median(run, case, operator, rules.repeat)
        operator.destroy()
        if seconds < math.inf:
            pace = seconds / run.curve["seconds"][-1]
            curve = run.curve | {"seconds": [pace * t for t in run.curve["seconds"]]}
            yield dataclasses.replace(
                run, method=f"{run.method} {kind}", seconds=seconds, curve=curve
            )


def fastest(peers: Sequence[Run]) -> Run | None:
    return min((run for run in peers if run.converged), key=lambda run: run.seconds, default=None)


def ratio(results: Sequence[Run]) -> float | None:
    """Our time over the best peer's. None unless both converged."""
    best = fastest(results[1:])
    return results[0].seconds / best.seconds if best and results[0].converged else None


def table(results: Sequence[Run]) -> Iterator[str]:
    yield f"  {'method':<18}{'seconds':>9}{'products':>10}{'residual':>10}"
    for run in results:
        numbers = f"{run.seconds:9.3f}{run.matvecs:10d}{run.relative_residual:10.1e}"
        yield f"  {run.method:<18}{numbers}{'' if run.converged else '  not converged'}"
    best = fastest(results[1:])
    if len(results) == 1:
        yield "  the preconditioner failed, so no peer was run"
    elif best and results[0].converged:
        yield f"  time over the best peer's ({best.method}): {ratio(results):.2f}"
    elif best or results[0].converged:
        yield "  " + ("fastgmres loses: it did not converge" if best else "no peer converged")
