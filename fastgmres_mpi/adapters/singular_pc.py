"""A left PC that solves a singular problem blows rounding errors up into a null vector."""

import math

import numpy as np
from numpy.typing import NDArray

from ..machine.reductions import Reducer
from ..native.dense import divide
from .system import PetscSystem

# A vector whose product is this far below that of b is a null vector to working precision.
_ANNULLED = 1e-12


def weights_for_singular_pc(
    system: PetscSystem, reducer: Reducer, b: NDArray, x: NDArray
) -> NDArray | None:
    """Collective. If the preconditioned norm is such noise, return weights for b - A x.

    They put it on the scale of that norm, so that it can stand in for it.
    """
    if not (system.expensive and system.on_left):
        return None

    def unit(v: NDArray) -> NDArray:
        divide(v, reducer.norm(v) or 1, out := np.empty_like(v))
        return out

    usual = reducer.norm(system.times(unit(b)))
    weight = reducer.norm(system.apply_left(unit(b)))
    system.residual(x, residual := np.empty_like(b))
    amplified = system.apply_left(unit(residual))
    if not (reducer.norm(amplified) > 0 and 0 < weight < math.inf):
        return None
    is_null = reducer.norm(system.times(unit(amplified))) < _ANNULLED * usual
    return np.full(system.length, weight) if is_null else None
