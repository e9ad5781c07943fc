"""All that the policy decides from, as plain records. Nothing here communicates."""

from dataclasses import dataclass, field
from typing import NamedTuple

from .estimates import Estimate, Kind
from .sequence import Sequence


@dataclass(eq=False)
class Candidate:
    """One proposal, and what has been seen of it."""

    name: str
    estimate: Estimate
    is_open: bool = True
    evidence: float = 1.0
    """A factor on its costs, from how others have fared and from the last pattern's choice."""
    was_left: bool = False
    """Whether it has had a turn, whose steps now count in place of any risk."""
    steps: dict[bool, float] = field(default_factory=dict)
    """What a solve has taken or would have, by whether that was transposed."""
    turn: int | None = None
    """The products of its last turn in this solve."""
    stalled_in: set[bool] = field(default_factory=set)
    """The directions in which it has stalled."""


class Progress(NamedTuple):
    """Of the current candidate, in this solve."""

    spent: int
    """Its products."""
    to_go: float
    """Those that its rate of convergence predicts."""
    is_unstable: bool = False


@dataclass
class History:
    """For one nonzero pattern."""

    candidates: list[Candidate]
    sequence: Sequence = field(default_factory=Sequence)
    current: Candidate | None = None
    transposed: bool = False
    resumed: str = ""
    """The name of a checkpoint's choice, to begin with."""
    has_specialist: bool = False
    """Whether some method has claimed the matrix, even one that is excluded."""
    is_singular: bool = False
    is_for_other_ksp: bool = False
    """Whether a KSP other than fastGMRES has applied it, which can't switch."""
    trials: float = 0.0
    """The seconds that iterative methods have cost this solve, but for the current one's steps."""

    @property
    def open(self) -> list[Candidate]:
        return [candidate for candidate in self.candidates if candidate.is_open]

    @property
    def rivals(self) -> list[Candidate]:
        return [candidate for candidate in self.open if candidate is not self.current]

    def cost_of_trials(self, progress: Progress | None) -> float:
        """Return the seconds that they have cost this solve, with the current one's steps."""
        if not (progress and self.current):
            return self.trials
        return self.trials + progress.spent * self.current.estimate.step

    def begin_turn(self, candidate: Candidate, progress: Progress | None) -> None:
        """The current candidate is about to be freed, and this one to be set up."""
        self.trials = self.cost_of_trials(progress)
        if candidate.estimate.kind is not Kind.FACTORISATION:
            self.trials += candidate.estimate.set_up

    def turn_to_other_ksp(self) -> None:
        self.is_for_other_ksp = True
        for candidate in self.candidates:
            candidate.is_open &= not candidate.estimate.needs_fastgmres

    def begin_solve(self) -> None:
        for candidate in self.candidates:
            candidate.turn = None

    def turn_to(self, transposed: bool) -> None:
        """A candidate that has stalled in one direction may yet serve the other."""
        self.transposed = transposed
        for candidate in self.candidates:
            if candidate.stalled_in - {transposed} and not self.is_singular:
                candidate.is_open = True

    def end_solve(self, steps: int, may_recycle: bool) -> None:
        """`steps` are those of the current candidate."""
        current = self.current
        assert current
        self.trials = 0.0
        was_alone = all(candidate.turn is None for candidate in self.candidates)
        if was_alone and not self.sequence.lags:
            current.steps[self.transposed] = (current.steps.get(self.transposed, steps) + steps) / 2
        self.sequence.end_solve(current.estimate.kind, steps, may_recycle and was_alone)

    def leave(self, candidate: Candidate, steps: float) -> None:
        """A solve with it would have taken so many steps."""
        candidate.steps[self.transposed] = steps
        candidate.was_left = True
        candidate.evidence = 1
