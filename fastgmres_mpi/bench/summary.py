"""The table of a race of whole solvers."""

import statistics
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from .rules import fastest, ratio
from .whole_runs import WholeRun

_LONGEST_CAUSE = 110


@dataclass(frozen=True)
class Row:
    facts: dict[str, Any]
    ours: list[WholeRun]
    peers: list[WholeRun]

    @property
    def runs(self) -> list[WholeRun]:
        return [*self.ours, *self.peers]


def outcome(run: WholeRun) -> str:
    if run.converged:
        return format(run.seconds, ".3f" if run.seconds >= 0.01 else ".2g")
    return "absent" if run.absent else "failed"


def table(rows: Sequence[Row]) -> Iterator[str]:
    ours = [run.method for run in rows[0].ours]
    ratios = [name.replace("fastgmres", "ratio") for name in ours]
    lines = [["system", "rows", *(run.method + " " for run in rows[0].runs), *ratios]]
    lines += map(_cells, rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for name, *cells in lines:
        yield "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
    yield "\nSeconds, with all set-up. * marks the best. A ratio is our time over the best peer's."
    yield from _causes(rows)
    yield ""
    for position, name in enumerate(ours):
        yield f"{name}: {_verdict(rows, position)}"


def _cells(row: Row) -> list[str]:
    best = fastest(row.runs)
    times = [outcome(run) + ("*" if run is best else " ") for run in row.runs]
    ratios = [ratio(run, row.peers) for run in row.ours]
    shown = ["-" if value is None else f"{value:.2f}" for value in ratios]
    return [row.facts["matrix"], f"{row.facts['n']:,}", *times, *shown]


def _causes(rows: Sequence[Row]) -> Iterator[str]:
    systems: dict[tuple[str, str, str], list[str]] = {}
    for row in rows:
        for run in row.runs:
            if run.cause:
                key = run.method, outcome(run), run.cause
                systems.setdefault(key, []).append(row.facts["matrix"])
    for (name, word, cause), names in systems.items():
        where = "" if len(names) == len(rows) else f" on {', '.join(names)}"
        short = cause if len(cause) <= _LONGEST_CAUSE else cause[: _LONGEST_CAUSE - 3] + "..."
        yield f"  {name} {word}{where}: {short}"


def _verdict(rows: Sequence[Row], position: int) -> str:
    ratios, left_out = [], Counter[str]()
    for row in rows:
        run = row.ours[position]
        if value := ratio(run, row.peers):
            ratios.append(value)
        elif run.converged:
            left_out["no peer converged"] += 1
        else:
            left_out["only peers converged" if fastest(row.peers) else "nothing converged"] += 1
    text = "no ratio"
    if ratios:
        mean = statistics.geometric_mean(ratios)
        text = f"geometric mean {mean:.2f}, worst {max(ratios):.2f}, of {len(ratios)}"
    reasons = ", ".join(f"{number} where {why}" for why, number in left_out.items())
    return f"{text}; left out: {reasons or 'none'}"
