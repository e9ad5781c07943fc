"""The iterates of a solve. Their true residuals say which is the best, but not if it will do."""

import math

import numpy as np
from numpy.typing import NDArray

from ..machine.alike import times
from ..machine.reductions import Reducer
from ..native.dense import combine, divide
from ..native.storage import block
from .method.outer import FGMRES
from .system import System

# A true residual this many times the recurrence's is a residual gap: A Z = V H has been lost.
GAP = 2
# Residual norms within this factor are the same.
_SAME = 1.01
# A singular system drives x far along a null vector, for no gain. Once x has been seen to grow by
# the first factor, the smaller of two iterates wins if their residuals are within the second.
_LARGER, _RESIDUAL_GROWTH = 4, 1.05
# A gain must be this many times the rounding error in the true residual norm.
_MARGIN = 10
# Luck can't explain a norm this far below the best, or below the first. Near the attainable
# accuracy every gain is within the rounding error, and must still count.
_CLEAR_OF_BEST, _CLEAR_OF_FIRST = 0.5, 1e-3
# A difference of two residuals has lost too many digits if it is below this share of them.
_CANCELLED = 0.1
# A step that changes the residual by less than this share of the first is lost in its rounding.
_RESOLVED = 1e-10


def is_gain(norm: float, expected: float, best: float, first: float) -> bool:
    """Return whether a true residual norm gains more than rounding can explain.

    A singular system drives x to 1 / eps, where b - A x is noise and may be small by luck.
    The gap to the `expected` norm of the recurrence shows the size of that noise.
    """
    clear = norm < max(_CLEAR_OF_BEST * best, _CLEAR_OF_FIRST * first)
    return norm + _MARGIN * abs(norm - expected) < (first if clear else best)


class Iterates:
    """`x0` begins the cycle, `trial` was formed last, and `best` has the least true residual."""

    method: FGMRES

    def __init__(self, system: System, reducer: Reducer) -> None:
        self._system, self._reducer = system, reducer
        self.x0, self.best, self.trial, self.r = block(4, system.length, system.dtype)
        self.ahead = False
        """Whether the latest iterate is x_0 + Z y, and not `best`."""

    def begin(self, has_guess: bool) -> None:
        """Start from the guess in `best`, or from zero."""
        if not has_guess:
            self.best[:] = 0
        self.best_norm = self.x0_norm = self._true_norm(self.best if has_guess else None)
        self.x0[:], self._first, self.trial_norm = self.best, self.best_norm, math.inf
        self.ahead = self._already_checked = self._began_again = self._noisy = False
        self.singular = False
        """Whether A has shown signs of a null vector."""

    def scratch(self) -> NDArray:
        """Lend the storage of `trial`."""
        self.trial_norm = math.inf
        return self.trial

    def reference(self) -> float:
        """Return the residual norm of x = 0, or `best_norm` if b is zero."""
        self._system.residual(None, r := self.scratch())
        return self._reducer.norm(r) or self.best_norm

    @property
    def checked_norm(self) -> float:
        """The true residual norm of the current iterate, just after a check."""
        return self.trial_norm if self.ahead else self.best_norm

    def current(self) -> NDArray:
        return self._latest() if self.ahead else self.best

    def try_forecast(self, tol: float) -> bool:
        """Check the iterate that the next step would give, if its column of H were as forecast.

        That check also gives the step's z and w, so a solve that it ends has applied L no more
        often than GMRES would. The first such iterate is x_0 + r_0, which solves the system if L
        is the inverse of A. Returns whether w is ready for the Arnoldi step.
        """
        space, beta = self.method.space, self.x0_norm
        y, expected = space.hessenberg.forecast()
        m, last = space.m, y.item(-1)
        if m and not (expected <= tol and abs(last) > _RESOLVED * beta):
            return False
        space.z[:] = space.v
        space.extend(y, self.x0, self.trial)
        norm = self._true_norm(self.trial)
        if norm <= tol:
            self.best[:], self.best_norm, self._already_checked = self.trial, norm, True
        elif m and not norm < space.hessenberg.residual:
            # The residual may differ from its recurrence, and that difference would be taken for w.
            return False
        # r = r_0 - V H y - y_last w, and r_0 = beta v_1.
        known = -times(space.hessenberg.matrix, y[:m]).sum(axis=1)
        known[0] += beta
        space.w[:] = self.r
        combine(np.append(known, -1) / last, space.V[: m + 2], space.w)
        if not m and _CANCELLED * beta < abs(beta - norm) < math.inf:
            return True
        return norm <= tol or _CANCELLED < self._reducer.norm(space.w) < math.inf

    def replace_best(self, x: NDArray) -> None:
        """Take an x that the caller knows to be better, whatever its residual norm."""
        self.best[:] = x
        self.best_norm = self._true_norm(self.best)
        self.ahead = False

    def accept_unchecked(self, norm: float) -> None:
        """Take the latest iterate as the best, for a caller who asks for no norm."""
        self.best[:], self.ahead = self._latest(), False
        self.best_norm = self.trial_norm = norm

    def check(self, expected: float, tol: float) -> None:
        """Set `trial_norm` to the true residual norm, where the recurrence says `expected`.

        If the recurrence has gone astray, its last steps are undone and `trial_norm` is infinite.
        """
        norm = self.consider_latest(expected, tol)
        gap = tol < norm and not norm <= GAP * expected
        null = self._null_vector(min(norm, self.best_norm)) if gap else None
        promised = self.method.monotone and _SAME * expected < self.best_norm
        if null is not None or (promised and norm != self.best_norm):
            self._undo_false_steps(tol)
            self._remove(null, tol)
            norm = math.inf
        self.trial_norm = norm
        self.ahead = self._trial_stands and norm > self.best_norm

    def consider_latest(self, expected: float, tol: float) -> float:
        """Return the true residual norm of the latest iterate, and keep that if it is the best."""
        if self._already_checked:
            self._already_checked = False
            return self.best_norm
        with self._system.phase("Audit"):
            norm = self._true_norm(self._latest())
        self._consider(norm, expected, tol)
        return norm

    def remove_null_component(self, tol: float) -> None:
        self._remove(self._null_vector(self.best_norm), tol)

    def expect_singular(self, singular: bool) -> None:
        """Take a factorisation's word on A, for a fresh try with another preconditioner."""
        self.singular, self._began_again = singular, False
        self._noisy |= singular  # its x may be huge, and agree with the recurrence by luck

    def restart(self) -> bool:
        """Choose the next `x0`, and put its residual in `r`.

        Returns False if that is zero, because `best` has gone too far along a null vector.
        """
        from_zero = self.singular and self._noisy and not self._began_again
        if from_zero:
            self.x0[:], self.x0_norm, self._began_again = 0, self._true_norm(None), True
        elif self._trial_stands:
            self.x0[:], self.x0_norm = self.trial, self.trial_norm
        else:
            self.x0[:], self.x0_norm = self.best, self._true_norm(self.best)
        self.ahead = False
        return not from_zero

    @property
    def _trial_stands(self) -> bool:
        """Whether the method goes on from `trial`. Only FGMRES insists on the best iterate."""
        may_rise = not self.method.monotone
        return self.trial_norm == self.best_norm or (may_rise and self.trial_norm < math.inf)

    def _latest(self) -> NDArray:
        self.method.iterate(self.x0, self.trial)
        return self.trial

    def _null_vector(self, norm: float) -> NDArray | None:
        """Return what x has gained since the recurrence reached `norm`, if that outweighs x.

        The residual has stood still meanwhile, so that direction is close to a null vector.
        """
        space = self.method.space
        hessenberg, m, k = space.hessenberg, space.m, space.opened_at + 1
        k += int((hessenberg.residuals[k:m] > _SAME * norm).sum())
        if k >= m or not self.method.monotone:
            return None
        hessenberg.truncate(k)
        before = self._latest().copy()
        hessenberg.truncate(m)
        gained = self._latest() - before
        size = self._reducer.norm(gained)
        if not _LARGER * self._reducer.norm(before) < size < math.inf:
            return None
        self.singular = True
        divide(gained, size, gained)
        return gained

    def _remove(self, null: NDArray | None, tol: float) -> None:
        """Try `best` without its component along this unit vector."""
        if null is not None:
            part = self._reducer.sum(np.array([(null.conj() * self.best).sum()])).item()
            np.subtract(self.best, part * null, out=self.scratch())
            self._consider(self._true_norm(self.trial), self.best_norm, tol)

    def _undo_false_steps(self, tol: float) -> None:
        """The steps before a false gain may hold a true one. Bisection finds the last true step."""
        hessenberg = self.method.space.hessenberg
        true, false = self.method.space.opened_at, hessenberg.m
        while false - true > 1:
            hessenberg.truncate(middle := (true + false) // 2)
            expected = hessenberg.residual
            no_gain = expected > _SAME * self.best_norm
            if no_gain or self.consider_latest(expected, tol) <= _SAME * expected:
                true = middle
            else:
                false = middle
        hessenberg.truncate(true)

    def _consider(self, norm: float, expected: float, tol: float) -> None:
        """Keep `trial` if it is better than `best`."""
        best = self.best_norm
        better = norm < best and (norm <= tol or is_gain(norm, expected, best, self._first))
        if (
            self.singular
            and tol < norm <= self._first
            and best / _RESIDUAL_GROWTH < norm < best * _RESIDUAL_GROWTH
        ):
            new, old = self._reducer.norm(self.trial), self._reducer.norm(self.best)
            better = _LARGER * new < old or (better and not new > _LARGER * old > 0)
        if better:
            self.best[:], self.best_norm = self.trial, norm
            self._noisy = not expected / _SAME < norm < expected * _SAME

    def _true_norm(self, x: NDArray | None) -> float:
        self._system.residual(x, self.r)
        return self._reducer.norm(self.r, also=x)
