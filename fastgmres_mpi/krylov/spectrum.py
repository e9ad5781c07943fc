"""Fits a basis to the Ritz values of the inner solves that ended too soon."""

import numpy as np
from numpy.typing import NDArray

from ..machine.reductions import Reducer
from ..native.qr import GrowingQR
from . import recurrences
from .bases import PolynomialBasis
from .recurrences import Recurrence
from .settings import Settings

_MOST_RITZ_VALUES = 30
_REMEMBERED = 90
_EAGER_FITS = 5
_FAVOUR = 1.3


class Spectrum:
    """With `basis auto`, Chebyshev comes first. If it falls short, the longest basis stays."""

    def __init__(self, settings: Settings, reducer: Reducer) -> None:
        self._settings, self._reducer = settings, reducer
        self._points = np.empty(0, complex)
        self._reach: dict[str, int] = {}
        self._fits = self._wait = 0

    def learn(self, basis: PolynomialBasis, qr: GrowingQR) -> None:
        self._reach[basis.name] = qr.k
        self._wait -= 1
        trusted = np.count_nonzero(qr.conditions[1 : qr.k + 1] < 0.1 / basis.eps)
        if self._wait > 0 or trusted < 2:
            return
        kind, sketches = self._kind(), basis.sketches(min(int(trusted), _MOST_RITZ_VALUES))
        if kind == "arnoldi":
            basis.forget()
        else:
            self._points, recurrence = self._reducer.agreed(lambda: self._fit(kind, *sketches))
            basis.use(recurrence or basis.recurrence)
        self._fits += 1
        self._wait = 2 ** max(self._fits - _EAGER_FITS, 0)

    def _kind(self) -> str:
        if self._settings.basis != "auto":
            return self._settings.basis
        if self._fits < 3:
            return "chebyshev"
        if "newton" not in self._reach:
            return "newton"
        # Shifts as large as a far outlier wipe out the small scales, which plain powers keep.
        return max(
            self._reach, key=lambda kind: self._reach[kind] * (_FAVOUR if kind == "arnoldi" else 1)
        )

    def _fit(self, kind: str, SB: NDArray, SAB: NDArray) -> tuple[NDArray, Recurrence | None]:
        values = recurrences.ritz_values(SB, SAB)
        if not (np.isfinite(values).all() and values.any()):
            return self._points, None
        # The Ritz values of k steps fall short of the spectrum's ends by about 1 / k^2.
        values += (values - values.mean()) * 1.5 / len(values) ** 2
        points = np.append(self._points, values)[-_REMEMBERED:]
        make = recurrences.newton if kind == "newton" else recurrences.chebyshev
        return points, make(points, self._settings.kmax, np.isrealobj(SB))
