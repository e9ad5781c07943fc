"""A race of Krylov methods under one preconditioner, and the table of its outcome."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

from petsc4py import PETSc

from . import runs
from .rules import Rules, fastest, median, race, ratio
from .runs import Case, Method, Run

CONTENDER = 1.5
"""Peers whose watched run came this near to the best one's are timed unwatched."""


def compare(
    case: Case,
    ours: Sequence[Method],
    peers: Sequence[Method],
    rules: Rules,
    mat_types: Sequence[str] = (),
) -> list[Run]:
    """Collective. Our runs come first, and the best peer's on other Mat types come last."""
    failures: list[Run] = []

    def attempt(method: Method, limit: float) -> Run:
        if method not in ours:
            # Some peers hang when only one rank's block of the preconditioner has failed.
            return Run(method.name) if failures else runs.watched(method, case, limit)
        run = runs.ours(case, limit, **method.options)
        if run.reason == "DIVERGED_PC_FAILED":
            failures.append(run)
        return run

    def retime(method: Method, watched: Run) -> Run:
        seconds = runs.timed(method, case, case.A, watched)
        return dataclasses.replace(watched, seconds=min(seconds, 2 * watched.seconds))

    results = race(ours, peers, attempt, rules, retime)
    if failures:
        return results[: len(ours)]
    best = fastest(results[len(ours) :])
    if best:
        method = next(peer for peer in peers if peer.name == best.method)
        results += _on_other_mat_types(method, best, case, mat_types, rules.repeat)
    return results


def _on_other_mat_types(
    method: Method, run: Run, case: Case, mat_types: Sequence[str], repeat: int
) -> Iterator[Run]:
    """The conversion is not charged to the peer."""
    for kind in mat_types:
        operator = case.A.convert(kind, PETSc.Mat())
        times = [runs.timed(method, case, operator, run) for _ in range(repeat)]
        operator.destroy()
        middle = median([dataclasses.replace(run, seconds=seconds) for seconds in times])
        if middle.seconds < math.inf:
            pace = middle.seconds / run.curve["seconds"][-1]
            curve = run.curve | {"seconds": [pace * t for t in run.curve["seconds"]]}
            yield dataclasses.replace(middle, method=f"{run.method} {kind}", curve=curve)


def table(results: Sequence[Run]) -> Iterator[str]:
    yield f"  {'method':<18}{'seconds':>9}{'products':>10}{'residual':>10}"
    for run in results:
        numbers = f"{run.seconds:9.3f}{run.matvecs:10d}{run.relative_residual:10.1e}"
        yield f"  {run.method:<18}{numbers}{'' if run.converged else '  not converged'}"
    best = fastest(results[1:])
    if len(results) == 1:
        yield "  the preconditioner failed, so no peer was run"
    elif best and results[0].converged:
        yield f"  time over the best peer's ({best.method}): {ratio(results[0], results[1:]):.2f}"
    elif best or results[0].converged:
        yield "  " + ("fastgmres loses: it did not converge" if best else "no peer converged")
