"""The block LU factorisation of [K C; R D], where C and R are a few dense columns and rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The Schur complement is singular if a singular value is below this share of its terms.
_NOISE = 1e-14


class Bordered:
    """It solves as SciPy's factors do. `inner` are those of K, and `dense` is a mask."""

    def __init__(self, A: Any, dense: NDArray, inner: Any) -> None:
        self._dense, self._inner, rows = dense, inner, A.tocsr()
        self.nnz = inner.nnz
        self._C, self._R = rows[~dense][:, dense], rows[dense][:, ~dense]
        self._Z = inner.solve(self._C.toarray())
        D = rows[dense][:, dense].toarray()
        S, sizes = D - self._R @ self._Z, np.abs(D) + abs(self._R) @ np.abs(self._Z)
        scales = 1 / np.sqrt(np.maximum(sizes.max(axis=0), sizes.max(axis=1)).clip(1e-300))
        U, s, Vh = np.linalg.svd(np.nan_to_num(scales[:, None] * S * scales, posinf=0, neginf=0))
        self.singular = bool(s[-1] < _NOISE)
        self._inverse = scales[:, None] * (U / np.maximum(s, _NOISE) @ Vh).conj().T * scales

    def solve(self, v: NDArray, trans: str = "N") -> NDArray:
        z, f, g = np.empty_like(v), v[~self._dense], v[self._dense]
        if trans == "T":
            y = self._inverse.T @ (g - self._Z.T @ f)
            x = self._inner.solve(f - self._R.T @ y, "T")
        else:
            x = self._inner.solve(f)
            x -= self._Z @ (y := self._inverse @ (g - self._R @ x))
        z[~self._dense], z[self._dense] = x, y
        return z
