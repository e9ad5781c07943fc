"""Polynomial bases that need no inner products, and how they are fitted to a spectrum."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

POWERS = "powers"
# The relative error assumed of a Ritz value.
_BLUR = 1e-3


@dataclass(frozen=True)
class Recurrence:
    """p_(k+1)(z) = (z / radius - shifts[k]) p_k(z) - couplings[k] p_(k-1)(z)"""

    name: str
    radius: float
    shifts: NDArray
    couplings: NDArray


def powers(length: int) -> Recurrence:
    return Recurrence(POWERS, 1.0, np.zeros(length), np.zeros(length))


def ritz_values(SB: NDArray, SAB: NDArray) -> NDArray:
    """Sketched Ritz values, from the sketches of B and A B as rows."""
    try:
        Q, R = np.linalg.qr(SB.T)
        values = np.linalg.eigvals(np.linalg.solve(R.T, SAB @ Q.conj()))
    except np.linalg.LinAlgError:
        return np.empty(0, complex)
    return values.astype(complex)


def chebyshev(points: NDArray, length: int, real: bool) -> Recurrence:
    """For the ellipse of least capacity around the points. Its basis degrades the slowest."""
    unit = np.abs(points).max()
    z = points / unit
    turn = 1.0 if real else np.exp(0.5j * np.angle(((z - z.mean()) ** 2).sum()))
    z = z / turn
    middle = complex(z.real.min() + z.real.max(), z.imag.min() + z.imag.max()) / 2
    centres = middle + np.ptp(z.real) * np.linspace(-0.12, 0.12, 9)
    aspects = np.tan(np.pi / 2 * np.sin(np.linspace(0.02, np.pi / 2 - 0.02, 48)) ** 2)
    offsets = z - centres[:, None, None]
    widths = np.hypot(offsets.real, offsets.imag / aspects[:, None]).max(axis=2)
    i, j = np.unravel_index(np.argmin(widths * (1 + aspects)), widths.shape)
    a, b = widths[i, j], widths[i, j] * aspects[j]
    radius = max((a + b) / 2, 1e-3)
    shift, coupling = centres[i] * turn / radius, (a * a - b * b) * turn**2 / (4 * radius**2)
    couplings = np.full(length, coupling.real if real else coupling)
    couplings[0] = 0
    shifts = np.full(length, shift.real if real else shift)
    return Recurrence("chebyshev", unit * radius, shifts, couplings)


def newton(points: NDArray, length: int, real: bool) -> Recurrence:
    """Shifts in Leja order. A point may come again, since rounding revives what it removed."""
    unit = np.abs(points).max()
    z = points[points.imag >= 0] / unit if real else points / unit
    distances = np.log(np.abs(z - z[:, None]) + _BLUR)
    if real:
        distances += np.where(z.imag[:, None] > 0, np.log(np.abs(z - z.conj()[:, None]) + _BLUR), 0)
    score, candidates = np.abs(z) * 1e-9, z.tolist()
    shifts: list[complex] = []
    couplings: list[float] = []
    while len(shifts) < length:
        i = score.argmax()
        score += distances[i]
        point = candidates[i]
        if real and point.imag > 0:
            shifts += [point.real, point.real]
            couplings += [0.0, -(point.imag**2)]
        else:
            shifts.append(point.real if real else point)
            couplings.append(0.0)
    radius = max(float(np.exp(score.max() / len(shifts))), 1e-3)
    return Recurrence(
        "newton", unit * radius, np.array(shifts) / radius, np.array(couplings) / radius**2
    )
