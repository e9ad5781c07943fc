"""What a section hands back, and the table in which most sections report their races."""

from collections import defaultdict
from dataclasses import dataclass, field

import pages
from job import Task
from pictures import Panels
from races import Race, Referee
from solvers import OURS, Solver


@dataclass
class Report:
    text: str = ""
    kinds: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    """The ratios behind the rows of the summary."""
    panels: Panels = field(default_factory=lambda: defaultdict(lambda: defaultdict(dict)))
    against: str = ""
    """The horizontal axis of the panels."""


HEADER = (
    "System",
    "Rows",
    "Our choice",
    "Ours, s (products)",
    "Best peer",
    "Its s (steps)",
    "Ratio",
)


def race_row(race: Race, label: str = "", which: int = 0) -> list[str]:
    ours, ratio = race.ours[which], pages.ratio(race.ratio(which))
    theirs = [race.peer, pages.timing(race.theirs), ratio]
    if not race.peer:
        theirs = ["none", f"> {pages.seconds(race.theirs)}", f"< {ratio}"]
    return [label or f"`{race.name}`", f"{race.rows:,}", ours.pc, pages.timing(ours), *theirs]


def against_peers(
    referee: Referee,
    cases: list[tuple[str, list[Solver], str]],
    solves: int = 1,
    changing: bool = False,
) -> Report:
    report = Report()
    task = Task(solves, changing=changing)
    races = [referee.race(name, [OURS], peers, task) for name, peers, _ in cases]
    for race, (_, _, kind) in zip(races, cases, strict=True):
        report.kinds[kind].append(race.ratio())
    report.text = pages.table(HEADER, [*map(race_row, races), mean_row(races)])
    return report


def mean_row(races: list[Race]) -> list[str]:
    return ["Geometric mean", *[""] * 5, pages.ratio(pages.mean([race.ratio() for race in races]))]
