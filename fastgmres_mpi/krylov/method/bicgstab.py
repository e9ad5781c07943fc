"""BiCGSTAB as the inner solver, for an operator with far outliers, as an unstable ILU makes.

Those end every polynomial basis within a few steps, but a short recurrence gets through.
"""

import cmath
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...machine.reductions import Reducer
from ...native.dense import combine, divide, dots
from ..system import System
from .arnoldi import Outcome
from .inner import InnerSolve
from .space import SearchSpace

# Its residual may rise for hundreds of products before it falls, so only a count can end a try.
_MOST_PRODUCTS, _PASSES = 1500, 3
# It goes on as long as each try cuts the outer residual by this factor.
_GAIN = 0.5
_AIM = 0.9
# Rows of the block, placed so that the vectors of each pass are evenly spaced.
_SHADOW, _X, _P, _R, _V, _WANTED, _T = range(7)
VECTORS = _T + 1


def bicgstab(system: System, reducer: Reducer, B: NDArray, target: float, most: int) -> float:
    """Van der Vorst's, for the unit vector in row _R. Returns the residual by its recurrence."""
    B[_SHADOW] = B[_P] = B[_R]
    B[_X] = 0
    rho = norm = 1.0
    while system.products < most and norm > target and not reducer.stop:
        system.apply_preconditioned(B[_P], B[_V])
        sigma = reducer.sum(dots(B[_SHADOW : _V + 1 : _V], 1)).item(0)
        if not (sigma and cmath.isfinite(alpha := rho / sigma)):
            break
        combine(np.array([1, -alpha]), B[_R : _V + 1], B[_R])  # s
        system.apply_preconditioned(B[_R], B[_T])
        st, tt = reducer.sum(dots(B[_R : _T + 1 : _R], 1))[0].tolist()
        omega = st.conjugate() / tt if tt else 0.0
        if not cmath.isfinite(omega):
            break
        combine(np.array([1, alpha, omega]), B[_X : _R + 1], B[_X])
        combine(np.array([1, -omega]), B[_R : _T + 1 : _R], B[_R])
        before, (rho, square) = rho, reducer.sum(dots(B[: _R + 1 : _R], 1))[0].tolist()
        norm = math.sqrt(square.real)
        if not (rho and omega):
            break
        beta = rho / before * alpha / omega
        combine(np.array([beta, 1, -beta * omega]), B[_P : _V + 1], B[_P])
    return norm


class BiCGSTAB:
    """It runs once, and then at each restart for as long as it gains. `lend` gives its vectors."""

    def __init__(
        self, system: System, reducer: Reducer, space: SearchSpace, lend: Callable[[], NDArray]
    ) -> None:
        self._system, self._reducer, self._space, self._lend = system, reducer, space, lend
        self._tried = self._gained = False

    @property
    def is_due(self) -> bool:
        return not self._tried or (self._gained and self._space.m == self._space.opened_at)

    def run(self, tol: float) -> tuple[Outcome, InnerSolve]:
        """It solves for the cycle's first residual. A later one r is orthogonal to A r, or nearly
        so after a standstill, and there BiCGSTAB breaks down."""
        system, space, B = self._system, self._space, self._lend()
        before = space.hessenberg.residuals.item(space.opened_at)
        B[_WANTED] = space.V[space.opened_at]
        target = max(_AIM * tol / before, float(np.finfo(B.dtype).eps))
        products = system.products
        norm = self._refine(B, target)
        if (outcome := space.step()) in (Outcome.DEPENDENT, Outcome.NOT_FINITE):
            outcome = space.fgmres_steps(1, tol)
        self._tried, self._gained = True, space.hessenberg.residual < _GAIN * before
        stopped_by = "C3" if norm <= target else "interrupt" if self._reducer.stop else "C1"
        return outcome, InnerSolve(system.products - products, stopped_by, norm, basis="bicgstab")

    def _refine(self, B: NDArray, target: float) -> float:
        """Sets z and w. The recurrence loses the digits by which it rose, so passes must follow."""
        system, reducer, z, w = self._system, self._reducer, self._space.z, self._space.w
        most, norm = system.products + _MOST_PRODUCTS, 1.0
        z[:], B[_R] = 0, B[_WANTED]
        for _ in range(_PASSES):
            divide(B[_R], norm, B[_R])
            converged = bicgstab(system, reducer, B, target / norm, most) <= target / norm
            system.precondition(B[_X], w)
            z += norm * w
            system.apply(z, w)
            np.subtract(B[_WANTED], w, out=B[_R])
            norm = reducer.norm(B[_R])
            if not (converged and target < norm < math.inf):
                break
        return norm
