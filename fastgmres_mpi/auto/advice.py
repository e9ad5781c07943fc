"""Tells which hint a slow solve lacked."""

import numpy as np
from petsc4py import PETSc

from ..fields.roles import Role
from ..fields.unknowns import Unknowns
from ..machine.collectives import totals
from ..notes import Cause, Note
from ..petsc.algebra import Owner, is_symmetric, uncoupled
from ..petsc.rows import local_rows, nonzeros

# Cycles from which a solve is slow: one field's, and a saddle point's.
SLOW, _VERY_SLOW = 60, 150
# In a curl-curl matrix, a third to a half of the weight off the diagonal has the diagonal's sign.
# With quadratic elements for diffusion, that is a fifth.
_ALIKE = 0.28
# The most entries in a row of the lowest-order edge elements.
_EDGE_ROW = 33
# A seventh to a third of its space are gradients, which it all but annuls. So many steps of GMRES
# leave this share of a random vector, and far less with a solid.
_STEPS, _UNSEEN = 30, 0.25


def advice(known: Unknowns, cycles: float) -> list[Note]:
    """Collective. `cycles` are those that the last solve took, or would have taken."""
    if cycles < SLOW or not (known.searchable and known.is_current):
        return []
    P, hints = known.P, known.hints
    if hints.gradient is not None:
        return [] if known.points else [Note(Cause.WANTS_VERTICES)]
    saddle, fixed = known.is_split and known.counts[Role.DUAL] > 0, uncoupled(P)
    if is_symmetric(P):
        primal = known.splitting.roles == Role.PRIMAL if saddle else ~fixed
        solid = known.components_of(primal, fixed)[1] in (2, 3)
        # On a regular grid, the edges along each axis look like a component, but have short rows.
        in_rows = totals(known.comm, nonzeros(P))[0] / P.getSize()[0]
        if not (saddle or (solid and in_rows > _EDGE_ROW)) and _is_curl_curl(P):
            return [Note(Cause.WANTS_GRADIENT)]
        if solid and not (known.points or known.modes or P.getNearNullSpace()):
            return [Note(Cause.WANTS_COORDINATES)]
    guessed = saddle and known.declared.number == 1
    return [Note(Cause.WANTS_FIELDS)] if guessed and cycles >= _VERY_SLOW else []


def _is_curl_curl(P: PETSc.Mat) -> bool:
    with local_rows(P) as rows:
        sample, which, columns, values = rows.sample()
        diagonal = rows.own.diagonal()[sample][which]
    off = (columns != sample[which]) & (diagonal != 0)
    shares = (values[off] / diagonal[off]).real
    alike, whole = totals(P.comm.tompi4py(), shares[shares > 0].sum(), np.abs(shares).sum())
    return alike > _ALIKE * whole and _unseen_share(P) > _UNSEEN


def _unseen_share(P: PETSc.Mat) -> float:
    """Return how much of a random x a few Krylov steps fail to recover from P x."""
    with Owner() as own:
        ksp, (x, b) = own(PETSc.KSP().create(P.comm)), map(own, P.createVecs())
        ksp.setOperators(P)
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=0, atol=0, max_it=_STEPS)
        x.setArray(np.random.default_rng(P.comm.rank).standard_normal(x.getLocalSize()))
        P.mult(x, b)
        ksp.solve(b, found := own(x.duplicate()))
        found.axpy(-1, x)
        return found.norm() / x.norm()
