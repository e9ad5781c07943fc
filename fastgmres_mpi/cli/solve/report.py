"""What a finished solve tells: the JSON report, the summary and the exit status."""

import dataclasses
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...driver.result import SUMMED, Result, combined, worst
from ...notes import Cause, Note
from ...precond.schur.schur import describe_field
from ..console import Exit, counted
from .progress import duration

FORMAT_VERSION = 1


def exit_status(results: list[Result]) -> Exit:
    result = worst(results)
    if result.converged:
        return Exit.OK
    return Exit.STOPPED if result.reason == "STOPPED" else Exit.NOT_CONVERGED


def as_json(results: list[Result], facts: dict[str, Any]) -> str:
    """`facts` are the keys that no Result knows."""
    report = {"version": FORMAT_VERSION, **facts, **_keys(combined(results))}
    if len(results) > 1:
        report["solves"] = [_keys(result) for result in results]
    return dumps(report)


def dumps(report: dict[str, Any]) -> str:
    """JSON with one top-level key a line."""
    lines = (f"  {json.dumps(key)}: {json.dumps(_plain(value))}" for key, value in report.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _keys(result: Result) -> dict[str, Any]:
    keys = ["converged", "reason", "relative_residual", *SUMMED]
    keys += ["backward_error", "error_estimate", "diagnosis"]
    keys += ["pc", "pc_notes", "pc_tree", "settings", "history", "history_corrected", "steps"]
    keys += ["recipe", "trials"]
    keys += [key for key in ("fields", "levels") if getattr(result, key)]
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
    if fields := results[-1].fields:
        yield "fields", ", ".join(map(describe_field, fields))
    if _is_composite(tree := results[-1].pc_tree):
        yield from (("" if k else "parts", line) for k, line in enumerate(_branches(tree)))
    if levels := results[-1].levels:
        yield "levels", ", ".join(str(level["rows"]) for level in levels) + " rows"
    total = combined(results)
    counts = zip(SUMMED, ("outer step", "product", "reduction"), strict=False)
    work = ", ".join(counted(getattr(total, key), noun) for key, noun in counts)
    seconds = total.seconds
    yield "work", f"{work}, {f'{seconds:.2f} s' if seconds < 100 else duration(seconds)}"
    if errors := ", ".join(_errors(total)):
        yield "error", errors
    line = outcome(total)
    if len(results) > 1:
        line += f" at worst; {sum(r.converged for r in results)} of {len(results)} solved"
    yield "result", line


def _errors(result: Result) -> Iterator[str]:
    if result.backward_error is not None:
        yield f"backward {result.backward_error:.1e}"
    if result.error_estimate is not None:
        fields = (field for field in result.fields if "error_estimate" in field)
        each = ", ".join(f"{field['role']} {field['error_estimate']:.0e}" for field in fields)
        yield f"forward about {result.error_estimate:.0e}" + (f" ({each})" if each else "")


def _is_composite(tree: dict[str, Any]) -> bool:
    return "on" in tree or any(map(_is_composite, tree["parts"]))


def _branches(tree: dict[str, Any]) -> Iterator[str]:
    yield tree["name"] + (f" on {tree['on']}" if "on" in tree else "")
    for part in tree["parts"]:
        yield from (f"  {line}" for line in _branches(part))


def hint(result: Result, notes: list[Note], checkpoint: str | None) -> str:
    """What to try after a solve that didn't converge."""
    if result.reason != "STOPPED":
        return result.diagnosis or ""
    if not result.outer_iterations and any(note.cause is Cause.NO_TIME for note in notes):
        return "give a longer --time-limit: a factorisation can't be stopped and taken up again"
    if checkpoint:
        return "run the same command again to go on from the checkpoint"
    return "with --checkpoint FILE, a stopped solve can go on later"
