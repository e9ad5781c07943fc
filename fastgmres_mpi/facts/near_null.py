"""Signs that a matrix all but annuls vectors which its preconditioner knows nothing of.

An error along such a vector leaves next to no residual. Every function is collective.
"""

import numpy as np
from petsc4py import PETSc

from ..machine.collectives import totals
from ..petsc.algebra import Owner
from ..petsc.rows import local_rows
from .record import Facts

# In a curl-curl matrix, a third to a half of the weight off the diagonal has the diagonal's sign.
# With quadratic elements for diffusion, that is a fifth.
_OF_LIKE_SIGN = 0.28
# A seventh to a third of its space are gradients, which it all but annuls. So many steps of GMRES
# leave this share of a random vector, and far less with a solid.
_STEPS, _UNSEEN = 30, 0.25
# Shares of the diagonal entry: below the first a coupling is rounding error, below the second it is
# a barrier, and below the third it is small.
_NOISE, _BARRIER, _SMALL = 1e-14, 1e-5, 1e-3
# By chance, a hundredth of the small couplings of a mesh are barriers. This share is no chance.
_OF_SMALL = 0.1


def has_large_near_null_space(facts: Facts) -> bool:
    """Return whether it has one like those of curl-curl and grad-div operators."""
    return facts.signs.like_share > _OF_LIKE_SIGN and _unseen_share(facts.P) > _UNSEEN


def has_barriers(P: PETSc.Mat) -> bool:
    """Return whether very weak couplings may cut off a region, whose mean value is then free."""
    barriers = small = 0
    with local_rows(P) as rows, np.errstate(all="ignore"):
        diagonal = np.abs(rows.own.diagonal())
        for A in (rows.own, rows.ghost):
            shares = np.abs(A.values) / np.repeat(diagonal, np.diff(A.starts))
            shares = shares[(shares > _NOISE) & (shares < _SMALL)]
            barriers += int(np.count_nonzero(shares < _BARRIER))
            small += len(shares)
    all_barriers, all_small = totals(P.comm.tompi4py(), barriers, small)
    return all_barriers > _OF_SMALL * all_small


def _unseen_share(P: PETSc.Mat) -> float:
    """Return how much of a random x a few Krylov steps fail to recover from P x."""
    with Owner() as own:
        ksp, (x, b) = own(PETSc.KSP().create(P.comm)), map(own, P.createVecs())
        ksp.setOperators(P)
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=0, atol=0, max_it=_STEPS)
        x.setArray(np.random.default_rng(P.comm.rank).standard_normal(x.getLocalSize()))
        P.mult(x, b)
        found = own(x.duplicate())
        ksp.solve(b, found)
        found.axpy(-1, x)
        return found.norm() / x.norm()
