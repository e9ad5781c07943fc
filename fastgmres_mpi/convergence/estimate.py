"""Estimates the error of x from how far the iteration has moved it. Every method is collective.

If x moved by d while its residual fell by the factor q, and the error falls as the residual does,
then d q / (1 - q) of the error is left.
"""

from collections.abc import Callable

from numpy.typing import NDArray

from .system import Approximation

# The error falls more slowly than the residual, as its smooth part goes last. This factor makes up
# for that. `./run benchmark accuracy` compares the estimate with the true error.
_SAFETY = 3
# The step in the residual between two iterates that are compared.
DIGIT = 0.1
# A shorter step than the first of these says too little. Over a longer one than the second, the
# smooth part of the error is lost behind the rest.
_SHORTEST, _LONGEST = 0.5, 0.02


class Extrapolation:
    def __init__(self, start: NDArray, norm: float) -> None:
        self._x, self._norm = start.copy(), norm
        self.error: NDArray | None = None
        """The estimate of A^-1 b - x, for the latest x."""
        self.doubt = 1.0
        """The factor by which it may be too small, as it comes from too long a step."""

    def record(self, x: Approximation) -> None:
        if not x.norm < _SHORTEST * self._norm:
            return
        q = x.norm / self._norm
        self.error = (x.x - self._x) * (_SAFETY * q / (1 - q))
        self.doubt = max(_LONGEST / q, 1) if q else 1
        self._x, self._norm = x.x.copy(), x.norm

    def change_norm(self, x: NDArray, norm: float) -> None:
        """Go on from this x, whose residual has this size in a new norm."""
        self._x, self._norm = x.copy(), norm


def along_preconditioned_residual(
    x: Approximation, precondition: Callable[[NDArray], NDArray]
) -> NDArray:
    """Return the multiple d of M^-1 r for which A d is as large as r.

    It serves where the iteration has not moved x lately, and so has nothing to compare.
    """
    A = x.system.A
    size = x.weighted_norm(x.residual)
    if not size:
        return 0 * x.x
    direction = precondition(x.residual / size)
    return direction * (size / (x.weighted_norm(A.times(direction)) or 1))
