"""The outcome of a solve."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..krylov.records import Step
from ..notes import Note

SUMMED = "outer_iterations", "matvecs", "reductions", "seconds"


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
    fields: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """Of a block preconditioner: each field's role, rows, components and any error estimate."""
    pc_tree: dict[str, Any] = field(default_factory=dict, repr=False)
    """The preconditioner's name and its parts, each of which says what it is on."""
    solves: list["Result"] = field(default_factory=list, repr=False)
    """With several right-hand sides, each one's result, without its x."""
    backward_error: float | None = None
    """The largest |b - A x| / (|A| |x| + |b|) of any row. None if A's entries can't be read."""
    error_estimate: float | None = None
    """Of ||x - A^-1 b|| / ||A^-1 b||, if no tolerance was given or if asked for."""
    diagnosis: str | None = None
    """Why the solve did not converge, and what to do about it."""
    history_corrected: list[int] = field(default_factory=list, repr=False)
    """The indices at which a later true residual has replaced the iteration's own norm."""
    recipe: dict[str, Any] | None = field(default=None, repr=False)
    """The preconditioner that gave x, ready for JSON and for `pc`. None if there was none."""
    trials: list[dict[str, Any]] = field(default_factory=list, repr=False)
    """For each candidate of `auto`: its estimate, its products, and what became of it."""


class _Deferred:
    """A field that only a report needs. A `partial` in its place is called on first reading."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, result: Result | None, kind: type) -> Any:
        if result is None:
            return self
        values = vars(result)
        if isinstance(values[self._name], partial):
            values[self._name] = values[self._name]()
        return values[self._name]

    def __set__(self, result: Result, value: Any) -> None:
        vars(result)[self._name] = value


for _name in ("pc_notes", "settings", "steps", "levels", "fields", "pc_tree", "recipe", "trials"):
    setattr(Result, _name, _Deferred(_name))


def result_of(values: dict[str, Any], **more: Any) -> Result:
    """Return one with these fields. Unlike `dataclasses.replace`, it reads no deferred one."""
    result = object.__new__(Result)
    vars(result).update(values, **more)
    return result


def changed(result: Result, **values: Any) -> Result:
    return result_of(vars(result), **values)


def worst(results: list[Result]) -> Result:
    """The solve that speaks for all: a stopped one, else a failed one, else the least accurate."""

    def badness(result: Result) -> tuple[bool, bool, float]:
        residual = math.inf if math.isnan(result.relative_residual) else result.relative_residual
        return result.reason == "STOPPED", not result.converged, residual

    return max(results, key=badness)


def of_both_parts(parts: list[Result], b_norms: list[float]) -> Result:
    """Return the result for a complex b, from those for its real and its imaginary part."""
    residual = math.hypot(*(r.relative_residual * b for r, b in zip(parts, b_norms, strict=True)))
    b_norm = math.hypot(*b_norms)
    relative = residual / b_norm if 0 < b_norm < math.inf else worst(parts).relative_residual
    return changed(combined(parts), relative_residual=relative, solves=[])


def with_notes(result: Result, notes: list[Note]) -> Result:
    return changed(result, pc_notes=[*result.pc_notes, *map(str, notes)]) if notes else result


def combined(results: list[Result]) -> Result:
    """Return the worst one, with the counts and the time of all, and their largest errors."""
    if len(results) == 1:
        return results[0]
    totals: dict[str, Any] = {
        key: sum(getattr(result, key) for result in results) for key in SUMMED
    }
    for key in ("backward_error", "error_estimate"):
        values = [value for result in results if (value := getattr(result, key)) is not None]
        totals[key] = float(np.max(values)) if values else None  # which keeps a NaN
    return changed(worst(results), **totals, solves=results)
