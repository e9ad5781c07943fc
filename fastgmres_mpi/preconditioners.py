"""The names that `--pc` takes, and the rule by which `auto` gives one up."""

import math

from petsc4py import PETSc

from .errors import InputError
from .krylov.records import Step

# What `auto` tries, in order.
CANDIDATES = "ilu", "jacobi", "none"
# Products that a candidate gets before its pace is judged, and how many times as many it may
# then seem to need.
_TRIAL = 600
_PATIENCE = 30


def select(pc: PETSc.PC, name: str) -> None:
    try:
        pc.setType("bjacobi" if name == "ilu" and pc.getComm().size > 1 else name)
    except PETSc.Error:
        raise InputError(
            f"there is no preconditioner {name!r}: use auto, none, ilu or another PETSc PC type"
        ) from None


def pace(steps: list[Step], start: float) -> float:
    """How fast the residual's logarithm fell, for each product."""
    if not steps or not 0 < steps[-1].residual < start:
        return 0.0
    return math.log(start / steps[-1].residual) / steps[-1].matvecs


def too_slow(steps: list[Step], start: float, tol: float) -> bool:
    """Whether the latter half of these steps promises no end in reasonable time."""
    last, middle = steps[-1], steps[(len(steps) - 1) // 2]
    if last.matvecs < _TRIAL or len(steps) < 12 or last.residual <= tol:
        return False
    fall = math.log(middle.residual / last.residual) / (last.matvecs - middle.matvecs)
    to_go = math.log(last.residual / max(tol, 1e-16 * start))
    return to_go > _PATIENCE * last.matvecs * fall
