"""Writes tables into the manual, each between the two comments that bear its name."""

import math
import re
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

from job import Run

PAGES = "README.md", "docs/performance.md", "docs/scaling.md", "docs/method.md"
# Ratios this near to 1 are within what the timings wander by.
_DRAW = 1.2
# The rows of the summary that the README repeats. Each has several systems, and the same peers.
_HEADLINE = (
    "Systems that other programs assemble, against a recipe for each",
    "Small matrices from the SuiteSparse collection",
    "Diffusion, convection and Oseen flow, with 1 to 4 million rows",
    "3D flow, poroelasticity, phase fields and optimal control",
    "Diffusion and Stokes on 64 simulated ranks",
    "Thirty solves with one matrix",
    "Forty solves with a matrix whose values change",
    "One solve of about 10,000 rows",
)


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(_line(row) for row in (header, ["---"] * len(header), *rows))


def _line(cells: Sequence[object]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def seconds(run: Run) -> str:
    if run.failure:
        return "unsolved"
    return f"{run.seconds:.2f}" if run.seconds >= 0.1 else f"{run.seconds:#.2g}"


def timing(run: Run) -> str:
    return seconds(run) + ("" if run.failure else f" ({run.work:,})")


def error(value: float | None) -> str:
    return "" if value is None else f"{value:.0e}"


def ratio(value: float) -> str:
    """A loss is in bold."""
    if not math.isfinite(value):
        return "**unsolved**"
    return f"**{value:.2f}**" if value > _DRAW else f"{value:.2f}"


def mean(ratios: Sequence[float]) -> float:
    return statistics.geometric_mean(ratios)


def replace(folder: Path, name: str, text: str) -> None:
    for page in PAGES:
        path = folder / page
        if found := _block(name).search(old := path.read_text()):
            path.write_text(f"{old[: found.start(1)]}{text}\n{old[found.end(1) :]}")
            return
    raise LookupError(f"no page has the comment <!-- benchmark: {name} -->")


def summarise(folder: Path, ratios: dict[str, list[float]]) -> None:
    """Put a row for each kind of system into the summary. Its other rows stay."""
    lines = _block("summary").search((folder / "docs/performance.md").read_text())[1].splitlines()
    rows = {cells[0]: cells for cells in (line[2:-2].split(" | ") for line in lines[2:])}
    for kind, values in ratios.items():
        middle = mean(values)
        outcome = "Win" if middle < 1 / _DRAW else "Loss" if middle > _DRAW else "Draw"
        faster = f"{sum(value < 1 for value in values)} of {len(values)}"
        rows[kind] = [kind, outcome, f"{middle:.2f}", f"{max(values):.2f}", faster]
    header = "Systems", "Outcome", "Geometric mean", "Worst", "We are faster in"
    replace(folder, "summary", table(header, sorted(rows.values(), key=lambda row: float(row[2]))))
    replace(folder, "headline", table(header, [rows[kind] for kind in _HEADLINE]))


def _block(name: str) -> re.Pattern:
    return re.compile(f"<!-- benchmark: {name} -->\n(.*?)<!-- end -->", re.DOTALL)
