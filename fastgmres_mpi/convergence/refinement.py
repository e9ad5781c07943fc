"""Iterative refinement with the factors of A itself. It is collective.

The outer loop keeps the x with the least residual norm. Once that norm is rounding error it can't
tell a good x from a bad one, but the size of a correction still can.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..native.storage import noise_of
from ..petsc.residuals import EPSILON
from .system import Approximation

_MOST_STEPS = 8
# Refinement goes on while some field's correction falls by this factor in a step.
_CONTRACTION = 0.5
# It has failed if the last correction is still this share of x.
_FAILED = 0.1
# A correction of this share of x could be a null vector.
_LARGE = 1e-3
# A correction this small is the last, as rounding in the residual can't have hidden a large one.
SMALL = 1e-8
# After a first one this small, later solves with a tolerance do without refinement.
_NEGLIGIBLE = 1e-11


class Factors(NamedTuple):
    solve: Callable[[NDArray], NDArray]
    """In the user's order."""
    is_singular: Callable[[], bool]


class Refined(NamedTuple):
    x: Approximation
    error: NDArray
    """The last correction."""
    has_converged: bool
    """If not, the error may be far larger than the last correction."""
    sensitivity: float
    """By what share the rounding errors in b and A may change a field of x. Zero if negligible."""


def refine(x: Approximation, factors: Factors) -> Refined | None:
    """Return None if A is singular, or if the corrections do not get small."""
    system = x.system
    before = np.array([np.inf])
    for step in range(_MOST_STEPS):
        correction = factors.solve(x.compensated_residual if step else x.terms.residual)
        errors = system.relative_errors(correction, x.x)
        if not step:
            if not errors[0] < _LARGE and factors.is_singular():
                return None
            system.known.accurate_factors = errors.max() < _NEGLIGIBLE
        falling = (errors < _CONTRACTION * before) & (errors > SMALL)
        goes_on = falling.any() if step > 1 else not errors.max() <= SMALL
        if goes_on or (errors.max() <= SMALL and not x.is_backward_stable):
            x = Approximation.measured(system, x.x + correction, x.weights)
        if not goes_on:
            break
        before = errors
    if not errors[0] < _FAILED:
        return None
    has_converged = errors[0] <= SMALL or errors[0] < _CONTRACTION * before[0]
    return Refined(x, correction, has_converged, _sensitivity(x, factors) if step else 0.0)


def _sensitivity(x: Approximation, factors: Factors) -> float:
    rounding = EPSILON / 4 * x.sizes * noise_of(len(x.x))
    return x.system.relative_errors(factors.solve(rounding), x.x).max()
