"""Arithmetic that gives the same bits on every processor, for what each rank works out alone.

libm's logarithms and powers, and NumPy's complex products and moduli, round differently with FMA.
One different branch is a hang. These use only operations that IEEE 754 defines to the last bit.
"""

import math

import numpy as np
from numpy.typing import NDArray

_LN2, _ROOT_OF_HALF = 0.6931471805599453, math.sqrt(0.5)


def log(x: float) -> float:
    """To about eleven digits."""
    if not 0 < x < math.inf:
        return math.log(x)
    m, e = math.frexp(x)
    if m < _ROOT_OF_HALF:
        m, e = 2 * m, e - 1
    s = (m - 1) / (m + 1)
    q = s * s
    return e * _LN2 + s * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9 + q * 2 / 11)))))


def power(x: float, p: float) -> float:
    """For x >= 0 and p > 0, to about nine digits. It overflows to infinity."""
    return exp(p * log(x)) if 0 < x < math.inf else x


def exp(x: float) -> float:
    """For a finite x, to about nine digits. It overflows to infinity."""
    twos, value = round(x / _LN2), 1.0
    rest = x - twos * _LN2
    for k in (8, 7, 6, 5, 4, 3, 2, 1):
        value = 1 + value * rest / k
    return math.ldexp(value, twos) if twos < 1024 else math.inf


def times(a: NDArray, b: NDArray) -> NDArray:
    """a * b. A product with a real number has only one rounding in each part."""
    return a * b.real + 1j * a * b.imag if b.dtype.kind == "c" else a * b


def largest(x: NDArray) -> float:
    """Of the real and imaginary parts."""
    return float(np.abs(x.view(x.real.dtype)).max(initial=0))
