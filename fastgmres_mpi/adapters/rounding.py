"""Whether a residual has passed the test only through rounding. Every function is collective.

If x is huge, the terms of b - A x may cancel in working precision although their sum is large.
"""

from collections.abc import Callable

from numpy.typing import NDArray

from ..petsc.residuals import EPSILON, Residuals

# Rounding in b - A x may hide this factor over the tolerance, and no more.
_LUCKY = 1.5
# That rounding is at most about this many units of the terms that are summed.
_UNITS = 4


def may_reach(terms: float, tol: float) -> bool:
    """Return whether the rounding in a sum of terms of this size may reach the tolerance."""
    return not _UNITS * EPSILON * terms <= tol


def hidden_norm(
    A: Residuals,
    b: NDArray,
    x: NDArray,
    tol: float,
    left: Callable[[NDArray], NDArray] = lambda r: r,
) -> float | None:
    """Return the norm of left(b - A x) in extended precision, if that refutes convergence."""
    norm = A.norm(left(A.compensated(b, x, A.terms(b, x))))
    return norm if norm > _LUCKY * tol else None
