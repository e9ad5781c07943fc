"""Decides from estimates and history. Every function is pure.

It is the ski-rental problem, within a solve and over a sequence of them. The cheapest candidate
runs, and its progress corrects its cost. All trials in a solve share one budget, which is a part
of the cost of the cheapest factorisation.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from ..krylov.progress import HOPELESS
from ..machine.alike import power
from .estimates import Kind
from .history import Candidate, History, Progress

# A Krylov solve speeds up as it goes. So a candidate is left only once the trials have cost this
# share of the next one's estimate, or half of that if it stands still.
_FAIR_TRIAL = 0.2
# What the trials cost beyond this share of a factorisation counts against every iterative method.
_BUDGET = 0.5
# A candidate must run this many times as long as on its last turn.
_LONGER_TURN = 2
# A solve that stands still is taken to need this many times its products so far.
_STAGNATION_FACTOR = 1e6
# The choice for an earlier pattern is made again, unless it seems to cost this many times another.
_SWITCHING_MARGIN = 3
# The risk of an iterative method that misses a structure for which another is made.
_UNSUITED = 10
# Another KSP restarts, and can't leave a one-level method. The method's risk then counts twice, and
# its cost grows with the square of its steps, beyond so many.
_FEW_STEPS = 15
# If a method takes f times the steps that were forecast, an untried one of the same kind is taken
# to cost f to this power times as much. The records show no such link between the kinds.
_EVIDENCE_POWER = 0.5
# A separate P is judged after the first number of products, and given up for the operator if the
# solve is to take the second.
_TRIAL_OF_P, _MOST_WITH_P = 40, 200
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


class _Trials(NamedTuple):
    """What they have cost this solve, in seconds."""

    cost: float
    over_budget: float

    @classmethod
    def of(cls, history: History, progress: Progress | None) -> "_Trials":
        spent = history.cost_of_trials(progress)
        if not spent:
            return cls(0.0, 0.0)
        sure = (each for each in history.open if each.estimate.kind is Kind.FACTORISATION)
        least = min(
            (cost(history, each, history.sequence.known) for each in sure), default=math.inf
        )
        return cls(spent, max(spent - _BUDGET * least, 0))

    def surcharge(self, candidate: Candidate) -> float:
        """Return what they add to a candidate's cost.

        Once they have cost as much as an ordering, that is bought if it may make a difference.
        """
        estimate = candidate.estimate
        if estimate.kind is not Kind.FACTORISATION:
            return self.over_budget
        return -estimate.possible_saving if self.cost >= estimate.analysis else 0


def next_action(history: History, progress: Progress | None = None) -> Action:
    """`progress` is that of a solve which has proved slow. Without it, one is yet to begin."""
    sequence = history.sequence
    solves = sequence.known if progress or not history.current else sequence.expected

    trials = _Trials.of(history, progress)

    def rank(candidate: Candidate) -> tuple[bool, float]:
        if progress and candidate is history.current:
            return True, _cost_of_staying(history, progress, trials)
        seconds = cost(history, candidate, solves) + trials.surcharge(candidate)
        return candidate.name != history.resumed, seconds

    best = min(_eligible(history, progress), key=rank, default=None)
    if not best:
        return Action(Verb.GIVE_UP)
    if best is history.current:
        return Action(Verb.GO_ON, best)
    return Action(Verb.SET_UP if best.estimate.is_final else Verb.REFINE, best)


def blames_matrix(history: History, progress: Progress) -> bool:
    """Return whether the solve is so slow that P seems too unlike the operator.

    An iterative method may itself be to blame, so any better method on P has its turn first.
    """
    current = history.current
    assert current
    if is_slow(history, progress):
        return current.estimate.kind is Kind.FACTORISATION and not history.sequence.lags
    return is_too_long_with_p(history, progress)


def is_too_long_with_p(history: History, progress: Progress) -> bool:
    """Return whether the solve is predicted to take more products than a separate P is allowed."""
    current = history.current
    assert current
    is_judged = progress.spent >= max(current.estimate.trial, _TRIAL_OF_P)
    return is_judged and progress.spent + progress.to_go > _MOST_WITH_P


def is_slow(history: History, progress: Progress) -> bool:
    """Return whether a rival, or a refresh of a lagged preconditioner, would finish sooner."""
    current, sequence = history.current, history.sequence
    assert current
    if sequence.lags:
        return sequence.lags_too_far(current.estimate, progress.spent, progress.to_go)
    if progress.spent < max(current.estimate.trial, _LONGER_TURN * (current.turn or 0)):
        return False
    trials = _Trials.of(history, progress)
    rivals = (
        cost(history, rival, sequence.known) * evidence(history, rival, progress)
        + trials.surcharge(rival)
        for rival in history.rivals
    )
    return _cost_of_staying(history, progress, trials) > min(rivals, default=math.inf)


def cost(history: History, candidate: Candidate, solves: int) -> float:
    """Return the seconds that it is charged for so many solves, from now on."""
    estimate = candidate.estimate
    steps = candidate.steps.get(history.transposed, estimate.steps)
    is_built = candidate is history.current
    solving = history.sequence.cost(estimate, steps, solves, is_built)
    if is_built:
        return solving
    whole = estimate.analysis + estimate.set_up + solving
    return whole * candidate.evidence * _risk(history, candidate)


def evidence(history: History, rival: Candidate, progress: Progress) -> float:
    """Return the factor by which a slow first turn raises the cost of an untried rival."""
    current = history.current
    assert current
    is_alike = rival.estimate.kind is current.estimate.kind is not Kind.FACTORISATION
    is_untried = rival.turn is None and not rival.steps
    if not (is_alike and is_untried and current.turn is None):
        return 1
    if progress.is_unstable:  # which is no property of the matrix
        return 1
    steps = progress.spent + min(progress.to_go, HOPELESS * progress.spent)
    slowness = max(steps / current.estimate.steps, 1)
    return power(slowness, _EVIDENCE_POWER)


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


def work_left(trials: float, to_go: float) -> float:
    """Return what a candidate is charged for the rest of its solve. Both arguments are seconds."""
    most = trials / _FAIR_TRIAL
    return min(to_go, 2 * most if to_go > HOPELESS * most else most)


def _eligible(history: History, progress: Progress | None) -> list[Candidate]:
    """Factors that serve are not given up for an iteration, which might fail and lose them."""
    current = history.current
    has_factors = current and current.is_open and current.estimate.kind is Kind.FACTORISATION
    if progress or not has_factors:
        return history.open
    return [each for each in history.open if each.estimate.kind is Kind.FACTORISATION]


def _risk(history: History, candidate: Candidate) -> float:
    estimate = candidate.estimate
    if candidate.was_left:
        return 1
    is_suited = estimate.is_specialist or estimate.kind is Kind.FACTORISATION
    risk = estimate.risk * (_UNSUITED if history.has_specialist and not is_suited else 1)
    if history.is_for_other_ksp and estimate.kind is Kind.ONE_LEVEL:
        return risk * estimate.risk * max(estimate.steps / _FEW_STEPS, 1)
    return risk


def _to_go(progress: Progress) -> float:
    most = _STAGNATION_FACTOR * progress.spent
    return most if progress.is_unstable else min(progress.to_go, most)


def _cost_of_staying(history: History, progress: Progress, trials: _Trials) -> float:
    current = history.current
    assert current
    spent, left = (steps * current.estimate.step for steps in (progress.spent, _to_go(progress)))
    if not progress.is_unstable:
        left = work_left(trials.cost, left)
    later = (history.sequence.known - 1) * (spent + left)
    return left + later + trials.surcharge(current)
