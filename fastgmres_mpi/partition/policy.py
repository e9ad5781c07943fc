"""Decides whether a system is worth reordering."""

from petsc4py import PETSc

from .. import native
from ..fields.roles import Role
from ..fields.unknowns import Unknowns
from ..machine import memory
from ..machine.collectives import anywhere, totals
from ..machine.comms import private
from ..machine.node import ranks_on_node
from ..notes import Cause, Note
from ..petsc.events import events
from ..petsc.rows import indexable, local_rows
from ..precond.multilevel.blocks import block_size
from ..sparse.halo import Routes
from .parts import partition
from .reordering import Reordering

# A smaller system is solved in about the time that reordering would take: in all, and on a rank.
_LEAST_ROWS = 50_000, 1000
# The numbering is poor if it cuts this share of the entries that a random one would. A new one must
# cut at most this share of what the old one does; a graph that is no mesh may have none such.
_POOR, _BETTER = 0.6, 0.5
# The peak, in bytes for each entry. The solve has to fit as well.
_BYTES = 120


def reordered(A: PETSc.Mat) -> tuple[Reordering, Note] | None:
    """Collective. It is for multigrid, so a matrix with zeros on its diagonal stays as it is."""
    comm, size = A.getComm().tompi4py(), A.getSize()[0]
    if A.getType() != "mpiaij" or size < max(_LEAST_ROWS[0], _LEAST_ROWS[1] * comm.size):
        return None
    square = A.getOwnershipRange() == A.getOwnershipRangeColumn()
    if comm.size == 1 or anywhere(comm, not (native.compiled and square and indexable(A))):
        return None
    with local_rows(A) as rows:
        own, between = totals(comm, len(rows.own.values) - len(rows.own), len(rows.ghost.values))
        cut = between / max(own + between, 1)
        if cut < _POOR * (1 - 1 / comm.size):
            return None
        needed = _BYTES * (len(rows.own.values) + len(rows.ghost.values))
        full = needed > memory.available_bytes(ranks_on_node(comm))
        if anywhere(comm, full or not rows.own.diagonal().all()):
            return None
        if _has_square_blocks(Unknowns(A)):
            return None
        with events()["Reorder"]:
            halo = Routes(private(comm), rows.ghosts, rows.ranges)
            parts, new_cut = partition(rows, halo)
            if new_cut > _BETTER * cut:
                return None
            block = A.getBlockSize() if A.getBlockSize() > 1 else block_size(rows, comm)
            return Reordering(A, rows, halo, parts, block), Note(Cause.REORDERED, (cut, new_cut))


def _has_square_blocks(known: Unknowns) -> bool:
    """Two such fields are matched by their order, and their preconditioner deals them out."""
    clear = known.may_be_coupled and known.splitting.clear
    return clear and known.counts[Role.PRIMAL] == known.counts[Role.DUAL]
