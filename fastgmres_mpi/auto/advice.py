"""Tells which hint a slow solve lacked. Every function is collective."""

import numpy as np
from numpy.typing import NDArray

from ..facts.near_null import has_large_near_null_space
from ..facts.record import Facts
from ..fields.roles import Role
from ..fields.unknowns import Unknowns
from ..machine.collectives import totals
from ..notes import Cause, Note
from ..petsc.algebra import diagonal_of, is_symmetric, times, uncoupled
from ..petsc.rows import local_rows

# Cycles from which a solve is slow: one field's, and a saddle point's.
SLOW, _VERY_SLOW = 60, 150
# The nonzeros in a row of the lowest-order edge elements in 3D. Face elements have at most 11, and
# a vector field on nodes has 45 or more.
_EDGE_ROW = 12, 33
# A row annuls a translation if it leaves this share of its diagonal entry.
_ANNULLED = 1e-4
# A solid's translations are annulled by this share of the rows of each component. The rest lie
# beside a support.
_FREE_ROWS = 0.5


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
        if not saddle and has_large_near_null_space(P):
            # A grad-div matrix or a shell has one too, and no hint of ours spans it.
            return [Note(Cause.WANTS_GRADIENT)] if _has_graph_of_edges(facts, ~fixed) else []
        has_modes = known.points or known.modes or P.getNearNullSpace()
        primal = known.splitting.roles == Role.PRIMAL if saddle else ~fixed
        if not has_modes and _is_solid(known, primal, fixed):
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


def _is_solid(known: Unknowns, field: NDArray, fixed: NDArray) -> bool:
    """Return whether the field is displacements alone. A beam or a shell has rotations too."""
    component, count = known.components_of(field, fixed)
    if count not in (2, 3):
        return False
    sizes = np.abs(diagonal_of(known.P))
    strained = np.zeros(len(field), bool)
    for k in range(count):
        strained |= np.abs(times(known.P, 1.0 * (field & (component == k)))) > _ANNULLED * sizes
    free, rows = (
        np.bincount(component[mask], minlength=count) for mask in (field & ~strained, field)
    )
    excess = totals(known.comm, *(free - _FREE_ROWS * rows))
    return min(excess) > 0
