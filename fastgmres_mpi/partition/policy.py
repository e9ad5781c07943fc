"""Decides whether a system is worth reordering."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from .. import native
from ..facts.record import Facts
from ..fields.hints import Hints
from ..fields.nodes import Nodes
from ..fields.roles import Role
from ..machine import memory
from ..machine.collectives import anywhere, totals
from ..machine.comms import private
from ..machine.node import ranks_on_node
from ..notes import Cause, Note
from ..petsc.events import events
from ..petsc.rows import indexable, local_rows
from ..sparse.halo import Routes
from ..sparse.rows import Rows
from .parts import partition
from .reordering import Reordering

# A smaller system is solved in about the time that reordering would take: in all, and on a rank.
_LEAST_ROWS = 50_000, 1000
# The numbering is poor if it cuts this share of the entries that a random one would. A new one must
# cut at most this share of what the old one does; a graph that is no mesh may have none such.
_POOR, _BETTER = 0.6, 0.5
# The peak, in bytes for each entry. The solve has to fit as well.
_BYTES = 120


def reordered(
    A: PETSc.Mat,
    hints: Hints | None = None,
    for_nodes: bool = False,
    is_needless: Callable[[Facts], bool] = lambda facts: False,
) -> tuple[Reordering, Note] | None:
    """Collective. Return a copy that is partitioned anew, if the numbering is poor.

    It is for multigrid, so a matrix with zeros on its diagonal stays as it is, unless it is
    `for_nodes`. The caller may find that a new partition `is_needless`.
    """
    comm, size = A.getComm().tompi4py(), A.getSize()[0]
    if A.getType() != "mpiaij" or size < max(_LEAST_ROWS[0], _LEAST_ROWS[1] * comm.size):
        return None
    if comm.size == 1 or not can_reorder(A):
        return None
    with local_rows(A) as rows:
        own, between = totals(comm, len(rows.own.values) - len(rows.own), len(rows.ghost.values))
        cut, poor = between / max(own + between, 1), _POOR * (1 - 1 / comm.size)
        needed = _BYTES * (len(rows.own.values) + len(rows.ghost.values))
        if cut < poor or anywhere(comm, needed > memory.available_bytes(ranks_on_node(comm))):
            return None
        facts = Facts(A, hints)
        if facts.zeros and not for_nodes:
            return None
        halo = Routes(private(comm), rows.ghosts, rows.ranges)
        # Fields that lie one after another may need only their nodes brought together.
        parts, new_cut = None, _cut_between_homes(rows, halo, facts.nodes, cut)
        needs_partition = new_cut > _BETTER * cut
        if needs_partition and not for_nodes and (is_needless(facts) or _has_square_blocks(facts)):
            return None
        with events()["Reorder"]:
            if needs_partition:
                parts, new_cut = partition(rows, halo)
            if new_cut > _BETTER * cut:
                return None
            order = Reordering(A, rows, halo, facts.nodes, parts)
            return order, Note(Cause.REORDERED, (cut, new_cut))


def can_reorder(A: PETSc.Mat) -> bool:
    """Collective."""
    if A.getType() not in ("seqaij", "mpiaij") or not A.getSize()[0]:
        return False
    square = A.getOwnershipRange() == A.getOwnershipRangeColumn()
    return not anywhere(A.getComm().tompi4py(), not (native.compiled and square and indexable(A)))


def reordering(A: PETSc.Mat, nodes: Nodes) -> Reordering:
    """Collective. Reorder an AIJ matrix, whether or not that seems to pay."""
    with events()["Reorder"], local_rows(A) as rows:
        halo = Routes(private(A.getComm().tompi4py()), rows.ghosts, rows.ranges)
        return Reordering(A, rows, halo, nodes, partition(rows, halo)[0])


def by_node(A: PETSc.Mat, nodes: Nodes) -> Reordering | None:
    """Collective. Bring the rows of each node together, unless they are so already."""
    if nodes.homes is None:
        return None
    with events()["Reorder"], local_rows(A) as rows:
        halo = Routes(private(A.getComm().tompi4py()), rows.ghosts, rows.ranges)
        return Reordering(A, rows, halo, nodes)


def _cut_between_homes(rows: Rows, halo: Routes, nodes: Nodes, cut: float) -> float:
    """Return the share of the entries that `by_node` leaves between ranks. `cut` is today's."""
    if nodes.homes is None:
        return cut
    sample, which, columns, _ = rows.sample()
    homes = np.append(nodes.homes, halo.ghost_values(nodes.homes))
    between = np.count_nonzero(homes[columns] != homes[sample][which])
    all_between, entries = totals(halo.comm, between, len(columns) - len(sample))
    return all_between / max(entries, 1)


def _has_square_blocks(facts: Facts) -> bool:
    """Two such fields are matched by their order, and their preconditioner deals them out."""
    known = facts.unknowns
    clear = known.may_be_coupled and known.splitting.clear
    return clear and known.counts[Role.PRIMAL] == known.counts[Role.DUAL]
