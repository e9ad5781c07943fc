"""What `auto` tries, and the rule by which it gives a preconditioner up."""

import math

from ..krylov.records import Step

CANDIDATES = "ilu", "jacobi", "none"
# A candidate is judged by its pace after this many products, or sooner, after this many outer
# steps, if it has not even halved the residual. It may then seem to need this many times as long.
_TRIAL_PRODUCTS, _TRIAL_STEPS, _PATIENCE = 4000, 20, 30
_LAST_CHANCE = 1200


def pace(steps: list[Step], start: float) -> float:
    """How fast the residual's logarithm fell, for each product."""
    if not steps or not 0 < steps[-1].residual < start:
        return 0.0
    return math.log(start / steps[-1].residual) / steps[-1].matvecs


def too_slow(steps: list[Step], start: float, tol: float) -> bool:
    """Whether a candidate on trial should make way for the next."""
    due = steps[-1].matvecs >= _TRIAL_PRODUCTS or steps[-1].residual > start / 2
    return due and len(steps) >= _TRIAL_STEPS and _times_as_long(steps, tol) > _PATIENCE


def hopeless(steps: list[Step], start: float, tol: float) -> bool:
    """Whether even the fastest candidate has no end in sight, a whole cycle later."""
    return len(steps) >= _LAST_CHANCE and _times_as_long(steps, tol) > _PATIENCE


def _times_as_long(steps: list[Step], tol: float) -> float:
    """The steps still to go over those taken, at the pace of their latter half."""
    last, middle = steps[-1].residual, steps[len(steps) // 2].residual
    if last <= tol:
        return 0.0
    if not last < middle:
        return math.inf
    return math.log(last / max(tol, 1e-16 * last)) / (2 * math.log(middle / last))
