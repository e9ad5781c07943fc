"""Decides from estimates and history. Every function is pure.

It is the ski-rental problem, within a solve and over a sequence of them. The cheapest candidate
runs, and its progress corrects its cost.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from ..krylov.progress import HOPELESS
from .estimates import Kind
from .history import Candidate, History, Progress

# A Krylov solve speeds up as it goes. So a candidate is left only once it has cost this share of
# the next one's estimate, or half of that if it stands still.
_TRIAL_BUDGET = 0.3
# It must also have run this many times as long as on its last turn.
_LONGER_TURN = 2
# A solve that stands still is taken to need this many times its products so far.
_STAGNATION_FACTOR = 1e6
# The choice for an earlier pattern is made again, unless it seems to cost this many times another.
_SWITCHING_MARGIN = 3
# The risk of an iterative method that misses a structure for which another is made.
_UNSUITED = 10
# The risk of an untried one-level method, where a multilevel or a one-level method was slow.
_AFTER_MULTILEVEL, _AFTER_ONE_LEVEL = 3, 10
# A confirmation of singularity is worth this many times the cost of the first verdict.
_CONFIRMATION = 30


class Verb(Enum):
    GO_ON = auto()
    """With the current candidate."""
    REFINE = auto()
    """The candidate's estimate."""
    SET_UP = auto()
    """The candidate, in place of the current one."""
    GIVE_UP = auto()


class Action(NamedTuple):
    verb: Verb
    candidate: Candidate | None = None


def next_action(history: History, progress: Progress | None = None) -> Action:
    """`progress` is that of a solve which has proved slow. Without it, one is yet to begin."""
    sequence = history.sequence
    solves = sequence.known if progress or not history.current else sequence.expected

    def rank(candidate: Candidate) -> tuple[bool, float]:
        if progress and candidate is history.current:
            return True, _cost_of_staying(history, progress)
        return candidate.name != history.resumed, cost(history, candidate, solves)

    best = min(history.open, key=rank, default=None)
    if not best:
        return Action(Verb.GIVE_UP)
    if best is history.current:
        return Action(Verb.GO_ON, best)
    return Action(Verb.SET_UP if best.estimate.is_final else Verb.REFINE, best)


def is_slow(history: History, progress: Progress) -> bool:
    """Return whether a rival, or a refresh of a lagged preconditioner, would finish sooner."""
    current, sequence = history.current, history.sequence
    assert current
    if sequence.lags:
        return sequence.lags_too_far(current.estimate, progress.spent)
    if progress.spent < max(current.estimate.trial, _LONGER_TURN * (current.turn or 0)):
        return False
    rivals = (
        cost(history, rival, sequence.known) * evidence(history, rival, progress)
        for rival in history.rivals
    )
    return _cost_of_staying(history, progress) > min(rivals, default=math.inf)


def cost(history: History, candidate: Candidate, solves: int) -> float:
    """Return the seconds that it is charged for so many solves, from now on."""
    estimate = candidate.estimate
    steps = candidate.steps.get(history.transposed, estimate.steps)
    solving = history.sequence.cost(estimate, steps, solves)
    if candidate is history.current:
        return solving
    whole = estimate.analysis + estimate.set_up + solving
    return whole * candidate.evidence * _risk(history, candidate)


def evidence(history: History, rival: Candidate, progress: Progress) -> float:
    """Return the factor by which a slow first turn raises the cost of an untried rival."""
    current = history.current
    assert current
    is_untried = rival.turn is None and not rival.steps
    if not (rival.estimate.kind is Kind.ONE_LEVEL and is_untried and current.turn is None):
        return 1
    spent, to_go = progress.spent, _to_go(progress)
    if current.estimate.kind is Kind.ONE_LEVEL:  # one that stands still may just be unstable
        return _AFTER_ONE_LEVEL if to_go < HOPELESS * spent else 1
    if current.estimate.kind is Kind.FACTORISATION:
        return 1
    # On a symmetric diffusion-like system, what slows multigrid slows the others as much.
    slowness = (spent + min(to_go, HOPELESS * spent)) / current.estimate.steps
    is_shared = slowness > _AFTER_MULTILEVEL and history.operator.diffusive
    return slowness if is_shared and history.operator.symmetric else _AFTER_MULTILEVEL


def first_evidence(name: str, earlier_choices: tuple[str, ...]) -> float:
    return 1 / _SWITCHING_MARGIN if name in earlier_choices else 1


def steps_of_a_solve(progress: Progress) -> float:
    """Return those that the current candidate would have taken, had it not been left as slow."""
    return progress.spent + _to_go(progress)


def is_worth_trying_if_singular(rival: Candidate, witness: Candidate) -> bool:
    """`witness` is the factorisation that has found the matrix singular."""
    estimate = rival.estimate
    is_cheap = estimate.set_up < _CONFIRMATION * witness.estimate.set_up
    return estimate.serves_singular or (estimate.confirms_singularity and is_cheap)


def work_left(spent: int, to_go: float) -> float:
    """Return the products that a candidate is charged with, for the rest of its solve."""
    budget = spent / _TRIAL_BUDGET
    return min(to_go, 2 * budget if to_go > HOPELESS * budget else budget)


def _risk(history: History, candidate: Candidate) -> float:
    estimate = candidate.estimate
    if candidate.was_left:
        return 1
    is_suited = estimate.is_specialist or estimate.kind is Kind.FACTORISATION
    return estimate.risk * (_UNSUITED if history.has_specialist and not is_suited else 1)


def _to_go(progress: Progress) -> float:
    most = _STAGNATION_FACTOR * progress.spent
    return most if progress.is_unstable else min(progress.to_go, most)


def _cost_of_staying(history: History, progress: Progress) -> float:
    assert history.current
    spent, to_go = progress.spent, _to_go(progress)
    left = to_go if progress.is_unstable else work_left(spent, to_go)
    later = (history.sequence.known - 1) * (spent + left)
    return history.current.estimate.step * (left + later)
