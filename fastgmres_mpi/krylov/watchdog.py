"""Decides when to recompute the residual, and when a solve has stopped making progress."""

import math

import numpy as np

from .operators import System

_AUDIT_EVERY = 32
_PATIENCE = 40
# Below this size a plateau may run its course: GMRES can gain nothing until step n.
_SMALL = 200
_STRIKES = 4
_DOUBT = 10


class Watchdog:
    def __init__(self, norm: float, system: System) -> None:
        self._start, self._lows = norm, [norm]
        self._patience = max(system.size + 1 if system.size <= _SMALL else 0, _PATIENCE)
        self._watched_from = self._strikes = 0
        self._trusted_fall = math.sqrt(np.finfo(system.dtype).eps)

    def open(self, norm: float, best: float) -> None:
        """A cycle begins, from a recomputed residual."""
        self._reference = best
        self._audit_below = norm * self._trusted_fall
        self._lows[-1] = best if self._strikes else min(best, self._lows[-1])

    def stalled(self, norm: float) -> bool:
        """Told each step's norm. True if it has all but stood still for a long while."""
        lows = self._lows
        lows.append(min(norm, lows[-1]))
        since = len(lows) - 1 - max(self._patience, len(lows) // 3)
        return since >= self._watched_from and lows[-1] > (1 - 1e-4) * lows[since]

    def audit_due(self, norm: float) -> bool:
        if norm < self._audit_below:
            self._audit_below = norm * max(self._trusted_fall, 1e-3)
            return True
        return (len(self._lows) - 1) % _AUDIT_EVERY == 0

    def credible(self, norm: float, expected: float, best: float) -> bool:
        """Whether a recomputed norm gains more than rounding can explain.

        A singular system drives x to 1 / eps, where b - A x is noise and may be small by luck.
        The gap to the recurrence's norm shows the size of that noise.
        """
        clear = norm < max(best / 2, 1e-3 * self._start)  # near the rounding floor, any gain counts
        return norm + _DOUBT * abs(norm - expected) < (self._start if clear else best)

    def setback(self, best: float, stalled: bool) -> bool:
        """Told of a breakdown, a stall or a false residual. True if little was gained before it."""
        self._trusted_fall = 0.1
        if stalled:
            self._watched_from = len(self._lows) - 1
            self._strikes += _STRIKES // 2
        else:
            self._strikes = self._strikes + 1 if best > 0.9 * self._reference else 0
        return stalled or best > 0.5 * self._reference

    @property
    def hopeless(self) -> bool:
        return self._strikes >= _STRIKES
