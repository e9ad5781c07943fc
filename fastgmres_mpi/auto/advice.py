"""Tells which hint a slow solve lacked. Every function is collective."""

import numpy as np
from numpy.typing import NDArray

from ..facts.near_null import has_large_near_null_space
from ..facts.record import Facts
from ..facts.solid import annuls_translations
from ..fields.roles import Role
from ..machine.collectives import totals
from ..notes import Cause, Note
from ..petsc.algebra import is_symmetric, uncoupled
from ..petsc.rows import local_rows

# Cycles from which a solve is slow: one field's, and a saddle point's.
SLOW, _VERY_SLOW = 60, 150
# The nonzeros in a row of the lowest-order edge elements in 3D. Face elements have at most 11, and
# a vector field on nodes has 45 or more.
_EDGE_ROW = 12, 33


def advice(facts: Facts, cycles: float) -> list[Note]:
    """`cycles` are those that the last solve took, or would have taken."""
    known = facts.unknowns
    if cycles < SLOW or not (known.searchable and known.is_current):
        return []
    P, hints = known.P, known.hints
    if hints.gradient is not None:
        return [] if known.points else [Note(Cause.WANTS_VERTICES)]
    saddle, fixed = known.is_split and known.counts[Role.DUAL] > 0, uncoupled(P)
    if is_symmetric(P):
        if not saddle and has_large_near_null_space(facts):
            # A grad-div matrix or a shell has one too, and no hint of ours spans it.
            return [Note(Cause.WANTS_GRADIENT)] if _has_graph_of_edges(facts, ~fixed) else []
        has_modes = known.points or known.modes or facts.modes or P.getNearNullSpace()
        primal = known.splitting.roles == Role.PRIMAL if saddle else ~fixed
        if not has_modes and _is_solid(facts, primal, fixed):
            return [Note(Cause.WANTS_COORDINATES)]
    guessed = saddle and known.declared.number == 1
    return [Note(Cause.WANTS_FIELDS)] if guessed and cycles >= _VERY_SLOW else []


def _has_graph_of_edges(facts: Facts, coupled: NDArray) -> bool:
    """Return whether most rows are like those of edge elements in three dimensions."""
    with local_rows(facts.P) as rows:
        sample, which, _, values = rows.sample(np.flatnonzero(coupled))
    lengths = np.bincount(which, values != 0, len(sample))
    fitting = np.count_nonzero((lengths >= _EDGE_ROW[0]) & (lengths <= _EDGE_ROW[1]))
    all_fitting, count = totals(facts.comm, fitting, len(sample))
    return 2 * all_fitting > count and not facts.is_plane


def _is_solid(facts: Facts, field: NDArray, fixed: NDArray) -> bool:
    component, count = facts.unknowns.components_of(field, fixed)
    return count in (2, 3) and annuls_translations(facts, field, component, count)
