"""What a user may add to a matrix, and the checks on its shape."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..errors import InputError, on_all_ranks
from ..machine.collectives import before_and_total, maxima, minimum
from ..machine.comms import private
from ..notes import Cause, Note
from ..petsc.rows import ASSEMBLED, local_rows
from ..sparse.halo import Routes
from .declared import MOST_FIELDS, Declared
from .modes import Modes
from .nodes import Nodes

# A gradient that was made by interpolation stores errors of up to this share in place of zeros.
_STORED_ZERO = 1e-12


class Carried(NamedTuple):
    """What was found in the user's order, for a copy in another."""

    nodes: Nodes
    modes: Modes | None = None
    notes: tuple[Note, ...] = ()


class Hints(NamedTuple):
    """This rank's part of each, as the user gave it."""

    fields: Any = None
    coordinates: Any = None
    gradient: Any = None
    components: Any = None
    carried: Carried | None = None

    @property
    def presence(self) -> list[bool]:
        """Whether it has each of the `NAMES`."""
        return [getattr(self, name) is not None for name in NAMES]

    @property
    def given(self) -> bool:
        return any(self.presence)


NAMES = "fields", "coordinates", "gradient", "components"
"""Those that a user may give."""


def require_on_all_ranks(counts: Iterable[float], comm: Any) -> None:
    """`counts` are the numbers of ranks that have each hint."""
    for name, count in zip(NAMES, counts, strict=True):
        if 0 < count < comm.size:
            raise InputError(f"{name} must be given on all ranks, even where it is empty")


class Points:
    """Collective. The rows of `coordinates`, which the ranks hold in order, in any shares."""

    def __init__(self, coordinates: Any, comm: Any) -> None:
        with on_all_ranks(comm):
            points = _numbers(coordinates, "coordinates")
            if points.size and (points.ndim != 2 or points.shape[1] not in (2, 3)):
                raise InputError(
                    "coordinates must have a row for each node, and 2 or 3 columns, "
                    f"but its shape is {points.shape}"
                )
        self.dimension = int(maxima(comm, points.shape[1] if points.size else 2)[0])
        with on_all_ranks(comm):
            if points.size and points.shape[1] != self.dimension:
                raise InputError("coordinates must have the same number of columns on all ranks")
        self._own, self._comm = points.reshape(-1, self.dimension).astype(float, "C"), private(comm)
        self.count = before_and_total(comm, len(self._own))[1]
        low, high = self._own.min(axis=0, initial=np.inf), self._own.max(axis=0, initial=-np.inf)
        below, above = np.reshape(maxima(comm, *-low, *high), (2, -1))
        if self.count:
            self._own -= above / 2 - below / 2  # far from the origin, rotations are translations
        self.flat = self.dimension == 3 and above[2] == -below[2]
        """Whether its last column is constant, as FEniCSx gives it for a plane."""

    def at(self, nodes: NDArray) -> NDArray:
        """Collective. Return the coordinates of these nodes, wherever they are held."""
        counts = np.empty(self._comm.size, np.int64)
        self._comm.Allgather(np.array([len(self._own)], np.int64), counts)
        wanted, which = np.unique(nodes.astype(np.int64), return_inverse=True)
        routes = Routes(self._comm, wanted, np.append(0, np.cumsum(counts)))
        return routes.ghost_values(self._own)[which]


def checked_fields(fields: Any, P: PETSc.Mat) -> Declared:
    """Collective. Any integers will do. They are renumbered from 0, in their order."""
    comm, values = P.getComm().tompi4py(), integers_for_rows(fields, "fields", P)
    own, names = np.unique(values), [-np.inf]
    while (name := minimum(comm, own[own > names[-1]].min(initial=np.inf))) < np.inf:
        if len(names) > MOST_FIELDS:
            raise InputError(f"fields may have at most {MOST_FIELDS} different values")
        names.append(name)
    return Declared(np.searchsorted(names[1:], values).astype(np.int32), len(names) - 1, "the hint")


def integers_for_rows(hint: Any, name: str, P: PETSc.Mat) -> NDArray:
    """Collective. Return them as floating-point numbers."""
    comm, n = P.getComm().tompi4py(), P.getLocalSize()[0]
    with on_all_ranks(comm):
        values = _one_for_each(hint, name, n, _where(comm)).astype(float)
        odd = values[values != np.rint(values)]
        if odd.size:
            raise InputError(f"{name} must hold integers, but it has {odd[0]:g}")
    return values


def in_real_form(hints: Hints) -> tuple[Hints, list[Note]]:
    """Return those for a complex matrix's real form, and a note for each that it can't use."""
    given = (name for name in NAMES if name != "fields" and getattr(hints, name) is not None)
    notes = [Note(Cause.NOT_IN_REAL_FORM, (name,)) for name in given]
    return Hints(None if hints.fields is None else np.repeat(hints.fields, 2, axis=0)), notes


def own_part(whole: Hints, A: PETSc.Mat) -> Hints:
    """Return this rank's part of hints that every rank has in full."""
    (fields, coordinates, gradient, components, _), n = whole, A.getSize()[0]
    rows = slice(*A.getOwnershipRange())
    if fields is not None:
        fields = _one_for_each(fields, "fields", n, "")[rows]
    if components is not None:
        components = _one_for_each(components, "components", n, "")[rows]
    if coordinates is not None and A.comm.rank:
        coordinates = np.empty((0, 2))
    if gradient is not None and not isinstance(gradient, PETSc.Mat):
        gradient = _sparse(gradient)
        _check_gradient_shape(gradient.shape, n)
        gradient = gradient[rows]
    return Hints(fields, coordinates, gradient, components)


def checked_gradient(gradient: Any, P: PETSc.Mat, vertices: Points | None) -> Any:
    """Collective. Return this rank's rows of it, as a SciPy matrix."""
    comm, own = P.getComm().tompi4py(), P.getLocalSize()[0]
    if isinstance(gradient, PETSc.Mat):
        if not (gradient and gradient.getType() in ASSEMBLED and gradient.isAssembled()):
            raise InputError("gradient must be an assembled sparse matrix")
        _check_gradient_shape(gradient.getSize(), P.getSize()[0])
        with local_rows(gradient) as rows:
            gradient = rows.whole(gradient.getOwnershipRangeColumn()[0])
    with on_all_ranks(comm):
        if (gradient := _sparse(gradient)).shape[0] != own:
            raise InputError(
                f"gradient must have a row for each of the {own} rows of A{_where(comm)}, "
                f"but it has {gradient.shape[0]}"
            )
    columns, most = gradient.shape[1], maxima(comm, gradient.shape[1], -gradient.shape[1])
    if most[0] != -most[1] or not columns:
        raise InputError("gradient must have a column for each vertex, on all ranks alike")
    if vertices and vertices.count != columns:
        raise InputError(
            f"coordinates must have a row for each of the {columns} columns of gradient, "
            f"but it has {vertices.count}"
        )
    return gradient


def _check_gradient_shape(shape: tuple[int, int], n: int) -> None:
    if shape[0] != n:
        raise InputError(
            f"gradient must have a row for each of the {n} rows of A, and a column for each "
            f"vertex, but it is {shape[0]} x {shape[1]}"
        )


def _one_for_each(hint: Any, name: str, rows: int, where: str) -> NDArray:
    values = _numbers(hint, name)
    if values.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"{name} must have an integer for each of the {rows} rows of A{where}, "
            f"but its shape is {values.shape}"
        )
    return values.reshape(rows)


def _where(comm: Any) -> str:
    return f" on rank {comm.rank}" if comm.size > 1 else ""


def _sparse(gradient: Any) -> Any:
    import scipy.sparse as sp  # slow to load, and most programs never come here

    if not sp.issparse(gradient) and (gradient := _numbers(gradient, "gradient")).ndim != 2:
        raise InputError(f"gradient must be a matrix, but its shape is {gradient.shape}")
    G = sp.csr_matrix(gradient, copy=True)
    G = sp.csr_matrix((_numbers(G.data, "gradient").astype(float), G.indices, G.indptr), G.shape)
    G.sum_duplicates()
    G.data[np.abs(G.data) < _STORED_ZERO * np.abs(G.data).max(initial=0)] = 0
    G.eliminate_zeros()
    return G


def _numbers(values: Any, name: str) -> NDArray:
    if isinstance(values, PETSc.Vec):
        width = values.getBlockSize() if name == "coordinates" else 1
        values = values.getArray(readonly=True).reshape(-1, width)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in "biufc" or array.imag.any() or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite real numbers")
    return array.real
