"""Fits a basis to the Ritz values of the inner solves that ended too soon."""

import numpy as np
from numpy.typing import NDArray

from ...machine.reductions import Reducer
from ...native.qr import GrowingQR
from ..method import recurrences
from ..method.bases import PolynomialBasis
from ..method.recurrences import POWERS, Recurrence
from ..settings import Settings

# Rank 0 fits while the others wait, so the eigenproblem and the set of points stay small.
_MOST_RITZ_VALUES = 30
_REMEMBERED = 3 * _MOST_RITZ_VALUES
# After this many fits, the wait doubles with each: a basis that is still short won't gain much.
_EAGER_FITS = 5
# Each fit sees more of the spectrum, so the ellipse gets a few before Newton has its turn.
_CHEBYSHEV_FITS = 3
# Shifts as large as a far outlier wipe out the small scales, which powers keep. So a fitted basis
# must be this much longer than powers to stay.
_FAVOUR = 1.3
# Ritz values come only from columns whose cond * eps is below this, so that a digit is left.
_TRUSTED_ERROR = 0.1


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
        trusted = np.count_nonzero(qr.conditions[1 : qr.k + 1] < _TRUSTED_ERROR / basis.eps)
        if self._wait > 0 or trusted < 2:
            return
        self._refit(basis, *basis.sketches(min(int(trusted), _MOST_RITZ_VALUES)))

    def learn_from_arnoldi(self, basis: PolynomialBasis, H: NDArray) -> None:
        """In V's coordinates, the basis is the identity, and its product with A is H."""
        k = min(H.shape[1], _MOST_RITZ_VALUES)
        self._refit(basis, np.eye(k, k + 1, dtype=H.dtype), H[: k + 1, :k].T)

    def _refit(self, basis: PolynomialBasis, SB: NDArray, SAB: NDArray) -> None:
        kind = self._kind()
        if kind == POWERS:
            basis.forget()
        else:
            self._points, recurrence = self._reducer.agreed(lambda: self._fit(kind, SB, SAB))
            basis.use(recurrence or basis.recurrence)
        self._fits += 1
        self._wait = 2 ** max(self._fits - _EAGER_FITS, 0)

    def _kind(self) -> str:
        if self._settings.basis != "auto":
            return self._settings.basis
        if self._fits < _CHEBYSHEV_FITS:
            return "chebyshev"
        if "newton" not in self._reach:
            return "newton"
        return max(
            self._reach, key=lambda kind: self._reach[kind] * (_FAVOUR if kind == POWERS else 1)
        )

    def _fit(self, kind: str, SB: NDArray, SAB: NDArray) -> tuple[NDArray, Recurrence | None]:
        values = recurrences.ritz_values(SB, SAB)
        if not (np.isfinite(values).all() and values.any()):
            return self._points, None
        points = np.append(self._points, values)[-_REMEMBERED:]
        make = recurrences.newton if kind == "newton" else recurrences.chebyshev
        return points, make(points, self._settings.kmax, np.isrealobj(SB))
