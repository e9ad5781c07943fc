"""FGMRES for the right-hand sides of a panel, in step with each other.

Each has its own Krylov space and its own Hessenberg matrix. They share every pass over the matrix
and the preconditioner, and every reduction. An array of shape (rows, PANEL) has a column for each.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...machine.alike import times
from ...machine.reductions import Reducer
from ...native import PANEL, address
from ...native.storage import block, stride_of
from .hessenberg import Hessenberg

Map = Callable[[NDArray, NDArray], None]

# One pass of Gram-Schmidt keeps V orthogonal while the residual falls by this factor in a cycle.
_FALL = 1e-7
# With less than this share of its square left of w, Pythagoras has lost the norm of the rest.
_CANCELLED = 1e-10


class PanelFGMRES:
    def __init__(
        self, multiply: Map, precondition: Map, reducer: Reducer, like: NDArray, most: int
    ) -> None:
        """A cycle takes up to `most` steps, and so 2 most + 1 panels of the shape of `like`."""
        self._multiply, self._precondition, self._reducer = multiply, precondition, reducer
        self._rows, self._most = len(like), most
        self._V, self._Z = (block(count, like.size, like.dtype) for count in (most + 1, most))
        self._hessenbergs = [Hessenberg(most, like.dtype, True) for _ in range(PANEL)]
        self.weights: NDArray | None = None
        """If there are any, the residual is W (b - A x)."""

    def residual_norms(self, b: NDArray, x: NDArray | None) -> list[float]:
        """The next cycle begins from this residual. None stands for zero."""
        r = self._panel(self._V[0])
        if x is None:
            r[:] = b
        else:
            self._multiply(x, r)
            np.subtract(b, r, out=r)
        if self.weights is not None:
            r *= self.weights
        self._norms = np.sqrt(self._dots(1)[0].real)
        return self._norms.tolist()

    def cycle(self, x: NDArray, tols: dict[int, float]) -> dict[int, list[float]]:
        """Improve the columns of x that have a tolerance. Returns their residual norms by step."""
        V, Z, hessenbergs = self._V, self._Z, self._hessenbergs
        floors = {c: max(tol, _FALL * self._norms[c]) for c, tol in tols.items()}
        scales = np.zeros((1, PANEL), V.dtype)
        for c in floors:
            hessenbergs[c].truncate(0)
            hessenbergs[c].start(self._norms[c : c + 1])
            scales[0, c] = 1 / self._norms[c]
        self._combine(scales, V, V[0])  # v_1 = r / beta
        j = 0
        while floors and j < self._most and not self._reducer.stop:
            self._apply(*map(self._panel, (V[j], Z[j], V[j + 1])))  # z_j, and w = A z_j
            grown = self._orthogonalize(j, list(floors))  # column j of H, and v_(j+1)
            floors = {c: floors[c] for c in grown if hessenbergs[c].residual > floors[c]}
            j += 1
        y = np.zeros((j, PANEL), V.dtype)
        for c in tols:
            y[: hessenbergs[c].m, c] = hessenbergs[c].solve()
        self._combine(y, Z, V[0])
        x += self._panel(V[0])  # x = x_0 + Z y
        return {c: hessenbergs[c].residuals[1 : hessenbergs[c].m + 1].tolist() for c in tols}

    def _apply(self, v: NDArray, z: NDArray, w: NDArray) -> None:
        weights = self.weights
        self._precondition(v if weights is None else np.divide(v, weights, out=w), z)
        self._multiply(z, w)
        if weights is not None:
            w *= weights

    def _orthogonalize(self, j: int, columns: list[int]) -> list[int]:
        """Return those whose space has grown. The next vector of any other column is zero."""
        sums = self._dots(j + 2)
        h, squares = sums[:-1], sums[-1].real
        left = squares - times(h.conj(), h).real.sum(axis=0)
        coefficients, grown = np.zeros_like(sums), []
        for c in columns:
            if not 0 < squares[c] < np.inf:
                continue
            eta = np.sqrt(max(left[c], 0))
            column = self._hessenbergs[c].column(j)
            column[:-1], column[-1] = h[:, c], eta
            self._hessenbergs[c].rotate(j)
            if left[c] > _CANCELLED * squares[c]:
                coefficients[:-1, c], coefficients[-1, c] = -h[:, c] / eta, 1 / eta
                grown.append(c)
        self._combine(coefficients, self._V, self._V[j + 1])
        return grown

    def _dots(self, count: int) -> NDArray:
        """Return the products of the first so many panels of V with the last of them."""
        V, local = self._V, np.empty((count, PANEL), self._V.dtype)
        dots = native.kernel("panel_dots", V.dtype)
        dots(self._rows, count, address(V), stride_of(V), address(local))
        return self._reducer.sum(local)

    def _combine(self, coefficients: NDArray, panels: NDArray, out: NDArray) -> None:
        where = address(panels), stride_of(panels)
        combine = native.kernel("panel_combine", panels.dtype)
        combine(self._rows, len(coefficients), *where, address(coefficients), address(out))

    def _panel(self, flat: NDArray) -> NDArray:
        return flat.reshape(self._rows, PANEL)
