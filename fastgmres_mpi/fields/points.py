"""Matches the rows of `coordinates` with those of the matrix. Every function is collective."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..machine.collectives import anywhere, before_and_total, totals
from ..notes import Cause, Note
from ..petsc.algebra import is_symmetric
from .hints import Points, integers_for_rows
from .modes import Modes, rigid_body_modes
from .roles import Role
from .unknowns import Unknowns

_WITH_ROTATIONS = {2: 3, 3: 6}
"""The unknowns at a node of a beam or a shell, by the dimension."""


def apply_coordinates(known: Unknowns) -> None:
    """Give it the rigid body modes of that hint, or a note. Raises InputError for a wrong shape."""
    if not known.points or known.gradient is not None:
        return
    found = _modes(known.points, known)
    if isinstance(found, Note):
        known.notes.append(found)
    else:
        known.modes = found


def _modes(points: Points, known: Unknowns) -> Modes | Note:
    if known.hints.components is not None:
        return _of_each_row(points, known)
    n, comm = known.P.getSize()[0], known.comm
    size = _WITH_ROTATIONS[points.dimension]
    if n == size * points.count > 0 and _may_have_rotations(known):
        rows = np.arange(*known.P.getOwnershipRange())
        return rigid_body_modes(points.at(rows // size), rows % size, rows // size, comm)
    for field in _possible_vector_fields(known, points.dimension):
        size = int(totals(comm, np.count_nonzero(field))[0])
        for d in (points.dimension, 2)[: 1 + points.flat]:
            if size == d * points.count > 0:
                component = known.components_of(field, np.zeros_like(field))[0]
                return _of_a_field(field, component, points, d, comm)
    return of_vector_field(points, known) or _why_unused(points, known)


def of_vector_field(points: Points, known: Unknowns) -> Modes | None:
    """For a matrix of displacements alone, some of whose nodes may lack a component."""
    field = known.vector_field
    if not field or field.total != points.count or field.size > points.dimension:
        return None
    x = points.at(field.nodes)[:, : field.size]
    return rigid_body_modes(x, field.components, field.nodes, known.comm)


def _of_each_row(points: Points, known: Unknowns) -> Modes:
    """The kth row of each component at one point is of the kth node there."""
    P, comm, most = known.P, known.comm, _WITH_ROTATIONS[points.dimension]
    components = integers_for_rows(known.hints.components, "components", P)
    if anywhere(comm, (components >= most).any()) or not anywhere(comm, (components >= 0).any()):
        raise InputError(
            f"components must count from 0 to at most {most - 1} in {points.dimension} dimensions, "
            "and be negative only in the rows of other fields"
        )
    if points.count != P.getSize()[0]:
        raise InputError(
            f"with components, coordinates must have a row for each of the {P.getSize()[0]} rows "
            f"of A, but it has {points.count}"
        )
    components = np.maximum(components, -1).astype(np.int64)
    rows = np.arange(*P.getOwnershipRange())
    x = points.at(rows)
    _, first_at_point = _groups(*x.T)
    turns, _ = _groups(components, first_at_point)
    _, first_of_node = _groups(turns, first_at_point)
    return rigid_body_modes(x, components, rows[first_of_node], comm)


def _groups(*keys: NDArray) -> tuple[NDArray, NDArray]:
    """Return how many earlier rows have the same keys as each row, and the first of them."""
    order = np.lexsort(keys)
    places = np.arange(len(order))
    begins = np.any([np.diff(key[order], prepend=np.inf) != 0 for key in keys], axis=0)
    starts = np.maximum.accumulate(np.where(begins, places, 0))
    earlier, first = np.empty((2, len(order)), np.int64)
    earlier[order], first[order] = places - starts, order[starts]
    return earlier, first


def _of_a_field(field: NDArray, component: NDArray, points: Points, d: int, comm: Any) -> Modes:
    """The kth row of each of the field's d components belongs to node k.

    Unless `component` gives each as many rows as there are nodes, the numbering is node by node.
    """

    def running_count(mask: NDArray) -> NDArray:
        return before_and_total(comm, np.count_nonzero(mask))[0] + np.cumsum(mask) - 1

    sizes = np.bincount(component[field], minlength=d)[:d]
    if totals(comm, *sizes) != [points.count] * d:
        component = running_count(field) % d
    nodes = np.zeros(len(field), np.int64)
    for rows in (field & (component == c) for c in range(d)):
        nodes[rows] = running_count(rows)[rows]
    x = np.zeros((len(field), d))
    x[field] = points.at(nodes[field])[:, :d]
    return rigid_body_modes(x, np.where(field, component, -1), nodes, comm)


def _may_have_rotations(known: Unknowns) -> bool:
    """A pressure or a temperature beside plane displacements makes as many rows."""
    if known.hints.fields is not None or not known.searchable:
        return False
    return is_symmetric(known.P) and not (known.may_be_coupled and known.splitting.clear)


def _possible_vector_fields(known: Unknowns, dimension: int) -> Iterator[NDArray]:
    yield np.ones(known.P.getLocalSize()[0], bool)
    labels, count, _ = known.declared
    for width in range(1, dimension + 1):
        yield from ((labels >= k) & (labels < k + width) for k in range(count - width + 1))
    if known.searchable:
        yield np.isin(known.splitting.roles, (Role.PRIMAL, Role.DIAGONAL))


def _why_unused(points: Points, known: Unknowns) -> Note:
    n, wanted = known.P.getSize()[0], (2 if points.flat else points.dimension) * points.count
    # Rows of the identity may belong to any field, so without fields its size is in doubt.
    in_doubt = known.searchable and known.counts[Role.DUAL] and known.declared.number == 1
    if in_doubt and 0 <= wanted - known.counts[Role.PRIMAL] <= known.counts[Role.DIAGONAL]:
        return Note(Cause.COORDINATES_NEED_FIELDS)
    if points.count == n:
        return Note(Cause.COORDINATES_UNUSED)
    raise InputError(
        f"coordinates must have a row for each node of a vector field, but it has "
        f"{points.count}, and no field among the {n} rows of A has {wanted}; "
        "or give a row for each row of A, together with components"
    )
