"""The default strategy. It learns the spectrum, packs the operator and sets k by what it sees.

It decides from reduced values and never from a clock, so all ranks agree and runs repeat.
"""

import math

import numpy as np

from . import recurrences
from .bases import PackedBasis, PolynomialBasis
from .strategy import Strategy


_LENGTH = 100
_COND = 1e7
_S = 6
_RITZ = 30
_MARGIN = 1.5
_POOL = 90
_BLUR = 1e-3


class Adaptive(Strategy):
    _basis: PolynomialBasis

    def begin(self, new_operator: bool) -> None:
        if new_operator:
            if self._basis.packed:
                self._replace_basis(None)
            self._may_pack = self._settings.pack and self._system.size > self._settings.sketch_size
            self._spent = 0
            self._points = np.empty(0, complex)
            self._fits = self._wait = 0
            self._length = _LENGTH
        super().begin(new_operator)

    def has_better_use(self) -> bool:
        return self._basis.k >= 4 and self._packing_pays()

    def finish(self, stopped_by: str) -> float:
        self._pack_next = stopped_by != "C3" and self._packing_pays()
        self._spent += self._basis.k
        residual = super().finish(stopped_by)
        self._wait -= 1
        short = stopped_by == "C2" or (self._basis.name == "arnoldi" and self._pack_next)
        if short and self._wait <= 0:
            self._refit()
        self._expected = residual * self._optimism(self._qr.k)
        return residual

    def review(self, misfit: float, reduction: float) -> None:
        if not misfit <= math.hypot(1.2 * self._expected, 0.5):
            self.retreat()
        elif self._pack_next:
            operator = self._system.packed()
            self._may_pack = False
            if operator:
                self._replace_basis(operator)

    def retreat(self) -> None:
        if self._basis.packed:
            self._replace_basis(None)
        else:
            super().retreat()

    def _choose(self) -> None:
        super()._choose()
        if self._basis.packed:
            self.cond_limit = min(self.cond_limit, _COND)
        if self._sketch_size < self._system.size:
            self.kmax = min(self.kmax, self._length)
            self._sketch_size = min(self._sketch_size, max(_S * self.kmax, 128))

    def _packing_pays(self) -> bool:
        if not self._may_pack:
            return False
        return self._spent + self._steps_to_target() > 2 * self._system.packing_cost()

    def _replace_basis(self, operator) -> None:
        recurrence = self._basis.recurrence
        del self._basis
        if operator:
            most = min(self._settings.kmax, 2 * self._vectors - 1)
            self._basis = PackedBasis(self._system, self._reducer, most, operator)
        else:
            self._basis = self._exact_basis()
        self._basis.use(recurrence)
        self._reach = 0

    def _refit(self) -> None:
        qr, basis = self._qr, self._basis
        k = min(np.count_nonzero(qr.conditions[1 : qr.k + 1] < 0.1 / basis.eps), _RITZ)
        if k < 2:
            return
        real = not np.iscomplexobj(basis.B)

        def fit():
            values = recurrences.ritz_values(*basis.sketches(k))
            middle = values.mean()
            values = middle + (values - middle) * (1 + _MARGIN / k**2)
            points = np.append(self._points, values)[-_POOL:]
            if self._settings.basis == "newton":
                return points, recurrences.newton(points, self._settings.kmax, real, _BLUR)
            return points, recurrences.chebyshev(points, self._settings.kmax, real)

        self._points, recurrence = self._reducer.agreed(fit)
        basis.use(recurrence)
        self._fits += 1
        self._wait = 2 ** max(self._fits - 3, 0)
