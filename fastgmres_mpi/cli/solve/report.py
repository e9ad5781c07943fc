"""What a finished solve tells: the JSON report, the summary and the exit status."""

import dataclasses
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...driver.result import Result
from ...notes import Cause, Note
from ..console import Exit, counted
from .progress import duration

FORMAT_VERSION = 1
_SUMMED = ("outer_iterations", "matvecs", "reductions", "seconds")
_NEAR_ROUNDING = 1e-11


def worst(results: list[Result]) -> Result:
    """The solve that speaks for all: a stopped one, else a failed one, else the least accurate."""

    def badness(result: Result) -> tuple[bool, bool, float]:
        residual = np.nan_to_num(result.relative_residual, nan=math.inf)
        return result.reason == "STOPPED", not result.converged, float(residual)

    return max(results, key=badness)


def exit_status(results: list[Result]) -> Exit:
    result = worst(results)
    if result.converged:
        return Exit.OK
    return Exit.STOPPED if result.reason == "STOPPED" else Exit.NOT_CONVERGED


def as_json(results: list[Result], facts: dict[str, Any]) -> str:
    """`facts` are the keys that no Result knows."""
    report = {"version": FORMAT_VERSION, **facts, **_keys(worst(results)), **_totals(results)}
    if len(results) > 1:
        report["solves"] = [_keys(result) for result in results]
    return dumps(report)


def dumps(report: dict[str, Any]) -> str:
    """JSON with one top-level key a line."""
    lines = (f"  {json.dumps(key)}: {json.dumps(_plain(value))}" for key, value in report.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _totals(results: list[Result]) -> dict[str, Any]:
    return {key: sum(getattr(result, key) for result in results) for key in _SUMMED}


def _keys(result: Result) -> dict[str, Any]:
    keys = ["converged", "reason", "relative_residual", *_SUMMED]
    keys += ["pc", "pc_notes", "settings", "history", "steps"]
    if result.levels:
        keys.append("levels")
    if result.ritz_values is not None:
        keys.append("ritz_values")
    return {key: getattr(result, key) for key in keys}


def _plain(value: Any) -> Any:
    """In JSON's own types, which hold no NaN, infinity or complex number."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def outcome(result: Result) -> str:
    word = {Exit.OK: "converged", Exit.STOPPED: "stopped"}.get(exit_status([result]))
    word = word or f"not converged ({result.reason})"
    return f"{word}, relative residual {result.relative_residual:.2e}"


def summary(results: list[Result]) -> Iterator[tuple[str, str]]:
    """Labelled lines."""
    yield "pc", ", ".join(dict.fromkeys(result.pc for result in results))
    for note in dict.fromkeys(note for result in results for note in result.pc_notes):
        yield "", note
    if levels := results[-1].levels:
        yield "levels", ", ".join(str(level["rows"]) for level in levels) + " rows"
    total = _totals(results)
    counts = zip(_SUMMED, ("outer step", "product", "reduction"), strict=False)
    work = ", ".join(counted(total[key], noun) for key, noun in counts)
    seconds = total["seconds"]
    yield "work", f"{work}, {f'{seconds:.2f} s' if seconds < 100 else duration(seconds)}"
    line = outcome(worst(results))
    if len(results) > 1:
        line += f" at worst; {sum(r.converged for r in results)} of {len(results)} solved"
    yield "result", line


def hint(result: Result, notes: list[Note], checkpoint: str | None) -> str:
    """What to try after a solve that didn't converge."""
    if result.reason == "STOPPED":
        if checkpoint:
            return "run the same command again to go on from the checkpoint"
        return "with --checkpoint FILE, a stopped solve can go on later"
    causes = {note.cause for note in notes}
    if causes & {Cause.SINGULAR, Cause.PROJECTED}:
        return "b may be outside its range; check the boundary conditions, and for empty rows"
    if Cause.NO_MEMORY in causes:
        return "a stronger preconditioner did not fit; use more nodes, or allow more memory"
    another = "another preconditioner (--pc auto)"
    if any(note.subject for note in notes) and result.pc not in ("direct", "lu"):  # auto has run
        another = "a preconditioner of PETSc's that suits the problem (--pc)"
    if result.reason in ("DIVERGED_MAX_IT", "DIVERGED_ITS"):
        return f"allow more outer steps with -ksp_max_it, or try {another}"
    if "NANORINF" in result.reason or "PC" in result.reason:
        return f"the preconditioner failed or a number overflowed; rescale A, or try {another}"
    if Cause.ROW_SCALES in causes:
        return f"scale the rows of A and b to a like size, or try {another}"
    if result.relative_residual < _NEAR_ROUNDING:
        return "rounding keeps the residual from falling further; ask for a larger --rtol"
    return f"the residual stopped falling, so A may be singular or nearly so; try {another}"
