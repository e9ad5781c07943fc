"""The loop that runs a solve to its end. It alone chooses the remedy for each diagnosis."""

import math
from enum import Enum, auto
from typing import Protocol

from .iteration import Iteration
from .records import Diagnosis, Ending
from .system import Change

# After a breakdown, the search space is kept if its cycle left less than _GOOD of the residual.
# The cycle is a failure if it left more than _USEFUL.
_GOOD, _USEFUL = 0.5, 0.9
# So many failures in a row end the solve. A stagnation has had its long wait, and counts as two.
_MOST_FAILURES = 4


class Remedy(Enum):
    # These only prepare for the next remedy.
    SHORTEN_BASES = auto()
    USE_BICGSTAB = auto()
    REMOVE_NULL_COMPONENT = auto()
    # The solve goes on after these, if they are available.
    SWITCH_PRECONDITIONER = auto()
    CHANGE_NORM = auto()
    # And always after these.
    RESTART = auto()
    DEFLATED_RESTART = auto()
    CONTINUE = auto()


class Alternatives(Protocol):
    """The remedies that only the caller can apply. Each returns whether it has done so."""

    def switch_preconditioner(self, diagnosis: Diagnosis, spent: int, to_go: float) -> bool: ...

    def change_norm(self, judged: bool) -> bool: ...


def count_failures(failures: int, diagnosis: Diagnosis) -> int:
    if diagnosis.stagnated:
        return failures + 2
    if diagnosis.breakdown:
        return failures + 1 if diagnosis.reduction > _USEFUL else 0
    return failures


def remedies(diagnosis: Diagnosis) -> list[Remedy]:
    """Return the remedies to try in turn. The solve ends if none of them lets it go on."""
    if diagnosis.ending is Ending.JUDGED:  # perhaps in a norm that hides some rows
        return [Remedy.CHANGE_NORM]
    if diagnosis.ending:
        return [Remedy.SWITCH_PRECONDITIONER] if diagnosis.ending is Ending.NOT_FINITE else []
    if diagnosis.hopeless:
        return [Remedy.REMOVE_NULL_COMPONENT, Remedy.SWITCH_PRECONDITIONER, Remedy.CHANGE_NORM]
    setback = diagnosis.stagnated or (diagnosis.breakdown and diagnosis.reduction > _GOOD)
    restart = Remedy.RESTART if setback else Remedy.DEFLATED_RESTART
    choices = (
        (Remedy.REMOVE_NULL_COMPONENT, diagnosis.slow and diagnosis.singular),
        (Remedy.SWITCH_PRECONDITIONER, diagnosis.slow or diagnosis.unstable),
        (Remedy.USE_BICGSTAB, diagnosis.unstable),
        (Remedy.SHORTEN_BASES, setback),
        # Stagnation alone is no cause to restart: the space so far may yet end the plateau.
        (restart if diagnosis.full or diagnosis.breakdown else Remedy.CONTINUE, True),
    )
    return [remedy for remedy, wanted in choices if wanted]


def solve(iteration: Iteration, alternatives: Alternatives) -> Ending:
    failures, workspace = 0, iteration.workspace
    while True:
        diagnosis = iteration.run()
        if (failures := count_failures(failures, diagnosis)) >= _MOST_FAILURES:
            diagnosis = diagnosis._replace(hopeless=True)
        for remedy in remedies(diagnosis):
            if _apply(remedy, diagnosis, iteration, alternatives):
                break
        else:
            ending = diagnosis.ending or Ending.STAGNATED
            workspace.end(ending, iteration.progress, iteration.tol)
            return ending
        if remedy in (Remedy.SWITCH_PRECONDITIONER, Remedy.CHANGE_NORM):
            failures = 0
        if iteration.iterates.singular and workspace.strategy:
            workspace.strategy.expect_null_vector()


def _apply(
    remedy: Remedy, diagnosis: Diagnosis, iteration: Iteration, alternatives: Alternatives
) -> bool:
    """Return whether the solve goes on."""
    iterates, progress = iteration.iterates, iteration.progress
    match remedy:
        case Remedy.SHORTEN_BASES:
            iteration.workspace.inner.shorten()
        case Remedy.USE_BICGSTAB:
            iteration.workspace.use_bicgstab()
        case Remedy.REMOVE_NULL_COMPONENT:
            iterates.remove_null_component(iteration.tol)
        case Remedy.SWITCH_PRECONDITIONER:
            selector = iteration.selector
            if not (selector and selector.may_switch and iterates.best_norm < math.inf):
                return False
            to_go = progress.to_go(iteration.tol)
            if not alternatives.switch_preconditioner(diagnosis, progress.spent, to_go):
                return False
            iterates.expect_singular(selector.singular)
            iteration.restart(deflated=False)
            iteration.begin(Change.ALL)
            return True
        case Remedy.CHANGE_NORM if alternatives.change_norm(diagnosis.ending is Ending.JUDGED):
            iteration.begin_in_another_norm()
            return True
        case Remedy.RESTART | Remedy.DEFLATED_RESTART:
            iteration.restart(deflated=remedy is Remedy.DEFLATED_RESTART)
            return True
    return remedy is Remedy.CONTINUE
