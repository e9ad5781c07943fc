"""The outcome of a solve."""

from dataclasses import dataclass, field
from typing import Any

from ..krylov.records import Step


@dataclass(frozen=True)
class Result:
    """What `solve` returns. Everything but `x` and the timings is the same on all ranks."""

    x: Any = field(repr=False)
    """The best solution found: a PETSc Vec if b was one, else a NumPy array."""
    converged: bool
    reason: str
    """PETSc's name for it, such as CONVERGED_RTOL or DIVERGED_MAX_IT, or STOPPED."""
    relative_residual: float
    """||b - A x|| / ||b||, recomputed from x."""
    outer_iterations: int
    matvecs: int
    reductions: int
    seconds: float
    """The preconditioner's set-up included."""
    pc: str
    """The preconditioner that gave x."""
    pc_notes: list[str]
    """What `auto` or `direct` chose and passed over, and why. Then any remark on b or x0."""
    settings: dict[str, Any] = field(repr=False)
    """The tolerances and options in force."""
    history: list[float] = field(repr=False)
    """The residual norm over ||b||: at the start, then after each outer step."""
    steps: list[Step] = field(repr=False)
    ritz_values: list[complex] | None = field(default=None, repr=False)
    """Of A on span(Z), if asked for."""
    levels: list[dict[str, int]] = field(default_factory=list, repr=False)
    """Of a multilevel preconditioner, finest first: rows, nonzeros, ranks and cycles."""
