"""The default strategy: it fits the basis, packs the operator, and adapts the length k."""

import math

import numpy as np
from numpy.typing import NDArray

from ...costs import StepCosts, work_to_go
from ...sparse.packed import PackedOperator
from ..method.bases import Basis, PackedBasis, PolynomialBasis
from ..method.recurrences import POWERS
from ..method.strategy import Strategy
from ..system import Change
from .spectrum import Spectrum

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

# A product's error up to _NOISE_FLOOR is no noise. Above it, cond times the error stays below this.
_NOISE_FLOOR, _CLEAR_OF_NOISE = 1e-12, 0.3
# About 1 / eps: a single-precision basis holds nothing beyond it.
_SINGLE_COND_LIMIT = 1e7
# The sketch errs too, so a true residual may be this many times the expected one. An error up to
# _HARMLESS_ERROR on top, for a unit v, still leaves a useful z.
_SKETCH_SLACK, _HARMLESS_ERROR = 1.2, 0.5
# Rounding errors in z grow with the condition number, so a spoilt z divides its limit by this.
# Below the least limit, a basis is too short to be worth packing.
_TIGHTENING, _LEAST_SINGLE_LIMIT = 30, 1e3
# A basis that was fitted to the previous matrix is dropped if it ends before this many steps.
_STUNTED = 10

# A smaller sketch makes a noisier inner solve. It is cut only where its QR, at s k operations a
# step, would outweigh the pass over the rank's rows.
_QR_WORK_A_ROW = 2
_LEAST_OVERSAMPLING, _LEAST_SKETCH = 4, 256


class Adaptive(Strategy):
    _basis: PolynomialBasis

    def begin(self, change: Change) -> None:
        """For new values alone, the last basis and length are the best guess."""
        if change:
            self._stale = self._basis.packed
            self._may_pack = self._settings.pack and self._system.size > self._settings.sketch_size
            self._spectrum = Spectrum(self._settings, self._reducer)
            self._spent = 0
            self._inherited, self._limit = change is Change.VALUES, _SINGLE_COND_LIMIT
        if change is Change.ALL:
            if self._stale:
                self._replace_basis(None)
            self._length, self._noise = _FIRST_LENGTH, 0.0
        self._horizon = 0.0
        super().begin(change if change is Change.ALL else Change.NONE)

    def packing_cost(self, horizon: float) -> float | None:
        return self._system.packing_cost(horizon) if self._may_pack else None

    def pack(self, horizon: float) -> bool:
        """Go on with a packed copy, if one can be made that `horizon` products repay."""
        operator = self._system.packed(horizon)
        if operator and isinstance(self._basis, PackedBasis) and self._basis.serves(operator):
            self._basis.operator, self._stale = operator, False
        elif operator:
            self._replace_basis(operator)
        return operator is not None

    def allow_for(self, noise: float) -> None:
        """Lower the condition limit to suit this relative error of an exact product."""
        self._noise = noise if noise > _NOISE_FLOOR else 0.0

    def fit_to(self, H: NDArray) -> None:
        """Fit the basis to the Hessenberg matrix of the FGMRES iterations."""
        self._prepare()
        if not self._basis.equilibrated:
            self._spectrum.learn_from_arnoldi(self._basis, H)
            self._inherited = False

    def lend(self) -> NDArray:
        """Return the basis vectors, in PETSc's precision, for use until the next inner solve."""
        self._stale = self._basis.packed
        self._prepare()
        return self._basis.B

    def start(self, v: NDArray, target: float) -> Basis:
        self._prepare()
        return super().start(v, target)

    def finish(self, stopped_by: str) -> float:
        basis, qr = self._basis, self.qr
        self._horizon = 0.0
        if stopped_by in ("C1", "C2") and not basis.packed:
            half, residuals = qr.k // 2, qr.residuals
            to_go = work_to_go(qr.k - half, residuals[half], residuals[qr.k], self.goal())
            self._horizon = self._spent + to_go
        self._spent += basis.k
        residual = super().finish(stopped_by)
        self._expected = residual * self._optimism(qr.k)
        if qr.k == self.kmax:
            self._length = round(qr.k * (_GROWTH if self._earned_more() else _SHRINKAGE))
        if self._inherited and 0 < self._reach < _STUNTED:
            basis.forget()
        elif self._wants_fit(stopped_by):
            self._spectrum.learn(basis, qr)
        self._inherited = False
        return residual

    def review(self, inner_residual: float) -> None:
        """Decide the precision of the next inner solve."""
        if self._spoilt(inner_residual):
            self._limit = min(self.cond_limit, self.qr.conditions[self.qr.k]) / _TIGHTENING
            if self._noise and not self._basis.packed:
                self._noise = min(_CLEAR_OF_NOISE / self._limit, _CLEAR_OF_NOISE)
            elif not self._basis.packed or self._limit < _LEAST_SINGLE_LIMIT:
                self.shorten()
        elif self._horizon and self._packing_pays(self._horizon):
            self.pack(self._horizon)

    def shorten(self) -> None:
        """Give up single precision first, and length only after that."""
        self._may_pack = False
        if self._basis.packed:
            self._replace_basis(None)
            self._spectrum = Spectrum(self._settings, self._reducer)
            self._basis.forget()
        else:
            super().shorten()

    def _earned_more(self) -> bool:
        half = self.qr.k // 2
        halfway = self._curve[half] * self._optimism(half)
        return self._expected < _WORTHWHILE * halfway

    def _wants_fit(self, stopped_by: str) -> bool:
        """Powers are only a start. A fitted basis is fitted again if C2 cuts it short."""
        if self._basis.name == POWERS:
            return stopped_by in ("C1", "C2")
        return stopped_by == "C2" and self.qr.k < _LONG_ENOUGH * self._lengths[1]

    def _spoilt(self, inner_residual: float) -> bool:
        """Where the true residual is far above the sketched one, rounding has spoilt z."""
        return not inner_residual <= math.hypot(_SKETCH_SLACK * self._expected, _HARMLESS_ERROR)

    @property
    def _lengths(self) -> tuple[int, int]:
        """With few rows a rank, the QR's k^2 soon outweighs the outer steps that it saves."""
        shortest, longest = _PACKED_LENGTHS if self._basis.packed else _EXACT_LENGTHS
        affordable = round(_LENGTH_A_ROOT_ROW * math.sqrt(self._rows))
        longest = min(longest, max(affordable, _SMALL_LENGTH))
        return min(shortest, longest), longest

    @property
    def _rows(self) -> int:
        return max(self._system.size // self._reducer.comm.size, 1)

    def _choose(self) -> None:
        super()._choose()
        if self._basis.packed:
            self.cond_limit = min(self.cond_limit, self._limit)
        elif self._noise:
            self.cond_limit = min(self.cond_limit, _CLEAR_OF_NOISE / self._noise)
        if self._sketch_size < self._system.size:
            shortest, longest = self._lengths
            self.kmax = min(self.kmax, max(self._length, shortest), longest)
            least = max(_LEAST_OVERSAMPLING * self.kmax, _LEAST_SKETCH)
            affordable = _QR_WORK_A_ROW * self._rows // self.kmax
            self._sketch_size = min(self._sketch_size, max(affordable, least))

    def _prepare(self) -> None:
        if self._stale:
            self._replace_basis(None)
        if not self._basis.packed:
            self._basis.eps = max(float(np.finfo(self._system.dtype).eps), self._noise)

    def _packing_pays(self, horizon: float) -> bool:
        costs = StepCosts(self._rows, self._system.entries, self._system.preconditioned)
        packing = self.packing_cost(horizon)
        return packing is not None and (costs.sketched - costs.packed) * horizon > packing

    def _replace_basis(self, operator: PackedOperator | None) -> None:
        recurrence = self._basis.recurrence
        del self._basis  # its memory must go before the next one's comes
        if operator:
            padded = operator.layout.length / max(self._system.length, self._rows)
            # Two single-precision vectors count as one.
            fitting = int(2 * self._vectors / self._reducer.maxima(padded)[0])
            most = max(min(self._settings.kmax, fitting - 1, _PACKED_LENGTHS[1]), 1)
            self._basis = PackedBasis(self._system, self._reducer, most, operator)
            if operator.equilibrated:  # it has another spectrum
                self._spectrum = Spectrum(self._settings, self._reducer)
                recurrence = self._basis.recurrence
        else:
            self._basis = PolynomialBasis(self._system, self._reducer, self._most)
        self._basis.use(recurrence)
        self._reach, self._length, self._limit = 0, _FIRST_LENGTH, _SINGLE_COND_LIMIT
        self._stale = False
