"""Judges `auto` on the records: its seconds over those of our best method for each system."""

from statistics import geometric_mean
from unittest.mock import patch

from fastgmres_mpi.auto import coefficients

from .fitting import fit
from .records import Record
from .replay import Replay, replay


def left_out(records: list[Record]) -> dict[str, Replay]:
    """Replay each program's systems with a model that was fitted to the other programs'."""
    replays = {}
    for program in dict.fromkeys(record["program"] for record in records):
        tables = fit([record for record in records if record["program"] != program])
        with patch.multiple(coefficients, **tables):
            own = (record for record in records if record["program"] == program)
            replays |= {record["name"]: replay(record) for record in own}
    return replays


def report(records: list[Record], verbose: bool) -> float:
    """Print a line for each system. Returns the mean regret with each program left out."""
    unseen = left_out(records)
    seen = {record["name"]: replay(record) for record in records}
    print(f"{'System':32}{'Best method':13}{'Left out':>8}{'In the fit':>12}")
    for name, found in unseen.items():
        story = f"  {', '.join(found.story)}" if verbose else ""
        print(f"{name:32}{found.best:13}{found.regret:8.2f}{seen[name].regret:12.2f}{story}")
    columns = [[found.regret for found in replays.values()] for replays in (unseen, seen)]
    for title, summary, digits in (
        ("Geometric mean", geometric_mean, 2),
        ("Worst", max, 2),
        ("Above 2", lambda regrets: sum(regret > 2 for regret in regrets), 0),
    ):
        print(f"{title:45}{summary(columns[0]):8.{digits}f}{summary(columns[1]):12.{digits}f}")
    return geometric_mean(columns[0])
