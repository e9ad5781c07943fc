"""The rules of a race of whole solvers on one system."""

import math
from collections.abc import Callable, Iterator, Sequence

from .race import Rules, fastest
from .solvers import Solver
from .whole_runs import WholeRun

Attempt = Callable[[Solver, float], WholeRun]
"""Runs a solver once, and returns soon after the limit in seconds whatever the solver does."""


def race(solvers: Sequence[Solver], attempt: Attempt, rules: Rules) -> Iterator[WholeRun]:
    """A run for each solver, as it ends."""
    peers: list[WholeRun] = []
    for solver in solvers:
        best = None if solver.pc else fastest(peers)
        limit = min(rules.time_limit, rules.cutoff * best.seconds if best else math.inf)
        tries = [_judged(solver, attempt, limit, rules)]
        if tries[0].converged:
            tries += [_judged(solver, attempt, limit, rules) for _ in range(rules.repeat - 1)]
        tries.sort(key=lambda run: (not run.converged, run.seconds))
        run = tries[len(tries) // 2]
        if not solver.pc:
            peers.append(run)
        yield run


def _judged(solver: Solver, attempt: Attempt, limit: float, rules: Rules) -> WholeRun:
    run = attempt(solver, limit)
    if run.seconds > rules.time_limit:
        run.converged, run.cause = False, f"over the time limit of {rules.time_limit:g} s"
    elif run.seconds > limit and not run.converged:
        run.cause = f"cut off at {rules.cutoff:g} times the best peer's time"
    return run
