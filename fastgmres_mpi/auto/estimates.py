"""What a method expects of itself on one matrix. It is all that the policy knows of a method."""

from dataclasses import dataclass
from enum import Enum, auto


class Kind(Enum):
    ONE_LEVEL = auto()
    """Its steps are cheap, and grow in number with the size of the system."""
    MULTILEVEL = auto()
    """It takes a few dozen steps where it suits the matrix."""
    FACTORISATION = auto()
    """It takes one step, and nothing can interrupt its set-up."""


@dataclass(frozen=True)
class Estimate:
    """Costs are in seconds, by the model of `costs.py`."""

    kind: Kind
    set_up: float
    refresh: float
    """For new values on the same pattern."""
    step: float
    steps: float
    """The products that a solve is likely to take."""
    trial: int
    """The products before its rate of convergence means anything."""
    risk: float = 1.0
    """A factor on all its costs, for how often it disappoints on such a matrix."""
    analysis: float = 0.0
    """What must still be spent before the set-up."""
    possible_saving: float = 0.0
    """By how much the analysis may show the set-up to be cheaper than it seems."""
    is_final: bool = True
    """If not, the method is to refine it before it is set up."""
    is_specialist: bool = False
    """Whether the matrix shows a structure that the method is made for, and others miss."""
    needs_fastgmres: bool = False
    """Whether other KSPs are not to get it, as `cg` would have to refuse it."""
    serves_singular: bool = False
    """Whether it still comes near the least residual of a singular system."""
    confirms_singularity: bool = False
    """Whether its verdict that a matrix is singular is surer than any other's."""
