"""Decides when a solve turns from FGMRES iterations to sketched inner solves.

FGMRES iterations waste no product, but each one orthogonalises against all the earlier ones.
"""

from enum import Enum, auto
from typing import NamedTuple

from ...costs import COSTS, SKETCHED_PRODUCTS, StepCosts

# The rate of convergence means something after this many iterations.
PROBE = 3
# An early plateau may mislead. So the rate predicts at most this many times the iterations so far,
# and those must have cost this share of a packed copy before one is made.
_FORESIGHT, _DUE = 20, 0.25
# Inner solves on PETSc's own operator begin after _PROVEN iterations. If products are cheap, they
# also begin when _LONG more are expected, by when restarted GMRES would waste more than they do.
_PROVEN, _LONG = 40, 150
# Inner solves take about this many times the cycles of multigrid, whose linear cycle is weaker.
_WEAKER = 2
# An operator that is this far from linear leaves too little of a basis that is not orthogonal.
NONLINEAR = 1e-5
# A preconditioned operator should have a norm near one. An entry of H above _FAR shows eigenvalues
# that cut short any basis that is not orthogonal. Above _VERY_FAR no patience helps.
_FAR, _VERY_FAR = 1e3, 1e7


class Action(Enum):
    ITERATE = auto()
    PACK = auto()
    """Make a packed copy of the operator, and take inner solves on that."""
    MEASURE_NONLINEARITY = auto()
    SKETCH = auto()
    """Take inner solves on PETSc's own operator."""
    REPORT_INSTABILITY = auto()


class Facts(NamedTuple):
    taken: int
    """FGMRES iterations in this solve."""
    to_go: float | None
    """The iterations that are still expected. None if too few have been taken to tell."""
    columns: int = 0
    """Of V."""
    expensive: bool = False
    strong: bool = False
    largest: float = 0.0
    """The largest entry of H so far, under a preconditioner that is not strong."""
    stood_still: bool = False
    packing: float | None = None
    """The cost of a packed copy. None if there can be none."""
    refused: bool = False
    """Whether a packed copy would have paid, and could not be made."""
    missed: float = 0.0
    """What a packed copy would have saved in the earlier solves with this operator."""
    nonlinearity: float | None = None
    """None until it has been measured."""
    saves_products: bool = False


def horizon(taken: int, to_go: float) -> float:
    return min(to_go, _FORESIGHT * taken) if taken else to_go


def decide(facts: Facts, costs: StepCosts) -> Action:
    taken, to_go, proven = facts.taken, facts.to_go, facts.taken >= _PROVEN
    if to_go is None or (facts.nonlinearity or 0) > NONLINEAR or (facts.expensive and not proven):
        return Action.ITERATE
    if facts.largest > _FAR:
        if facts.stood_still and (proven or facts.largest > _VERY_FAR):
            return Action.REPORT_INSTABILITY
        if not proven:
            return Action.ITERATE
    if facts.saves_products:
        return Action.ITERATE
    iterating = costs.of_fgmres(to_go, facts.columns)
    saving = iterating - costs.of_inner_solves(to_go, packed=True)
    if facts.packing is not None and saving > 0 and saving + facts.missed > facts.packing:
        due = _DUE * (facts.packing + COSTS.inner_solves.call)
        return Action.PACK if not taken or taken * costs.product > due else Action.ITERATE
    long = proven or facts.refused or to_go >= _LONG
    pays = long and costs.of_inner_solves(to_go, packed=False) < iterating
    if facts.strong:
        pays = costs.of_fgmres(1, facts.columns) > _WEAKER * costs.sketched
    if not pays:
        return Action.ITERATE
    return Action.MEASURE_NONLINEARITY if facts.nonlinearity is None else Action.SKETCH


def iterations(facts: Facts) -> int:
    """Return how many iterations to take before deciding again."""
    if facts.expensive and facts.taken < _PROVEN:
        return _PROVEN - facts.taken
    if facts.to_go is None:
        return PROBE
    if not facts.taken:  # as the last solve went
        return max(round(min(SKETCHED_PRODUCTS * facts.to_go, _PROVEN)), PROBE)
    return max(facts.taken // 2, 2)
