"""Smoothed aggregation (Vaněk, Mandel and Brezina 1996): its prolongator, and where that pays."""

from typing import Any

from ... import native
from ...machine.collectives import totals
from ...native import address
from ...native.storage import noise
from ...sparse.halo import Halo
from ...sparse.rows import CSR
from .equations import Equations
from .galerkin import Groups, multiply
from .prolongator import Prolongator, SparseProlongator
from .tentative import Tentative

# The weight of the Jacobi step. The usual 4/3 is too little, as 1-norms overestimate the spectrum.
_OMEGA = 1.6
# A row keeps so many entries, so that the coarse matrices stay sparse.
_MOST_ENTRIES, _LEAST_SHARE = 4, 0.1
# Aggregates are poor from this constant of approximation on. It is about 1 for isotropic diffusion,
# and 1.75 or more for a strong anisotropy.
_POOR = 1.5
# That is measured on this share of a rank's rows, or on at least so many.
_WINDOW = 1 / 16, 8192
# With more entries in a row than this, smoothing the finest level costs more than it saves.
_WIDE = 10


def smoothed(T: Tentative, fine: Equations, halo: Halo) -> Prolongator:
    """Collective. Return (I - omega D^-1 A) T.

    It is truncated only for constants, which scaling a row is enough to keep in its range.
    """
    near, (far, far_columns), A = T.matrix, T.far, fine.rows
    numbering, at = T.numbering.extended(far_columns)
    far = CSR(far.starts, at[far.columns], far.values)
    P = multiply(A.own, near, numbering.size(), A.ghost, far)
    limits = _MOST_ENTRIES if fine.modes is None else 0, _LEAST_SHARE
    step = native.routine("jacobi_step", P.single)
    step(P.reference(), near.reference(), fine.reference, _OMEGA, *limits)
    P = P.trimmed()
    P = CSR(P.starts, P.columns, P.values.copy())  # which lets go of the room for A T
    prolongator = SparseProlongator(P, numbering.indices(), T.owned, halo, T.block)
    prolongator.modes = T.modes
    return prolongator


def approximates_poorly(fine: Equations, aggregates: Groups, comm: Any) -> bool:
    """Collective. Whether a constant on each aggregate is far from a smoothed random error.

    That distance over the error's energy is the constant of the weak approximation property.
    """
    if fine.block > 1 or fine.modes is not None:
        return False
    A, n, constant = fine.rows.own, len(fine), 0.0
    if n and len(A.values) <= _WIDE * n:
        length = min(max(int(_WINDOW[0] * n), _WINDOW[1]), n)
        groups, random = (address(aggregates.of), aggregates.count), noise()
        window = (n - length) // 2, length, address(random), len(random)
        measure = native.routine("approximation_constant", A.single)
        constant = min(native.counted(measure(fine.reference, *groups, *window)), 2 * _POOR)
    weighted, size = totals(comm, n * constant, n)
    return weighted > _POOR * size
