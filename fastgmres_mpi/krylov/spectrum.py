"""Fits a basis to the Ritz values of the inner solves that ended too soon."""

import numpy as np
from numpy.typing import NDArray

from ..kernels.qr import GrowingQR
from . import recurrences
from .bases import PolynomialBasis
from .recurrences import Recurrence
from .reductions import Reducer
from .settings import Settings

_MOST_RITZ_VALUES = 30
_REMEMBERED = 90
_EAGER_FITS = 5


class Spectrum:
    """With `basis auto`, Chebyshev comes first. Then Newton is tried, and the longer one stays."""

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
        self._points, recurrence = self._reducer.agreed(lambda: self._fit(kind, *sketches))
        if recurrence:
            basis.use(recurrence)
        self._fits += 1
        self._wait = 2 ** max(self._fits - _EAGER_FITS, 0)

    def _kind(self) -> str:
        if self._settings.basis != "auto":
            return self._settings.basis
        if self._fits < 3:
            return "chebyshev"
        longer = self._reach.get("newton", self._settings.kmax) > self._reach.get("chebyshev", 0)
        return "newton" if longer else "chebyshev"

    def _fit(self, kind: str, SB: NDArray, SAB: NDArray) -> tuple[NDArray, Recurrence | None]:
        values = recurrences.ritz_values(SB, SAB)
        if not (np.isfinite(values).all() and values.any()):
            return self._points, None
        # The Ritz values of k steps fall short of the spectrum's ends by about 1 / k^2.
        values += (values - values.mean()) * 1.5 / len(values) ** 2
        points = np.append(self._points, values)[-_REMEMBERED:]
        make = recurrences.newton if kind == "newton" else recurrences.chebyshev
        return points, make(points, self._settings.kmax, np.isrealobj(SB))
