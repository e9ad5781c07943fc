"""Passes over a block of vectors, as `storage.block` lays them out."""

import numpy as np
from numpy.typing import NDArray

from .. import native
from . import address
from .storage import stride_of


def dots(V: NDArray, count: int) -> NDArray:
    """Local V^H x for each x of the last `count` vectors of V, which is one or two."""
    if not native.compiled:
        return (V[-count:].conj() @ V.T).conj()
    out = np.zeros((count, len(V)), V.dtype)
    native.kernel("dots", V.dtype)(
        V.shape[1], len(V), address(V), stride_of(V), count, address(out)
    )
    return out


def combine(weights: NDArray, V: NDArray, out: NDArray) -> None:
    """out = weights @ V. `out` is one vector, or two rows of V's own block."""
    weights = np.ascontiguousarray(weights, V.dtype)
    if not native.compiled:
        out[...] = weights @ V
        return
    count = 1 if out.ndim == 1 else len(out)
    native.kernel("combine", V.dtype)(
        V.shape[1], len(V), address(V), stride_of(V), count, address(weights), address(out)
    )


def divide(x: NDArray, by: float, out: NDArray) -> None:
    """NumPy's complex division overflows for a tiny divisor, so the parts are divided."""
    if x.dtype.kind == "c":
        x, out = x.view(x.real.dtype), out.view(x.real.dtype)
    np.divide(x, by, out)


def recombine(weights: NDArray, V: NDArray) -> None:
    """V[:len(weights)] = weights @ V, with no second copy of V."""
    weights = weights.astype(V.dtype)
    width = max(2**16 // len(V), 64)
    for at in range(0, V.shape[1], width):
        V[: len(weights), at : at + width] = weights @ V[:, at : at + width]
