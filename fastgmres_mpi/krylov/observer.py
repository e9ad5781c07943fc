"""Whoever a solve answers to: it judges each norm, and hears how the solve ended."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

from .records import Step


class Ending(Enum):
    JUDGED = auto()
    """The observer's test gave a verdict on a recomputed residual."""
    EXACT = auto()
    MAX_IT = auto()
    STALLED = auto()
    NOT_FINITE = auto()
    STOPPED = auto()
    GAVE_WAY = auto()
    """To another preconditioner, as the observer wished."""
    NO_PRECONDITIONER = auto()


class Test(Enum):
    """What `judge` goes by."""

    TOLERANCE = auto()
    COUNT = auto()
    """`max_it` is the work that is wanted, as of a smoother."""
    COUNT_WITHOUT_NORMS = auto()
    UNKNOWN = auto()


class Observer(Protocol):
    test: Test

    @property
    def max_it(self) -> int: ...

    def begin(self, norm: float, reference: Callable[[], float] | None) -> tuple[bool, float]:
        """`judge` for iteration 0, and the norm that should content it: only speed rests on that.

        After a guess, `reference` gives the norm of b's own residual, perhaps for an application.
        """

    def judge(self, iteration: int, norm: float) -> bool:
        """Whether to end here."""

    def restless(self, products: int, norm: float, tol: float) -> bool:
        """Whether to give way to another preconditioner. Asked at the start and at each step."""

    def owes_step(self) -> bool:
        """Whether so dear a set-up has just ended that a wish to stop must wait for one step."""

    def report(self, iteration: int, norm: float, step: Step | None) -> None: ...

    def save(self) -> None:
        """A rank has asked for a checkpoint, and `Solver.best` is up to date."""
