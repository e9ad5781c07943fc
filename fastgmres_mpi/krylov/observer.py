"""What a solve asks of its caller: a convergence test, and perhaps another preconditioner."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

from .records import Ending, Step


class Test(Enum):
    """The kind of convergence test."""

    TOLERANCE = auto()
    COUNT = auto()
    """`max_it` is the work that is wanted, as of a smoother."""
    COUNT_WITHOUT_NORMS = auto()
    UNKNOWN = auto()


class Observer(Protocol):
    test: Test
    tol: float
    """The norm that should pass. Only speed rests on it."""

    @property
    def max_it(self) -> int: ...

    def begin(self, norm: float, reference: Callable[[], float] | None) -> bool:
        """Judge iteration 0. With a guess, `reference` computes the residual norm of x = 0."""

    def judge(self, iteration: int, norm: float) -> bool:
        """Return whether the convergence test ends the solve here."""

    def review(self) -> bool:
        """The test has ended the solve on a true residual. Return False to go on to a new `tol`."""

    def report(self, iteration: int, norm: float, step: Step | None) -> None: ...

    def save(self) -> None:
        """Write the checkpoint that a rank has asked for. The best iterate is up to date."""


class Selector(Protocol):
    """A preconditioner that chooses among others."""

    @property
    def singular(self) -> bool:
        """Whether a factorisation has shown that A is singular."""

    @property
    def is_unapplied(self) -> bool:
        """Whether a long set-up has just ended, so that a request to stop must wait for a step."""

    @property
    def failure(self) -> Ending | None:
        """How the solve must end, if no preconditioner could be set up."""

    @property
    def may_switch(self) -> bool: ...

    def is_slow(self, spent: int, to_go: float) -> bool:
        """Return whether another would finish sooner, given the products so far and to go."""
