"""The default strategy. It learns the spectrum, packs the operator and sets k by what it sees.

It decides from reduced values and never from a clock, so all ranks agree and runs repeat.
"""

import math

from ..sparse.packed import PackedOperator
from .bases import PackedBasis, PolynomialBasis
from .spectrum import Spectrum
from .strategy import Strategy

# Shortest and longest inner solves. A packed step is so cheap that outer steps are the cost to
# save; an exact one is not, and long inner solves waste products on indefinite systems.
_EXACT_LENGTHS = 24, 100
_PACKED_LENGTHS = 100, 180
_FIRST_LENGTH = 40
_SMALL_LENGTH = 64
# The second half of an inner solve must cut its residual by this factor to earn a longer one.
_WORTHWHILE = 0.9
_GROWTH, _SHRINKAGE = 1.2, 0.8
# Steps on the exact operator that show whether the solve will be long enough to pay for packing.
_PROBE = 3
_SINGLE_COND_LIMIT = 1e7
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
            halfway = self._curve[qr.k // 2] * self._optimism(qr.k // 2)
            earned = self._expected < _WORTHWHILE * halfway
            self._length = round(qr.k * (_GROWTH if earned else _SHRINKAGE))
        short = stopped_by == "C2" and qr.k < 0.7 * self._lengths[1]
        if short or (basis.name == "arnoldi" and stopped_by in ("C1", "C2")):
            self._spectrum.learn(basis, qr)
        return residual

    def review(self, misfit: float, reduction: float) -> None:
        """Where the true residual is far above the sketched one, rounding has spoilt z."""
        if 0 < self._reach < _POWER_REACH and reduction > _STANDSTILL:
            self._strikes += 2
        else:
            self._strikes = self._strikes + 1 if 0 < self._reach < _STUNTED else 0
        if not misfit <= math.hypot(1.2 * self._expected, 0.5):
            self._single_limit = min(self._single_limit, self._qr.conditions[self._qr.k]) / 30
            if not self._basis.packed or self._single_limit < 1e3:
                self.retreat()
        elif self._basis.packed and self._strikes >= _STRIKES:
            self.retreat()
        elif self._pack_next and (operator := self._system.packed(self._horizon)):
            self._replace_basis(operator)

    def retreat(self) -> None:
        self._may_pack = False
        if self._basis.packed:
            self._replace_basis(None)
            self._spectrum = Spectrum(self._settings, self._reducer)
            self._basis.forget()
        else:
            super().retreat()

    @property
    def _lengths(self) -> tuple[int, int]:
        """With few rows a rank, the QR's k^2 soon outweighs the outer steps that it saves."""
        shortest, longest = _PACKED_LENGTHS if self._basis.packed else _EXACT_LENGTHS
        longest = min(longest, max(round(0.85 * math.sqrt(self._rows)), _SMALL_LENGTH))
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
        return k * (needed / whole) ** (1 / min(max(power, 0.5), 1)) - k

    def _replace_basis(self, operator: PackedOperator | None) -> None:
        recurrence = self._basis.recurrence
        del self._basis  # its memory must go before the next one's comes
        if operator:
            padded = operator.layout.length / max(self._system.length, self._rows)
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
