"""The default strategy. It learns the spectrum, packs the operator and sets k by what it sees.

It decides from reduced values and never from a clock, so all ranks agree and runs repeat.
"""

import math

from ..sparse.packed import PackedOperator
from .bases import PackedBasis, PolynomialBasis
from .recurrences import POWERS
from .spectrum import Spectrum
from .strategy import Strategy

# Shortest and longest inner solves. A packed step is so cheap that outer steps are the cost to
# save; an exact one is not, and long inner solves waste products on indefinite systems.
_EXACT_LENGTHS = 24, 100
_PACKED_LENGTHS = 100, 180
# Until a solve has shown what length earns, k is modest.
_FIRST_LENGTH = 40
# A step's QR grows as k^2 and its product as the rank's rows, so k is held to this times their
# root; but not below _SMALL_LENGTH, since outer steps have a fixed cost too.
_LENGTH_A_ROOT_ROW, _SMALL_LENGTH = 0.85, 64
# The second half of an inner solve must cut its residual by this factor to earn a longer one.
_WORTHWHILE = 0.9
_GROWTH, _SHRINKAGE = 1.2, 0.8
# A fitted basis that reaches this share of the longest length has little to gain from a new fit.
_LONG_ENOUGH = 0.7

# Steps on the exact operator that show whether the solve will be long enough to pay for packing.
_PROBE = 3
# The log of the residual is taken to fall as k^p, with p from this to 1. A smaller p, fitted to so
# few steps, would predict a long solve on little evidence.
_SLOWEST_FALL = 0.5

# About 1 / eps: a single-precision basis holds nothing beyond it.
_SINGLE_COND_LIMIT = 1e7
# The sketch errs too, so a true residual may be this many times the expected one. An error up to
# _HARMLESS_ERROR on top, for a unit v, still leaves a useful z.
_SKETCH_SLACK, _HARMLESS_ERROR = 1.2, 0.5
# Rounding errors in z grow with the condition number, so a spoilt z divides its limit by this.
# Below the least limit, a basis is too short to be worth packing.
_TIGHTENING, _LEAST_SINGLE_LIMIT = 30, 1e3
# Single precision is given up after this many strikes in a row. A basis of under 10 steps is one.
# It is two if the outer residual all but stood still, and powers in double would go further.
_STRIKES, _STUNTED, _POWER_REACH, _STANDSTILL = 6, 10, 22, 0.98

# A smaller sketch makes a noisier inner solve. It is cut only where its QR, at s k operations a
# step, would outweigh the pass over the rank's rows.
_QR_WORK_A_ROW = 2
_LEAST_OVERSAMPLING, _LEAST_SKETCH = 4, 256


class Adaptive(Strategy):
    _basis: PolynomialBasis

    def begin(self, new_operator: bool) -> None:
        if new_operator:
            if self._basis.packed:
                self._replace_basis(None)
            self._may_pack = self._settings.pack and self._system.size > self._settings.sketch_size
            self._spectrum = Spectrum(self._settings, self._reducer)
            self._spent = self._strikes = 0
            self._length = _FIRST_LENGTH
            self._single_limit = _SINGLE_COND_LIMIT
        self._pack_next = False
        super().begin(new_operator)

    def has_better_use(self) -> bool:
        return self._basis.k >= _PROBE and self._packing_pays()

    def finish(self, stopped_by: str) -> float:
        basis, qr = self._basis, self._qr
        self._pack_next = stopped_by in ("C1", "C2") and self._packing_pays()
        self._spent += basis.k
        residual = super().finish(stopped_by)
        self._expected = residual * self._optimism(qr.k)
        if qr.k == self.kmax:
            self._length = round(qr.k * (_GROWTH if self._earned_more() else _SHRINKAGE))
        if self._wants_fit(stopped_by):
            self._spectrum.learn(basis, qr)
        return residual

    def review(self, misfit: float, reduction: float) -> None:
        """Decides the precision of the next inner solve."""
        self._count_strikes(reduction)
        if self._spoilt(misfit):
            reached = min(self._single_limit, self._qr.conditions[self._qr.k])
            self._single_limit = reached / _TIGHTENING
            if not self._basis.packed or self._single_limit < _LEAST_SINGLE_LIMIT:
                self.retreat()
        elif self._basis.packed and self._strikes >= _STRIKES:
            self.retreat()
        elif self._pack_next and (operator := self._system.packed(self._horizon)):
            self._replace_basis(operator)

    def retreat(self) -> None:
        """Give up single precision first, and length only after that."""
        self._may_pack = False
        if self._basis.packed:
            self._replace_basis(None)
            self._spectrum = Spectrum(self._settings, self._reducer)
            self._basis.forget()
        else:
            super().retreat()

    def _earned_more(self) -> bool:
        half = self._qr.k // 2
        halfway = self._curve[half] * self._optimism(half)
        return self._expected < _WORTHWHILE * halfway

    def _wants_fit(self, stopped_by: str) -> bool:
        """Powers are only a start. A fitted basis is fitted again if C2 cuts it short."""
        if self._basis.name == POWERS:
            return stopped_by in ("C1", "C2")
        return stopped_by == "C2" and self._qr.k < _LONG_ENOUGH * self._lengths[1]

    def _spoilt(self, misfit: float) -> bool:
        """Where the true residual is far above the sketched one, rounding has spoilt z."""
        return not misfit <= math.hypot(_SKETCH_SLACK * self._expected, _HARMLESS_ERROR)

    def _count_strikes(self, reduction: float) -> None:
        if 0 < self._reach < _POWER_REACH and reduction > _STANDSTILL:
            self._strikes += 2
        else:
            self._strikes = self._strikes + 1 if 0 < self._reach < _STUNTED else 0

    @property
    def _lengths(self) -> tuple[int, int]:
        """With few rows a rank, the QR's k^2 soon outweighs the outer steps that it saves."""
        shortest, longest = _PACKED_LENGTHS if self._basis.packed else _EXACT_LENGTHS
        affordable = round(_LENGTH_A_ROOT_ROW * math.sqrt(self._rows))
        longest = min(longest, max(affordable, _SMALL_LENGTH))
        return min(shortest, longest), longest

    @property
    def _rows(self) -> int:
        return self._system.size // self._reducer.comm.size

    def _choose(self) -> None:
        super()._choose()
        if self._basis.packed:
            self.cond_limit = min(self.cond_limit, self._single_limit)
        if self._sketch_size < self._system.size:
            shortest, longest = self._lengths
            self.kmax = min(self.kmax, max(self._length, shortest), longest)
            least = max(_LEAST_OVERSAMPLING * self.kmax, _LEAST_SKETCH)
            affordable = _QR_WORK_A_ROW * self._rows // self.kmax
            self._sketch_size = min(self._sketch_size, max(affordable, least))

    def _packing_pays(self) -> bool:
        if not self._may_pack or self._basis.packed:
            return False
        self._horizon = self._spent + self._steps_to_go()
        return self._horizon > self._system.packing_cost()

    def _steps_to_go(self) -> float:
        """The very first steps gain the most, so there the fall is fitted by a power of k."""
        k, residuals = self._qr.k, self._qr.residuals
        if k < 2 or not residuals[k] < residuals[0]:
            return math.inf
        marks = residuals[k // 2], residuals[k], self.goal()
        half, whole, needed = (math.log(residuals[0] / mark) for mark in marks)
        power = 1.0
        if half > 0 and not self._spent:
            power = math.log(whole / half) / math.log(k / (k // 2))
        return k * (needed / whole) ** (1 / min(max(power, _SLOWEST_FALL), 1)) - k

    def _replace_basis(self, operator: PackedOperator | None) -> None:
        recurrence = self._basis.recurrence
        del self._basis  # its memory must go before the next one's comes
        if operator:
            padded = operator.layout.length / max(self._system.length, self._rows)
            # Two single-precision vectors count as one.
            fitting = int(2 * self._vectors / max(self._reducer.gathered(padded)))
            most = max(min(self._settings.kmax, fitting - 1, _PACKED_LENGTHS[1]), 1)
            self._basis = PackedBasis(self._system, self._reducer, most, operator)
            if operator.equilibrated:  # it has another spectrum
                self._spectrum = Spectrum(self._settings, self._reducer)
                recurrence = self._basis.recurrence
        else:
            self._basis = PolynomialBasis(self._system, self._reducer, self._most)
        self._basis.use(recurrence)
        self._reach, self._length = 0, _FIRST_LENGTH
