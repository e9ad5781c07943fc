"""What a solve tells about itself."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


class Ending(Enum):
    JUDGED = auto()
    """The convergence test gave a verdict on a true residual."""
    EXACT = auto()
    MAX_IT = auto()
    STAGNATED = auto()
    NOT_FINITE = auto()
    STOPPED = auto()
    NO_PRECONDITIONER = auto()


class Diagnosis(NamedTuple):
    """The state of a solve at a true residual check."""

    ending: Ending | None = None
    full: bool = False
    """The search space has no room for another step."""
    breakdown: bool = False
    """The Arnoldi process broke down, or the true residual is far above the recurrence's."""
    stagnated: bool = False
    unstable: bool = False
    """The preconditioned operator has huge eigenvalues, and they hold the residual still."""
    slow: bool = False
    """Another preconditioner would finish sooner."""
    hopeless: bool = False
    """The solve will not finish with this preconditioner."""
    singular: bool = False
    reduction: float = 0.0
    """The best residual norm, over that at the last restart."""


@dataclass(frozen=True)
class Step:
    """One outer step. Residuals and bounds are absolute, in the KSP's own norm."""

    iteration: int
    seconds: float
    """Since the solve began."""
    matvecs: int
    """Operator products since the solve began, inner and outer."""
    residual: float
    recomputed: bool
    """Whether `residual` came from x, and not from the recurrence."""
    k: int
    """The dimension of the inner solve's Krylov space. Nested, the sum of the innermost ones."""
    stopped_by: str
    """C1 (length), C2 (condition), C3 (tolerance), or "interrupt"."""
    basis: str
    """As the option spells it, or "bicgstab". FGMRES iterations are an unsketched "arnoldi"."""
    packed: bool
    """Whether the inner solve used the single-precision copy of the operator."""
    sketched: bool
    """Whether `condition` and `inner_residual` are sketched estimates."""
    condition: float | None
    """Of S A B_k with unit columns, in the Frobenius norm. None for inner GMRES or FGMRES."""
    inner_residual: float
    """||v - A z|| for the unit vector v, as the inner solver saw it."""
    true_inner_residual: float
    """The same from the outer step's exact product. Both bounds use this one."""
    ffom_residual: float | None
    """None where H is singular, and for the restarted method."""
    bound: float | None
    """The paper's: the previous FFOM residual times the inner residual."""
    recursive_bound: float | None
    """None once its recursion has broken down."""
