"""A race of whole solvers on one system."""

from collections.abc import Callable, Sequence

from .rules import Rules, race
from .solvers import Solver
from .whole_runs import WholeRun

Attempt = Callable[[Solver, float], WholeRun]
"""Runs a solver once, and returns soon after the limit in seconds whatever the solver does."""


def compare(solvers: Sequence[Solver], attempt: Attempt, rules: Rules) -> list[WholeRun]:
    """Return a run for each solver, with ours first."""

    def judged(solver: Solver, limit: float) -> WholeRun:
        run = attempt(solver, limit)
        if run.seconds > rules.time_limit:
            run.converged = False
            run.cause = f"over the time limit of {rules.time_limit:g} s"
        elif run.seconds > limit and not run.converged:
            run.cause = f"cut off at {rules.cutoff:g} times the best peer's time"
        return run

    ours = [solver for solver in solvers if solver.pc]
    peers = [solver for solver in solvers if not solver.pc]
    return race(ours, peers, judged, rules)
