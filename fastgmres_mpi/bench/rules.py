"""The rules of every race: the command's, the benchmark suite's and the paper's."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

_MOST_RUNS = 15


class Timed(Protocol):
    @property
    def seconds(self) -> float: ...

    @property
    def converged(self) -> bool:
        """By the residual that is recomputed from x."""


S = TypeVar("S")
R = TypeVar("R", bound=Timed)


@dataclass(frozen=True)
class Rules:
    time_limit: float
    """In seconds, for each run."""
    repeat: int = 1
    """The runs of which each time is the median."""
    cutoff: float = math.inf
    """A peer is stopped at this multiple of the best time of the peers before it."""
    contender: float = math.inf
    """A peer is run again only if it came within this factor of the best."""
    of_ours: float = math.inf
    """Until some peer has finished, each is stopped at this multiple of our time."""
    grace: float = 0.0
    """A first run also touches new memory, so it is stopped so many seconds later."""
    least_seconds: float = 0.0
    """Short runs are repeated until they have taken this long, for each solver."""

    def limit_for_a_peer(self, ours: Sequence[Timed], peers: Sequence[Timed]) -> float:
        bounds = [self.time_limit]
        for factor, best in ((self.of_ours, fastest(ours)), (self.cutoff, fastest(peers))):
            if best and factor < math.inf:
                bounds.append(factor * best.seconds)
        return min(bounds)


def race(
    ours: Sequence[S],
    peers: Sequence[S],
    attempt: Callable[[S, float], R],
    rules: Rules,
    retime: Callable[[S, R], R] | None = None,
) -> list[R]:
    """Return the median run of each solver, with ours first.

    Every solver makes one attempt, within a limit in seconds. Ours and the contenders then take
    turns, so that a drift in the machine's speed touches all alike. Where watching a peer slows it,
    its attempt only qualifies it, and `retime` gives its runs.
    """
    first = [attempt(solver, rules.time_limit) for solver in ours]
    for solver in peers:
        limit = rules.limit_for_a_peer(first[: len(ours)], first[len(ours) :])
        first.append(attempt(solver, limit + rules.grace))
    field, best = [*ours, *peers], fastest(first[len(ours) :])
    runs: dict[int, list[R]] = {}
    for k, run in enumerate(first):
        is_out = best and k >= len(ours) and run.seconds > rules.contender * best.seconds
        if run.converged and not is_out:
            runs[k] = [] if retime and k >= len(ours) else [run]

    until = time.monotonic() + rules.least_seconds * len(runs)
    for wanted in range(1, max(rules.repeat, _MOST_RUNS) + 1):
        if wanted > rules.repeat and not (rules.least_seconds and time.monotonic() < until):
            break
        for k in (k for k in runs if len(runs[k]) < wanted):
            if retime and k >= len(ours):
                runs[k].append(retime(field[k], first[k]))
            else:
                runs[k].append(attempt(field[k], rules.time_limit))
    return [median(runs[k]) if k in runs else run for k, run in enumerate(first)]


def median(runs: Sequence[R]) -> R:
    """A failure counts as the slowest. Of two in the middle, it is the faster."""
    return sorted(runs, key=lambda run: (not run.converged, run.seconds))[(len(runs) - 1) // 2]


def fastest(runs: Sequence[R]) -> R | None:
    return min((run for run in runs if run.converged), key=lambda run: run.seconds, default=None)


def ratio(ours: Timed, peers: Sequence[Timed]) -> float | None:
    """Return our time over the best peer's, if both have converged."""
    best = fastest(peers)
    return ours.seconds / best.seconds if best and ours.converged else None
