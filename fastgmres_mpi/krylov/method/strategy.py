"""The choices inside a sketched inner solve: its basis, limits, sketch and batches."""

import math

import numpy as np
from numpy.typing import NDArray

from ...costs import work_to_go
from ...machine.reductions import Reducer
from ...native import RUN
from ...native.qr import GrowingQR
from ...native.sketch import mix
from ..settings import Settings
from ..system import Change, System
from .bases import Basis, PolynomialBasis, TruncatedArnoldi

_CAUTION = 1e-4  # `shorten` multiplies the condition limit by this
_AIM = 0.9  # a little below the target, since a near miss costs a whole outer step
_FLOOR = 8  # in units of the basis's eps: a smaller sketched residual is rounding error
_SURE_SHARE = 0.8  # of the steps predicted to reach C3; products past it would be wasted
# A last batch must add one step, and one for each this many taken, to be worth its reduction.
_STEPS_FOR_ONE_MORE = 10
_SETTLED = 8  # steps before the condition number's growth is trusted to end a solve


class Strategy:
    """The paper's choices: powers or truncated Arnoldi, as long as C1 and C2 allow."""

    def __init__(self, system: System, reducer: Reducer, settings: Settings, vectors: int) -> None:
        self._system, self._reducer, self._settings = system, reducer, settings
        rows, columns = min(settings.sketch_size, system.size), min(settings.kmax, system.size)
        wide = np.result_type(system.dtype, np.float64)
        self.qr = GrowingQR(rows, max(columns, 1), wide, system.compiled)
        self._vectors = vectors
        self._run = 1 if settings.basis == "arnoldi" and settings.batch == 1 else RUN
        self._most = max(min(settings.kmax, system.size, vectors - 1), 1)
        self._basis: Basis = (
            TruncatedArnoldi(system, reducer, self._most, settings.truncation)
            if settings.truncation
            else PolynomialBasis(system, reducer, self._most)
        )
        self._curve = np.ones(1)
        """The last inner solve's relative residuals, by k."""
        self._reach = 0
        """Where the last inner solve met the condition limit; zero if it didn't."""

    def begin(self, change: Change) -> None:
        self._solves, self._caution = 0, 1.0
        if change:
            self._curve, self._reach = np.ones(1), 0
            self._basis.forget()

    def start(self, v: NDArray, target: float) -> Basis:
        self._choose()
        self._target = max(_AIM * target, _FLOOR * self._basis.eps)
        self._solves += 1
        key = int(mix(self._settings.seed, np.array([self._solves]))[0])
        self._basis.start(v, self._sketch_size, key, self._run)
        return self._basis

    def goal(self) -> float:
        """The sketched residual that satisfies C3."""
        return self._target * self.qr.residuals[0] / self._optimism(self._basis.k)

    def batch(self) -> int:
        """Steps to take before the next reduction: as many as seem sure to be used."""
        k = self._basis.k
        if self._settings.batch:
            return min(self._settings.batch, self.kmax - k)
        seen = max(k, len(self._curve) - 1, self._reach, 1)
        wanted = min(_SURE_SHARE * self._steps_to_target(), self._steps_to_cond_limit(), seen + 1)
        return max(min(math.ceil(wanted), self.kmax - k), 1)

    def near_cond_limit(self) -> bool:
        """Whether another reduction would buy too few steps."""
        k = self._basis.k
        if self._settings.batch or k < _SETTLED:
            return False
        return self._steps_to_cond_limit() < 1 + k / _STEPS_FOR_ONE_MORE

    def finish(self, stopped_by: str) -> float:
        """Note how the solve went. Returns its relative sketched residual."""
        qr = self.qr
        self._curve = qr.residuals[: qr.k + 1] / qr.residuals[0] if qr.k else np.ones(1)
        self._reach = qr.k if stopped_by == "C2" else 0
        return float(self._curve[-1])

    def review(self, inner_residual: float) -> None:
        """The paper's method does not look back."""

    def shorten(self) -> None:
        """Shorter bases give up less to rounding. The shortest gives FGMRES iterations."""
        self._caution *= _CAUTION

    def expect_null_vector(self) -> None:
        """Shorten the bases, or z would grow along it as far as the condition limit allows."""
        self._caution = min(self._caution, _CAUTION * _CAUTION)

    def _choose(self) -> None:
        self.kmax = self._basis.most
        self.cond_limit = self._settings.cond_limit * self._caution
        self._sketch_size = self._settings.sketch_size

    def _optimism(self, k: int) -> float:
        """The true residual over the sketched one, in expectation."""
        s = self._sketch_size
        return 1.0 if s >= self._system.size else s / max(s - k, 1)

    def _steps_to_target(self) -> float:
        """At the recent rate, or as the last solve went."""
        k, residuals = self._basis.k, self.qr.residuals
        if not k:
            return np.count_nonzero(self._curve > self._target) + (
                math.inf if self._curve[-1] > self._target else 0
            )
        return work_to_go(k - k // 2, residuals[k // 2], residuals[k], self.goal())

    def _steps_to_cond_limit(self) -> float:
        k, conditions = self._basis.k, self.qr.conditions
        if k < 2:
            return self._reach or math.inf
        before, now = conditions[k // 2], conditions[k]
        return work_to_go(k - k // 2, 1 / before, 1 / now, 1 / self.cond_limit)
