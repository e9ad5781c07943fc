"""Whether a small ||b - A x|| speaks for all rows. With a penalty on some, it speaks for those."""

import math

import numpy as np
from numpy.typing import NDArray

from ..petsc.residuals import Residuals

# With each row scaled to unit size, the relative residual may be this many times the tolerance.
_SLACK = 10
# Nor is it asked to be below this, which rounding may forbid.
_LEAST_RTOL = 1e-11
_HEAVIEST = 1e280
# A shell is probed only if a share of b's entries is this far below the usual, as those of unseen
# rows are.
_SHARE, _TINY = 0.01, 1e-3


def weights(A: Residuals, b: NDArray, b_norm: float, x: NDArray, tol: float) -> NDArray | None:
    """Collective. None if x solves the small rows too, else W >= 1: ||W r|| <= tol ensures both."""
    entries = np.abs(b)
    if not A.stored:
        tiny = int(np.count_nonzero(entries < _TINY * b_norm / math.sqrt(A.n)))
        if A.reducer.totals(tiny)[0] <= _SHARE * A.n:
            return None
    sizes = A.row_sizes()
    scaled = A.norm(entries / b_norm / sizes)
    if not 0 < scaled < math.inf:
        return None
    W = min(tol / b_norm / _LEAST_RTOL, 1) / scaled / sizes
    if A.reducer.everywhere(W.max(initial=0) <= _SLACK):
        return None
    np.clip(W, 1, _HEAVIEST, out=W)
    return W if A.norm(W * A.of(b, x)) > _SLACK * tol else None


def rounding(A: Residuals, x: NDArray) -> float:
    """Collective. About the most error in a computed b - A x. Zero if A's entries can't be read."""
    if not A.readable:
        return 0.0
    sizes = A.row_sizes()
    local = float(np.abs(x).max(initial=0)), float(sizes.max(initial=0, where=sizes < math.inf))
    x_size, row_size = A.reducer.maxima(*local)
    return float(np.finfo(x.dtype).eps) * math.sqrt(A.n) * x_size * row_size
