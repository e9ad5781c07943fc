"""A solid's rigid body modes, from its stiffness matrix K alone. Every function is collective."""

import numpy as np
from numpy.typing import NDArray

from ...facts.record import Facts
from ...facts.solid import annuls_modes, displacements
from ...fields.modes import Modes, rigid_body_modes
from ...fields.points import of_vector_field
from ...fields.vector_field import VectorField
from ...machine.comms import private
from ...partition.policy import by_node
from ...petsc.algebra import Owner
from ...petsc.rows import in_aij, local_rows
from ...sparse.halo import Routes
from ...sparse.rows import CSR, Rows
from ..base import Unfit
from ..memory import need_for

# For each nonzero and each row: of the search, and then of a multigrid with rigid body modes.
_PEAK_BYTES = 55, 500


def seek_rigid_body_modes(facts: Facts, only_slender: bool = False) -> None:
    """Give them to the facts of a solid that has no near-null space. It is done once."""
    if facts.has_sought_modes or facts.modes or facts.P.getNearNullSpace():
        return
    field = displacements(facts, only_slender)
    try:
        facts.adopt(field and (_from_petsc(facts) or _from_matrix(facts, field)))
    except Unfit:  # there is no room, or the traces of its blocks are no diffusion matrix
        facts.adopt(None)


def _from_petsc(facts: Facts) -> Modes | None:
    points = facts.unknowns.offered_points()
    modes = points and of_vector_field(points, facts.unknowns)
    return modes if modes and annuls_modes(facts, modes) else None


def _from_matrix(facts: Facts, field: VectorField) -> Modes | None:
    need_for(facts.P, *_PEAK_BYTES)
    x = points_of_rows(facts, field)
    return None if x is None else rigid_body_modes(x, field.components, field.nodes, facts.comm)


def points_of_rows(facts: Facts, field: VectorField) -> NDArray | None:
    """Return the point of each row's node, up to a shift and a factor."""
    from .dilatation import Dilatation  # SciPy is slow to load

    with in_aij(facts.P) as A, Owner() as own:
        order = by_node(A, facts.nodes)
        nodes, whole = field.nodes, field.whole
        if order:
            A, nodes, whole = own(order.A), order.forward(nodes), order.forward(whole)
        with local_rows(A) as rows:
            halo = Routes(private(facts.comm), rows.ghosts, rows.ranges)
            kept = whole & ~np.isin(nodes, nodes[~rows.coupled()])
            points = Dilatation(rows, halo, kept, field.size).softest_mode()
            if points is None:
                return None
            x = _extended(rows, halo, kept, np.repeat(points, field.size, axis=0))
    return order.back(x) if order else x


def _extended(rows: Rows, halo: Routes, kept: NDArray, points: NDArray) -> NDArray:
    """A row at a support gets the mean of its neighbours' points."""
    x = np.zeros((len(kept), points.shape[1] + 1))
    x[kept] = np.pad(points, ((0, 0), (0, 1)), constant_values=1)
    parts = (A.of_rows(np.flatnonzero(~kept)) for A in (rows.own, rows.ghost))
    sums = halo.product((CSR(A.starts, A.columns, np.abs(A.values)) for A in parts), x)
    x[~kept] = sums / np.where(sums[:, -1:] > 0, sums[:, -1:], 1)
    return x[:, :-1]
