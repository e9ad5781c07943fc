"""Read a system or its vectors, and give each rank its rows."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import InputError, checked_block_size, on_all_ranks
from ..machine.comms import private
from . import distribute, formats
from .contents import Entries, Request
from .ranks import ALONE
from .source import Source


@dataclass
class LocalSystem:
    """One rank's contiguous rows of A x = b."""

    n: int
    nnz: int
    """Of the whole matrix, after symmetric expansion and without stored zeros."""
    start: int
    rows: Any
    """SciPy CSR of shape (local, n), float64 or complex128, in canonical form."""
    b: np.ndarray | None = None
    x0: np.ndarray | None = None
    """Like b, of shape (local, columns), if the file holds it."""
    notes: list[str] = field(default_factory=list)
    passed_over: str = ""
    """What else the file holds that might be b, if it has none for sure."""


def read_system(
    path: str | os.PathLike[str],
    comm: Any,
    *,
    variable: str | None = None,
    petsc_scalar: str | None = None,
    block_size: int = 1,
) -> LocalSystem:
    """A square matrix, with any b and x0 in its file, split so that nonzeros balance."""
    source, contents = formats.load(os.fspath(path), Request("A", variable, petsc_scalar), comm)
    m, n = contents.main.shape
    if m != n:
        hint = " (a vector?)" if 1 in (m, n) else ""
        raise source.error(f"the matrix is not square: {m} x {n}{hint}")
    if n == 0:
        raise source.error("the matrix is empty: 0 x 0")
    checked_block_size(block_size, n)
    bounds = [row - row % block_size for row in distribute.balanced_bounds(contents.main, comm)]
    rows = _sparse(source, contents.main, bounds, comm)
    b, x0 = (
        _vectors(source, part, role, bounds, comm) if part else None
        for role, part in (("b", contents.b), ("x0", contents.x0))
    )
    nnz = sum(comm.allgather(int(rows.nnz)))
    return LocalSystem(n, nnz, bounds[comm.rank], rows, b, x0, contents.notes, contents.passed_over)


def read_vectors(
    path: str | os.PathLike[str],
    comm: Any,
    n: int,
    start: int,
    stop: int,
    *,
    role: str = "b",
    variable: str | None = None,
    petsc_scalar: str | None = None,
) -> tuple[np.ndarray, list[str]]:
    """Rows start to stop of vectors of length n, as columns, and notes for the user.

    The ranks' ranges must follow one another. `role`, such as "b", chooses in a file of several.
    """
    starts, stops = zip(*comm.allgather((int(start), int(stop))), strict=True)
    if (*starts, n) != (0, *stops):
        raise ValueError(f"the ranks' rows must cover 0 to {n} in order")
    source, contents = formats.load(os.fspath(path), Request(role, variable, petsc_scalar, n), comm)
    if not contents.main.dense and n > 1 and contents.main.shape == (n, n):
        raise source.error(f"it holds a sparse {n} x {n} matrix, not a vector for {role}")
    try:
        return _vectors(source, contents.main, role, [*starts, n], comm), contents.notes
    except InputError as error:  # a skipped line may explain a wrong size
        remarks = (note.removeprefix(f"{source.name}: ") for note in contents.notes)
        raise InputError("; ".join([str(error), *remarks])) from None


def read_coordinates(path: str, comm: Any, petsc_scalar: str | None) -> tuple[Any, list[str]]:
    """An even share of the rows of a table, and notes for the user."""
    source, contents = formats.load(path, Request("coordinates", None, petsc_scalar), comm)
    rows, columns = contents.main.shape
    if columns not in (2, 3):
        raise source.error(
            f"coordinates must have a row for each node, and 2 or 3 columns, but it is {rows} x "
            f"{columns}"
        )
    source.check_size((rows, columns), rows * columns)
    bounds = [rows * rank // comm.size for rank in range(comm.size + 1)]
    return distribute.dense_rows(contents.main, bounds, private(comm)), contents.notes


def read_gradient(
    path: str, comm: Any, n: int, start: int, petsc_scalar: str | None
) -> tuple[Any, list[str]]:
    """A matrix of n rows, from this rank's `start` to the next one's, and notes for the user."""
    source, contents = formats.load(path, Request("gradient", None, petsc_scalar), comm)
    rows, columns = contents.main.shape
    if rows != n:
        raise source.error(
            f"gradient must have a row for each of the {n} rows of A, but it is {rows} x {columns}"
        )
    return _sparse(source, contents.main, [*comm.allgather(int(start)), n], comm), contents.notes


def read_whole(
    path: str, *, variable: str | None = None, petsc_scalar: str | None = None
) -> tuple[Any, dict[str, np.ndarray], list[str]]:
    """Without MPI: an array of any shape (dense or CSR, as stored), its b and x0, and notes."""
    source, contents = formats.load(path, Request("any", variable, petsc_scalar), ALONE)
    main = contents.main
    if main.dense:
        array = distribute.dense_rows(main, [0, main.shape[0]], ALONE)
    else:
        array = _sparse(source, main, [0, main.shape[0]], ALONE)
    parts = zip(("b", "x0"), (contents.b, contents.x0), main.shape, strict=True)
    vectors = {role: _vectors(source, part, role, [0, n], ALONE) for role, part, n in parts if part}
    return array, vectors, contents.notes


def _check_sums(source: Source, values: np.ndarray, comm: Any) -> None:
    with on_all_ranks(comm):
        if not np.isfinite(values).all():
            raise source.error("repeated entries add up to an infinite value")


def _sparse(source: Source, entries: Entries, bounds: list[int], comm: Any) -> Any:
    rows = distribute.sparse_rows(entries, bounds, private(comm))
    _check_sums(source, rows.data, comm)
    return rows


def _vectors(source: Source, entries: Entries, role: str, bounds: list[int], comm: Any) -> Any:
    n = bounds[-1]
    if entries.shape == (1, n):
        entries = entries.transposed()
    rows, columns = entries.shape
    if rows != n or not columns:
        found = f"{rows * columns} values" if 1 in entries.shape else f"{rows} x {columns} values"
        hint = ". Each vector must be a column" if columns == n else ""
        raise source.error(
            f"sizes disagree: {role} has {found}, but the matrix needs {n} rows{hint}"
        )
    source.check_size(entries.shape, rows * columns)
    local = distribute.dense_rows(entries, bounds, private(comm))
    _check_sums(source, local, comm)
    return local
