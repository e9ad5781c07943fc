"""The iterates of a solve, and the audit: a residual recomputed from x, which has the last word."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..machine.reductions import Reducer
from ..native.dense import combine, divide
from ..native.storage import block
from .method.outer import FGMRES
from .method.space import SearchSpace
from .system import System
from .watchdog import Watchdog

# Residuals within this factor are the same, and such a gain isn't worth the audits of a salvage.
_SAME = 1.01
# A singular system drives x far along a null vector, for no gain. Once x has been seen to grow by
# the first factor, the smaller of two iterates wins if their residuals are within the second.
_LARGER, _ALIKE = 4, 1.05


class Iterates:
    """`x0` begins the cycle, `trial` was formed last, and `best` has the least audited residual."""

    def __init__(
        self, system: System, reducer: Reducer, space: SearchSpace, method: FGMRES
    ) -> None:
        self._system, self._reducer, self._space, self._method = system, reducer, space, method
        self.x0, self.best, self.trial, self.r = block(4, system.length, system.dtype)
        self.best_norm = self.x0_norm = self._limit = math.inf
        self._leapt = self._began_again = False
        self.wary = False
        """Whether A has shown signs of a null vector."""
        self._blurred = False
        """Whether the residual of `best` shows the rounding error of its own size."""

    def begin(self, has_guess: bool) -> None:
        """Start from the guess in `best`, or from zero."""
        if not has_guess:
            self.best[:] = 0
        self.best_norm = self.x0_norm = self._recompute(self.best if has_guess else None)
        self.x0[:], self._limit = self.best, self.best_norm
        self.wary = self._blurred = self._began_again = False

    def hand_over(self) -> Callable[["Iterates"], None]:
        best, known = self.best.copy(), (self.best_norm, self._limit, self._blurred)

        def take_over(new: Iterates) -> None:
            new.best[:], (new.best_norm, new._limit, new._blurred) = best, known

        return take_over

    def reference(self) -> float:
        """The norm of zero's residual. It spends `trial`."""
        self._system.residual(None, self.trial)
        return self._reducer.norm(self.trial)

    def leap(self, y: NDArray, tol: float) -> None:
        """Sets z = v, and takes w = L A z from the audit of x_0 + Z y, in a first cycle.

        If that x will do, its audit has cost nothing, and L is applied no more often than by GMRES.
        """
        space = self._space
        space.z[:] = space.v
        space.extend(y, self.x0, self.trial)
        self._leapt = (norm := self._recompute(self.trial)) <= tol
        if self._leapt:
            self.best[:], self.best_norm = self.trial, norm
        # r = V (beta e_1 - H y') - y_m w, where y' is the rest of y.
        weights = np.append(space.hessenberg.matrix @ y[:-1], 1)
        weights[0] -= self.x0_norm
        space.w[:] = self.r
        combine(weights / -y[-1], space.V[: len(weights)], space.w)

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
        self._consider(norm, expected, tol, watchdog)
        return norm

    def gain_was_false(self, expected: float, true_norm: float) -> bool:
        """Whether the recurrence promised a new best x, and the audit found none."""
        promised = _SAME * expected < self.best_norm
        return self._method.monotone and promised and true_norm != self.best_norm

    def growth(self, norm: float) -> NDArray | None:
        """What x has gained since the recurrence reached `norm`, if that outweighs x itself.

        The residual has stood still meanwhile, so it is close to a null vector.
        """
        hessenberg, m, k = self._space.hessenberg, self._space.m, self._space.opened_at + 1
        k += int((hessenberg.residuals[k:m] > _SAME * norm).sum())
        if k >= m or not self._method.monotone:
            return None
        hessenberg.truncate(k)
        before = self.latest().copy()
        hessenberg.truncate(m)
        gained = self.latest() - before
        size = self._reducer.norm(gained)
        if not _LARGER * self._reducer.norm(before) < size < math.inf:
            return None
        self.wary = True
        divide(gained, size, gained)
        return gained

    def shed(self, null: NDArray, tol: float, watchdog: Watchdog) -> None:
        """Try `best` without its part along this unit vector."""
        part = self._reducer.sum(np.array([(null.conj() * self.best).sum()])).item()
        np.subtract(self.best, part * null, out=self.trial)
        self._consider(self._recompute(self.trial), self.best_norm, tol, watchdog)

    def salvage(self, tol: float, watchdog: Watchdog) -> None:
        """The steps before a false gain may hold a true one. Bisection finds the last true step."""
        hessenberg = self._space.hessenberg
        true, false = self._space.opened_at, hessenberg.m
        while false - true > 1:
            hessenberg.truncate(middle := (true + false) // 2)
            expected = hessenberg.residual
            no_gain = expected > _SAME * self.best_norm
            if no_gain or self.audit(expected, tol, watchdog) <= _SAME * expected:
                true = middle
            else:
                false = middle
        hessenberg.truncate(true)

    def stands(self, true_norm: float) -> bool:
        """Whether the method goes on from the audited x. Only FGMRES insists on the best."""
        may_rise = not self._method.monotone
        return true_norm == self.best_norm or (may_rise and true_norm < math.inf)

    def restart(self, true_norm: float) -> bool:
        """Choose the next `x0`, after an audit, and put its residual in `r`.

        False if that is zero, because `best` has gone too far along a null vector to be of use.
        """
        afresh = self.wary and self._blurred and not self._began_again
        if afresh:
            self.x0[:], self.x0_norm, self._began_again = 0, self._recompute(None), True
        elif self.stands(true_norm):
            self.x0[:], self.x0_norm = self.trial, true_norm
        else:
            self.x0[:], self.x0_norm = self.best, self._recompute(self.best)
        return not afresh

    def _consider(self, norm: float, expected: float, tol: float, watchdog: Watchdog) -> None:
        """Keep `trial` if it is better than `best`."""
        best = self.best_norm
        better = norm < best and (norm <= tol or watchdog.credible(norm, expected, best))
        if self.wary and tol < norm <= self._limit and best / _ALIKE < norm < best * _ALIKE:
            new, old = self._reducer.norm(self.trial), self._reducer.norm(self.best)
            better = _LARGER * new < old or (better and not new > _LARGER * old > 0)
        if better:
            self.best[:], self.best_norm = self.trial, norm
            self._blurred = not expected / _SAME < norm < expected * _SAME

    def _recompute(self, x: NDArray | None) -> float:
        self._system.residual(x, self.r)
        return self._reducer.norm(self.r, also=x)
