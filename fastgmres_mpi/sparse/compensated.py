"""b - A x with the accuracy of twice the working precision, from operations on doubles alone.

Each product is split into its rounded value and its error (Dekker 1971). The rounded values are
split again, at a power of two for each row, so that their leading parts add up exactly (Rump, Ogita
and Oishi 2008).
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from .rows import CSR

# So many rows are taken at a time, so that the temporary arrays stay small.
_ROWS = 2048
# This mask keeps the sign, the exponent and the leading 26 bits of a double.
_LEADING_BITS = np.uint64(2**64 - 2**27)


def residual(b: NDArray, parts: Sequence[tuple[CSR, NDArray]], sizes: NDArray) -> NDArray:
    """Return b less the product of each part with its vector. `sizes` is |A| |x| + |b|."""
    if not np.iscomplexobj(b):
        return _real_residual(b, parts, sizes)
    of_real, of_imaginary = [], []
    for A, x in parts:
        real = CSR(A.starts, A.columns, A.values.real)
        imaginary = CSR(A.starts, A.columns, A.values.imag)
        of_real += [(real, x.real), (imaginary, -x.imag)]
        of_imaginary += [(real, x.imag), (imaginary, x.real)]
    return _real_residual(b.real, of_real, sizes) + 1j * _real_residual(b.imag, of_imaginary, sizes)


def _real_residual(b: NDArray, parts: Sequence[tuple[CSR, NDArray]], sizes: NDArray) -> NDArray:
    # In a row, any sum of multiples of this number's last bit is exact.
    anchors = np.ldexp(4.0, np.frexp(sizes)[1])
    exact = (b + anchors) - anchors
    rest = b - exact
    for A, x in parts:
        for rows, which, entries in _strips(A):
            products, errors = _products(A.values[entries], x[A.columns[entries]])
            anchor = anchors[rows][which]
            leading = (products + anchor) - anchor
            count = rows.stop - rows.start
            exact[rows] -= np.bincount(which, leading, count)
            rest[rows] -= np.bincount(which, (products - leading) + errors, count)
    return exact + rest


def _strips(A: CSR) -> Iterator[tuple[slice, NDArray, slice]]:
    """Yield some rows, each entry's place among those, and where the entries are stored."""
    for first in range(0, len(A), _ROWS):
        starts = A.starts[first : first + _ROWS + 1]
        count = len(starts) - 1
        which = np.repeat(np.arange(count), np.diff(starts))
        yield slice(first, first + count), which, slice(starts[0], starts[-1])


def _products(a: NDArray, x: NDArray) -> tuple[NDArray, NDArray]:
    """Return the rounded products, and what the rounding took from them."""
    a_high, a_low = _halves(a)
    x_high, x_low = _halves(x)
    products = a * x
    errors = (a_high * x_high - products) + a_high * x_low + a_low * x_high + a_low * x_low
    return products, errors


def _halves(values: NDArray) -> tuple[NDArray, NDArray]:
    high = (np.ascontiguousarray(values).view(np.uint64) & _LEADING_BITS).view(np.float64)
    return high, values - high
