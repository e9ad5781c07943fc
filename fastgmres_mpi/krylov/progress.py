"""The history of the residual norm under one preconditioner. All stagnation is judged here."""

import math

from ..costs import work_to_go

# A solve stagnates if it gains less than _NO_GAIN in _PATIENCE steps, or in the last third of its
# steps if that is longer: a long solve has long plateaus.
_NO_GAIN, _PATIENCE = 1e-4, 40
# Up to this size a plateau may run its course: GMRES can gain nothing until step n.
_SMALL = 200
# A run of FGMRES iterations that leaves this share of the residual has stood still.
_STANDSTILL = 0.98
# A solve is hopeless if it seems to need this many times the products that it has taken. That is
# judged after _LONG_SOLVE steps, or after _REFINEMENTS products with the factors of A itself.
HOPELESS, _LONG_SOLVE, _REFINEMENTS = 30, 1200, 4
# A singular system gets max(300, 6 sqrt(n)) products to come near its least residual.
_SINGULAR_PRODUCTS = 300, 6


def stood_still(before: float, after: float) -> bool:
    return after > _STANDSTILL * before


class Progress:
    def __init__(self, norm: float, products: int, size: int) -> None:
        self.first, self._size = norm, size
        self._norms, self._products = [norm], [products]
        self._watched_from = 0

    @property
    def steps(self) -> int:
        return len(self._norms) - 1

    @property
    def spent(self) -> int:
        """The products so far."""
        return self._products[-1] - self._products[0]

    def record(self, norm: float, products: int) -> None:
        self._norms.append(min(norm, self._norms[-1]))
        self._products.append(products)

    def correct(self, norm: float) -> None:
        """Go on from this norm, after a residual gap. Gains that were false once count no more."""
        self._norms[-1] = norm

    def to_go(self, tol: float) -> float:
        """Return the products to `tol`, at the rate of the latter half of the steps."""
        half, norm = self.steps // 2, self._norms[-1]
        work = self._products[-1] - self._products[half]
        return work_to_go(work, self._norms[half], norm, max(tol, 1e-16 * norm))

    def has_stagnated(self) -> bool:
        """It says so once for each plateau of the full length."""
        patience = max(self._size + 1 if self._size <= _SMALL else 0, _PATIENCE)
        since = self.steps - max(patience, len(self._norms) // 3)
        if since < self._watched_from or self._norms[-1] <= (1 - _NO_GAIN) * self._norms[since]:
            return False
        self._watched_from = self.steps
        return True

    def is_hopeless(self, to_go: float, exact: bool, singular: bool) -> bool:
        least, for_each_root = _SINGULAR_PRODUCTS
        if singular and self.spent >= max(least, for_each_root * math.sqrt(self._size)):
            return True
        had_its_time = self.spent >= _REFINEMENTS if exact else self.steps >= _LONG_SOLVE
        return had_its_time and to_go > HOPELESS * self.spent
