"""Measures how well a preconditioner serves its matrix, in a few steps."""

import math

from petsc4py import PETSc

from ..machine.alike import power
from ..native.storage import noise_of
from ..petsc import vectors
from ..petsc.algebra import Owner
from .base import Preconditioner, Usage

_STEPS = 4
# Below this share of the first residual, only rounding error is left to reduce.
_SOLVED = 1e-6


def convergence_factor(M: Preconditioner, A: PETSc.Mat) -> float:
    """Collective. Return the mean factor of the residual in the steps of GCR after the first.

    The first one removes what any smoother would.
    """
    usage = M.usage
    M.set_usage(Usage(flexible=True))
    with Owner() as own:
        z, r = map(own, A.createVecs())
        vectors.write(noise_of(z.getLocalSize()), z)
        A.mult(z, r)
        size = r.norm()
        basis: list[PETSc.Vec] = []
        norms = []
        for _ in range(_STEPS):
            w = own(r.duplicate())
            M.apply(r, z)
            A.mult(z, w)
            for q in basis:
                w.axpy(-w.dot(q), q)
            w.normalize()
            r.axpy(-r.dot(w), w)
            basis.append(w)
            norms.append(r.norm())
    M.set_usage(usage)
    if not math.isfinite(norms[-1]):
        return math.inf
    return power(norms[-1] / norms[0], 1 / (_STEPS - 1)) if norms[-1] > _SOLVED * size else 0.0
