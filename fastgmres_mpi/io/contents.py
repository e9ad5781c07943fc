"""What a reader is asked for, and what it hands back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .source import Source

VECTOR_HINTS = "fields", "coordinates", "components", "near_nullspace"


@dataclass(frozen=True)
class Request:
    role: str
    """What is wanted: "A", "b", "x0", the name of a hint, or "any" for a conversion."""
    variable: str | None = None
    petsc_scalar: str | None = None
    length: int | None = None
    """Of the vectors that are wanted."""

    @property
    def is_extra(self) -> bool:
        """Whether it is something that goes with a matrix."""
        return self.role not in ("A", "any")

    @property
    def vectors(self) -> bool:
        return self.role in ("b", "x0", *VECTOR_HINTS)


class Piece(NamedTuple):
    """Entries in any order, with global indices from 0."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def take(self, where: np.ndarray) -> "Piece":
        return Piece(*(part.take(where) for part in self))


@dataclass
class Entries:
    """The part of a matrix that one rank has read. Repeated entries add up."""

    shape: tuple[int, int]
    dtype: type
    pieces: list[Piece]
    dense: bool = False
    """Whether the file stores it as a full array."""

    def transposed(self) -> "Entries":
        pieces = [Piece(j, i, values) for i, j, values in self.pieces]
        return Entries(self.shape[::-1], self.dtype, pieces, self.dense)


@dataclass
class Table:
    """The numbers of a text file."""

    array: np.ndarray
    names: list[list[str]]
    """The headings of each column, or of none."""
    cells: list[list[str]]
    """The rows as they are spelt. Of a long table, only the first ones."""
    notes: list[str]
    commented: bool = False
    """Whether the headings are the words of a comment, which may as well be prose."""


@dataclass
class Contents:
    main: Entries
    b: Entries | None = None
    x0: Entries | None = None
    notes: list[str] = field(default_factory=list)
    passed_over: str = ""
    """What else it holds that might be b, and how to choose it."""


def index_type(*sizes: int) -> type:
    return np.int32 if max(sizes) < 2**31 else np.int64


def checked_values(source: Source, piece: Piece, label: str = "") -> Piece:
    """The piece in double precision, refused if a value isn't finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        values: np.ndarray = piece.values.astype(scalar_type(piece.values.dtype), copy=False)
    finite = np.isfinite(values)
    if not finite.all():
        k = finite.argmin()
        raise source.error(
            f"{label or 'it'} holds {'NaN' if np.isnan(values[k]) else 'an infinite value'} in "
            f"row {piece.rows[k] + 1}, column {piece.columns[k] + 1} (counted from 1)"
        )
    return piece._replace(values=values)


def scalar_type(dtype: np.dtype) -> type:
    return np.complex128 if dtype.kind == "c" else np.float64


def dense_piece(values: np.ndarray, first: int, shape: tuple[int, int], order: str) -> Piece:
    """Values from position `first` of a full array, stored by rows ("C") or columns ("F")."""
    index = index_type(shape[0] * shape[1], *shape)
    positions: np.ndarray = np.arange(first, first + len(values), dtype=index)
    slow, fast = np.divmod(positions, max(shape[order == "C"], 1))
    return Piece(slow, fast, values) if order == "C" else Piece(fast, slow, values)


def matrix_shape(source: Source, shape: tuple[int, ...], label: str = "") -> tuple[int, int]:
    if len(shape) > 2:
        raise source.error(f"{label or 'it'} has {len(shape)} dimensions: not a matrix or vector")
    rows, columns = (*shape, 1, 1)[:2]
    return int(rows), int(columns)


def from_array(source: Source, array: Any, label: str = "") -> Entries:
    """The entries of a NumPy or SciPy array that came, unchecked, from a file."""
    shape = matrix_shape(source, array.shape, label)
    dense = not scipy.sparse.issparse(array)
    source.check_size(shape, array.size if dense else array.data.size)
    if dense:
        piece = dense_piece(array.ravel(), 0, shape, "C")
    else:
        with source.blaming("sparse matrix"):
            # SciPy's compiled loops trust the indices.
            if hasattr(array, "indptr"):
                if (np.diff(array.indptr) < 0).any():
                    raise ValueError("its index pointers decrease")
                array.check_format(full_check=True)
            coo = array.reshape(shape).tocoo()
        piece = Piece(coo.row, coo.col, coo.data)
    return Entries(shape, scalar_type(array.dtype), [checked_values(source, piece, label)], dense)
