"""All that the policy decides from, as plain records. Nothing here communicates."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from .estimates import Estimate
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


class Operator(Protocol):
    """The facts of the matrix that the policy reads."""

    @property
    def diffusive(self) -> bool: ...

    @property
    def symmetric(self) -> bool: ...


@dataclass
class History:
    """For one nonzero pattern."""

    operator: Operator
    candidates: list[Candidate]
    sequence: Sequence = field(default_factory=Sequence)
    current: Candidate | None = None
    transposed: bool = False
    resumed: str = ""
    """The name of a checkpoint's choice, to begin with."""
    has_specialist: bool = False
    """Whether some method has claimed the matrix, even one that is excluded."""
    is_singular: bool = False

    @property
    def open(self) -> list[Candidate]:
        return [candidate for candidate in self.candidates if candidate.is_open]

    @property
    def rivals(self) -> list[Candidate]:
        return [candidate for candidate in self.open if candidate is not self.current]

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
        was_alone = all(candidate.turn is None for candidate in self.candidates)
        if was_alone and not self.sequence.lags:
            current.steps[self.transposed] = (current.steps.get(self.transposed, steps) + steps) / 2
        self.sequence.end_solve(current.estimate.kind, steps, may_recycle and was_alone)

    def leave(self, candidate: Candidate, steps: float) -> None:
        """A solve with it would have taken so many steps."""
        candidate.steps[self.transposed] = steps
        candidate.was_left = True
        candidate.evidence = 1
