"""Runs the costly work that the policy asks for, within the time limit. It is collective."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

from ..machine.collectives import minimum
from ..notes import Cause
from ..precond.base import Unfit
from . import policy
from .estimates import Kind
from .history import Candidate, Progress
from .policy import Action, Verb
from .pool import Pool

# A factorisation of fewer seconds than this is begun whatever the time limit.
_NEGLIGIBLE_SECONDS = 0.02


class Caller(NamedTuple):
    """What a driver knows of the next solve, and how it follows a long set-up."""

    solves: int = 1
    """Those that are sure to come, with the next one."""
    resumed: str = ""
    """The name of a checkpoint's choice, to begin with."""
    announce: Callable[[str], AbstractContextManager] = nullcontext
    """Entered around a set-up, with its title."""
    seconds_left: Callable[[], float] = lambda: math.inf


class Executor(NamedTuple):
    pool: Pool
    P: PETSc.Mat
    caller: Caller

    def decide(self, progress: Progress | None = None) -> Action:
        """Refine estimates until the policy asks for something else, and return that."""
        while True:
            action = policy.next_action(self.pool.history, progress)
            if not (action.candidate and action.verb is Verb.REFINE):
                return action
            self.attempt(action.candidate, partial(self.pool.refine, action.candidate, self.P))

    def attempt(self, candidate: Candidate, work: Callable[[], None]) -> None:
        """Run an analysis or a set-up of the candidate, and close the candidate if it is unfit."""
        try:
            self._require_time(candidate)
            with self.caller.announce(self.pool[candidate].proposal.preconditioner.title):
                work()
        except Unfit as unfit:
            if self.pool.holds_users_recipe:
                raise
            self.pool.close(candidate, unfit.note, None)

    def _require_time(self, candidate: Candidate) -> None:
        """Nothing can interrupt a factorisation."""
        if not is_long_factorisation(candidate):
            return
        left = minimum(self.P.getComm().tompi4py(), self.caller.seconds_left())
        if candidate.estimate.set_up > left:
            self.pool.is_out_of_time = True
            raise Unfit(Cause.NO_TIME if left > -math.inf else Cause.STOPPING)


def is_long_factorisation(candidate: Candidate) -> bool:
    estimate = candidate.estimate
    return estimate.kind is Kind.FACTORISATION and estimate.set_up > _NEGLIGIBLE_SECONDS
