"""Decides when to recompute the residual, and when a solve has stopped making progress."""

import math

import numpy as np

from .system import System

# An audit costs a product and a pass over Z. These steps apart, it adds little to a solve.
_AUDIT_EVERY = 32
# One is also due once the residual has fallen so far that rounding may have caught up with it: by
# sqrt(eps) in a cycle, and then by each further factor of this.
_FURTHER_FALL = 1e-3
# After a breakdown, a stall or a drift, the recurrence is trusted for one digit at a time.
_WARY_FALL = 0.1

# A stall is a relative gain below _NO_GAIN in _PATIENCE steps, or in the last third of the solve
# if that is longer: a long solve has long plateaus.
_NO_GAIN, _PATIENCE, _PLATEAU_PARTS = 1e-4, 40, 3
# Below this size a plateau may run its course: GMRES can gain nothing until step n.
_SMALL = 200

# A gain must be this many times the noise in the recomputed norm.
_DOUBT = 10
# Luck can't explain a norm this far below the best, or below the start. Near the rounding floor
# every gain is within the noise, and must still count.
_CLEAR_OF_BEST, _CLEAR_OF_START = 0.5, 1e-3

# Trouble is a setback, which calls for caution, unless its cycle cut the residual by this factor.
_GOOD_CYCLE = 0.5
# It is a strike unless the cycle cut it by this one: a solve that still gains may go on.
_USEFUL_CYCLE = 0.9
# This many in a row end the solve. A stall has had its long wait, so it gets one second chance.
_STRIKES, _STRIKES_A_STALL = 4, 2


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
        since = len(lows) - 1 - max(self._patience, len(lows) // _PLATEAU_PARTS)
        return since >= self._watched_from and lows[-1] > (1 - _NO_GAIN) * lows[since]

    def audit_due(self, norm: float) -> bool:
        if norm < self._audit_below:
            self._audit_below = norm * max(self._trusted_fall, _FURTHER_FALL)
            return True
        return (len(self._lows) - 1) % _AUDIT_EVERY == 0

    def credible(self, norm: float, expected: float, best: float) -> bool:
        """Whether a recomputed norm gains more than rounding can explain.

        A singular system drives x to 1 / eps, where b - A x is noise and may be small by luck.
        The gap to the recurrence's norm shows the size of that noise.
        """
        clear = norm < max(_CLEAR_OF_BEST * best, _CLEAR_OF_START * self._start)
        return norm + _DOUBT * abs(norm - expected) < (self._start if clear else best)

    def setback(self, best: float, stalled: bool) -> bool:
        """Told of a breakdown, a stall or a false residual. True if little was gained before it."""
        self._trusted_fall = _WARY_FALL
        if stalled:
            self._watched_from = len(self._lows) - 1
            self._strikes += _STRIKES_A_STALL
        else:
            self._strikes = self._strikes + 1 if best > _USEFUL_CYCLE * self._reference else 0
        return stalled or best > _GOOD_CYCLE * self._reference

    @property
    def hopeless(self) -> bool:
        return self._strikes >= _STRIKES
