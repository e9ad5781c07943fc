"""The iterates of a solve, and the audit: a residual recomputed from x, which has the last word."""

import math

import numpy as np
from numpy.typing import NDArray

from ..machine.reductions import Reducer
from ..native.dense import divide
from ..native.storage import block
from .operators import System
from .outer import FGMRES
from .space import SearchSpace
from .watchdog import Watchdog

# A promised gain below this factor isn't worth the audits of a salvage.
_WORTH_SALVAGING = 1.01


class Iterates:
    """`x0` begins the cycle, `trial` was formed last, and `best` has the least audited residual."""

    def __init__(
        self, system: System, reducer: Reducer, space: SearchSpace, method: FGMRES
    ) -> None:
        self._system, self._reducer, self._space, self._method = system, reducer, space, method
        self.x0, self.best, self.trial, self.r = block(4, system.length, system.dtype)
        self.best_norm, self._leapt = math.inf, False

    def begin(self, has_guess: bool) -> None:
        """Start from the guess in `best`, or from zero."""
        if not has_guess:
            self.best[:] = 0
        self.best_norm = self._recompute(self.best if has_guess else None)
        self.x0[:] = self.best

    def reference(self) -> float:
        """The norm of zero's residual. It spends `trial`."""
        self._system.residual(None, self.trial)
        return self._reducer.norm(self.trial)

    def leap(self, tol: float) -> None:
        """Sets z = v and w = L A z for a solve's first step, from the audit of x_0 + r.

        If L is exact, that x will do, and L is applied no more often than by GMRES.
        """
        space = self._space
        np.add(self.x0, self.r, out=self.trial)
        self._leapt = (norm := self._recompute(self.trial)) <= tol
        if self._leapt:
            self.best[:], self.best_norm = self.trial, norm
        space.z[:] = space.v
        divide(self.r, -space.hessenberg.residual, space.w)
        np.add(space.w, space.v, out=space.w)  # w = (r - r') / beta

    def trust(self, norm: float) -> float:
        """Take x_m without an audit, for a caller who asks for no norm."""
        self.best[:], self.best_norm = self.latest(), norm
        return norm

    def latest(self) -> NDArray:
        """x_m = x_0 + Z_m y"""
        self._method.iterate(self.x0, self.trial)
        return self.trial

    def audit(self, expected: float, tol: float, watchdog: Watchdog) -> float:
        """||b - A x_m||, where the recurrence says `expected`. x_m is kept if it is the best."""
        if self._leapt:
            self._leapt = False
            return self.best_norm
        with self._system.phase("Audit"):
            norm = self._recompute(self.latest())
        credible = norm <= tol or watchdog.credible(norm, expected, self.best_norm)
        if credible and norm < self.best_norm:
            self.best[:], self.best_norm = self.trial, norm
        return norm

    def gain_was_false(self, expected: float, true_norm: float) -> bool:
        """Whether the recurrence promised a new best x, and the audit found none."""
        promised = _WORTH_SALVAGING * expected < self.best_norm
        return self._method.monotone and promised and true_norm != self.best_norm

    def salvage(self, tol: float, watchdog: Watchdog) -> None:
        """The steps before a false gain may hold a true one. Drop 1, 2, 4, ... to find it."""
        count, best, hessenberg = 1, self.best_norm, self._space.hessenberg
        while self.best_norm == best and self._space.shorten(count) and hessenberg.residual < best:
            self.audit(hessenberg.residual, tol, watchdog)
            count *= 2

    def stands(self, true_norm: float) -> bool:
        """Whether the method goes on from the audited x. Only FGMRES insists on the best."""
        may_rise = not self._method.monotone
        return true_norm == self.best_norm or (may_rise and true_norm < math.inf)

    def restart(self, true_norm: float) -> float:
        """Choose the next `x0`, after an audit. Returns the norm of its residual, now in `r`."""
        if self.stands(true_norm):
            self.x0[:] = self.trial
            return true_norm
        self.x0[:] = self.best
        return self._recompute(self.best)

    def _recompute(self, x: NDArray | None) -> float:
        self._system.residual(x, self.r)
        return self._reducer.norm(self.r, also=x)
