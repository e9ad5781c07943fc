"""A sparse matrix as a table of row, column and value. A complex value may take two columns."""

import numpy as np

from ..contents import Entries, Piece, Table, index_type, scalar_type
from ..source import Source
from . import labels

_ROWS, _COLUMNS = {"i", "r", "row", "rows"}, {"j", "c", "col", "cols", "column", "columns"}
_VALUES = {"v", "s", "val", "vals", "value", "values", "data"}


def entries(source: Source, table: Table, square: bool) -> Entries | None:
    """None if the table is no such list. Where a `square` is wanted, it is one or is dense."""
    array, named = _in_order(table)
    count, width = array.shape
    if width not in (3, 4) or not labels.is_whole(array[:, :2]) or array[:, :2].real.max() > 2**53:
        return None
    sizes = None if named else _sizes(table)
    array = array[1:] if sizes else array
    i, j = array[:, :2].real.astype(np.int64).T
    base = int(min(i.min(), j.min()) > 0)
    shape = sizes or (int(i.max()) + 1 - base, int(j.max()) + 1 - base)
    if not (named or sizes):
        # A regular matrix has an entry in each row and column. Other numbers hardly do so.
        full = min(shape) > 1 and shape == (len(np.unique(i)), len(np.unique(j)))
        if full and count == width and shape[0] == shape[1] and not table.names:
            raise source.error(
                f"ambiguous: a dense {count} x {count} matrix, or {count} entries as triplets. Add "
                f"a first line of titles: 'row', 'col' and 'value' for triplets, any others if not"
            )
        dense = count == width or (table.names and count == width - 1)
        if dense or not (full or (square and count > width + 1 and 2 * count > max(shape))):
            return None
    if square and not sizes:
        shape = (max(shape),) * 2
    table.notes.append(f"read as triplets, with rows and columns counted from {base}")
    if (i != j).any() and ((i <= j).all() or (i >= j).all()):
        if sizes:
            raise source.error(
                "it holds one triangle, and may be symmetric. Say which by a first line, "
                "'%%MatrixMarket matrix coordinate real symmetric' or '... real general'"
            )
        table.notes.append("it holds one triangle, which is not mirrored")
    return from_columns(source, shape, i - base, j - base, array[:, 2:])


def vector(source: Source, table: Table, length: int | None) -> Entries | None:
    """Triplets that all lie in the first column, as those of a sparse b do."""
    array, named = _in_order(table)
    if not length or array.shape[1] not in (3, 4) or not labels.is_whole(array[:, :2]):
        return None
    i, j = array[:, :2].real.T
    if (base := j[0]) > 1 or (j != base).any():
        return None
    if not named:
        spelt = all(cell.isdigit() for row in table.cells for cell in row[:2])
        fits = base <= i.min() and i.max() < length + base and len(np.unique(i)) == len(i) > 1
        if table.names or array.shape[1] == 4 or not (spelt and fits):
            return None
    table.notes.append(f"read as triplets, with rows and columns counted from {base:.0f}")
    return from_columns(source, (length, 1), i - base, j - base, array[:, 2:])


def among(names: list[str]) -> list[str]:
    """Of a file's arrays, those of the rows, the columns and the values. Else none."""
    found = [
        [name for name in names if name.lower() in kind] for kind in (_ROWS, _COLUMNS, _VALUES)
    ]
    return [names[0] for names in found] if all(len(names) == 1 for names in found) else []


def from_columns(
    source: Source, shape: tuple[int, int], i: np.ndarray, j: np.ndarray, parts: np.ndarray
) -> Entries:
    """With indices from 0. `parts` has a column of values, or their real and imaginary parts."""
    source.check_size(shape, len(i))
    if len(i) and not (min(i.min(), j.min()) >= 0 and i.max() < shape[0] and j.max() < shape[1]):
        raise source.error(f"an index lies outside the matrix of {shape[0]} x {shape[1]}")
    values = parts[:, 0] + 1j * parts[:, 1] if parts.shape[1] == 2 else parts[:, 0]
    index = index_type(*shape)
    piece = Piece(i.real.astype(index), j.real.astype(index), np.ascontiguousarray(values))
    return Entries(shape, scalar_type(values.dtype), [piece])


def _in_order(table: Table) -> tuple[np.ndarray, bool]:
    """Rows, columns, then values, and whether the headings say which is which."""
    words = [{name.lower() for name in names} for names in table.names]
    rows, columns = ([k for k, w in enumerate(words) if w & kind] for kind in (_ROWS, _COLUMNS))
    if not len(rows) == len(columns) == 1:
        return table.array, False
    rest = [k for k, w in enumerate(words) if w and not any(map(labels.is_label, w))]
    return table.array[:, [*rows, *columns, *(k for k in rest if k not in columns)]], True


def _sizes(table: Table) -> tuple[int, int] | None:
    """From a first line of rows, columns and entries, as in Matrix Market."""
    first, rest = table.array[0].real, table.array[1:, :2].real
    spelt = len(first) == 3 and all(cell.isdigit() for cell in table.cells[0])
    if spelt and first[2] == len(rest) > 2 and (first[:2] >= rest.max(axis=0)).all():
        return int(first[0]), int(first[1])
    return None
