"""All that is known of a matrix's unknowns. What is costly is found when it is first needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from .. import native
from ..errors import InputError
from ..machine.collectives import anywhere, totals
from ..machine.comms import private
from ..notes import Note
from ..petsc import compat, coordinates
from ..petsc.rows import ASSEMBLED, indexable, local_rows, nonzeros, pattern_state
from ..sparse.halo import Routes
from ..sparse.rows import Rows
from .components import MOST_COMPONENTS, components
from .declared import Declared, declared
from .hints import Hints, Points, checked_fields, checked_gradient
from .modes import Modes, modes_of_a_block
from .nodes import Nodes, find_nodes, interleaved
from .roles import Role, Search, Splitting, dense_rows
from .vector_field import VectorField, vector_field


class Unknowns:
    """Collective, and so is each property. It raises InputError for a hint that doesn't fit.

    `given` is the user's matrix, and P has its entries in a format that can be read. `offered` are
    the points of PCSetCoordinates.
    """

    def __init__(
        self,
        P: PETSc.Mat,
        hints: Hints | None = None,
        given: PETSc.Mat | None = None,
        dm: PETSc.DM | None = None,
        offered: NDArray | None = None,
    ) -> None:
        self.hints = hints = hints or Hints()
        self.comm = P.getComm().tompi4py()
        self._dm = dm
        self._offered = offered
        self.follow(P, given or P)
        self.notes: list[Note] = []
        self.modes: Modes | None = None
        self._halo: Routes | None = None
        self.gradient: Any = None
        """This rank's rows of it, as a SciPy matrix."""
        if hints.fields is not None:
            self.declared = checked_fields(hints.fields, P)
        self.points = None if hints.coordinates is None else Points(hints.coordinates, self.comm)
        if hints.components is not None and (not self.points or hints.gradient is not None):
            raise InputError("components goes with coordinates, and not with gradient")
        if hints.carried:
            self.nodes, self.modes, notes = hints.carried
            self.notes = list(notes)
        if hints.gradient is not None:
            self.gradient = checked_gradient(hints.gradient, P, self.points)
            is_mat = isinstance(hints.gradient, PETSc.Mat)
            self.own_vertices = hints.gradient.getLocalSize()[1] if is_mat else PETSc.DECIDE
        elif not self.points and self._given.getType() == "nest":
            self.modes = modes_of_a_block(self._given)

    def follow(self, P: PETSc.Mat, given: PETSc.Mat) -> None:
        """New values on the same pattern may come in another Mat."""
        self.P, self._given, self._pattern = P, given, pattern_state(P)

    @cached_property
    def declared(self) -> Declared:
        return declared(self._given, self._dm)

    @cached_property
    def searchable(self) -> bool:
        P = self.P
        square = P.getOwnershipRange() == P.getOwnershipRangeColumn()
        usable = native.compiled and P.getType() in ASSEMBLED and square and indexable(P)
        return not anywhere(self.comm, not usable)

    @cached_property
    def nodes(self) -> Nodes | None:
        """As the block size declares them, or else as the pattern shows. For a searchable P."""
        with local_rows(self.P) as rows:
            size = self.P.getBlockSize()
            return interleaved(rows, self.comm, size) if size > 1 else find_nodes(rows, self.comm)

    @cached_property
    def vector_field(self) -> VectorField | None:
        """If most nodes have two or three unknowns."""
        if not (self.searchable and self.nodes):
            return None
        with self.rows() as (rows, halo):
            return vector_field(rows, halo, self.nodes)

    def offered_points(self) -> Points | None:
        """Return those of PCSetCoordinates or of a DM. They may be meant for something else."""
        points = self._offered
        if points is None:
            points = coordinates.of_dm(self._dm or compat.dm_of(self._given))
        if anywhere(self.comm, points is None):
            return None
        try:
            return Points(points, self.comm)
        except InputError:
            return None

    @cached_property
    def nnz(self) -> int:
        return int(totals(self.comm, nonzeros(self.P))[0])

    @cached_property
    def dense(self) -> NDArray | None:
        """A mask of the dense rows, if there are a few."""
        with local_rows(self.P) as rows:
            return dense_rows(rows, self.nnz, self.comm)

    @cached_property
    def may_be_coupled(self) -> bool:
        return self.searchable and self.search.worthwhile

    @cached_property
    def splitting(self) -> Splitting:
        (labels, count, _), search = self.declared, self.search
        with self.rows() as (rows, halo):
            return search.split(rows, halo, labels, count)

    @cached_property
    def counts(self) -> dict[Role, int]:
        """The rows of each role, on all ranks."""
        local = np.bincount(self.splitting.roles, minlength=len(Role))
        return dict(zip(Role, map(int, totals(self.comm, *local)), strict=True))

    @cached_property
    def labels(self) -> NDArray:
        """One for each component of each declared field. Only those of primal rows are of use."""
        (fields, count, _), roles = self.declared, self.splitting.roles
        labels, primal = MOST_COMPONENTS * fields, roles == Role.PRIMAL
        sizes = totals(self.comm, *np.bincount(fields[primal], minlength=count))
        for field in (fields == label for label in np.flatnonzero(sizes)):
            labels += self.components_of(field & primal, field & (roles == Role.DIAGONAL))[0]
        return labels

    @property
    def is_split(self) -> bool:
        """Whether the roles have been found already."""
        return "splitting" in vars(self)

    @property
    def is_current(self) -> bool:
        """Whether P still has the pattern that it had, which a reused PC does not ensure."""
        changed = not self.P.isAssembled() or pattern_state(self.P) != self._pattern
        return not anywhere(self.comm, changed)

    @property
    def modes_of_all(self) -> Modes | None:
        """The modes, if all rows are of their field."""
        modes = self.modes
        return modes if modes and not anywhere(self.comm, (modes.nodes < 0).any()) else None

    def components_of(self, field: NDArray, fixed: NDArray) -> tuple[NDArray, int]:
        """Return each row's component and their number, as far as the matrix shows them."""
        if not self.searchable:
            return np.zeros(len(field), np.int32), 1
        with self.rows() as (rows, halo):
            return components(rows, halo, field, fixed)

    def forget(self) -> None:
        """Drop what was found from the values of the matrix."""
        for name in ("search", "may_be_coupled", "splitting", "counts", "labels"):
            vars(self).pop(name, None)

    def fields(self) -> list[dict[str, Any]]:
        """Return the role, the rows and the components of each field."""
        return [field for field, _ in self.fields_and_rows()]

    def fields_and_rows(self) -> Iterator[tuple[dict[str, Any], NDArray]]:
        """The same, each with a mask of its rows."""
        roles, count = self.splitting.roles, self.declared.number
        coupled = (roles == Role.PRIMAL) | (roles == Role.DUAL)
        shape = len(Role), count, MOST_COMPONENTS
        keys = roles.astype(np.int32) * count * MOST_COMPONENTS + self.labels * coupled
        table = np.reshape(totals(self.comm, *np.bincount(keys, minlength=np.prod(shape))), shape)
        for k, rows in enumerate(table.reshape(-1, MOST_COMPONENTS)):
            if rows.any():
                role, sizes = Role(k // count).name.lower(), (int(sum(rows)), int(sum(rows > 0)))
                field = {"role": role, "rows": sizes[0], "components": sizes[1]}
                yield field, keys // MOST_COMPONENTS == k

    @cached_property
    def search(self) -> Search:
        dense = self.dense
        with self.rows() as (rows, halo):
            return Search(rows, halo, np.zeros(len(rows.own), bool) if dense is None else dense)

    @contextmanager
    def rows(self) -> Iterator[tuple[Rows, Routes]]:
        with local_rows(self.P) as rows, np.errstate(all="ignore"):
            self._halo = self._halo or Routes(private(self.comm), rows.ghosts, rows.ranges)
            yield rows, self._halo
