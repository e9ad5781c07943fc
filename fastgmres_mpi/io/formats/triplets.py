"""A sparse matrix as a table of row, column and value. A complex value may take two columns."""

import re

import numpy as np

from ..contents import Entries, Piece, Table, index_type, scalar_type
from ..source import Source
from . import labels
from .spelling import quote

_INDEX = r"(s|n|e?s?(index|indexes|indices|idx|inds?|ids?|no|nr|num|number|nummer))?"
_ROWS, _COLUMNS = (
    re.compile(rf"(matrix|global|indice|indexde|n)?({words}){_INDEX}|{letters}")
    for words, letters in (
        ("row|zeilen?|ligne|fila|riga|linha|rij", "(i|r)(i|a|rn|row|idx|index)?"),
        (
            "col|column|spalten?|colonne|columna|colonna|coluna|kolom",
            "(j|c)(j|a|cn|col|idx|index)?",
        ),
    )
)
_VALUES = re.compile("v|s|vals?|values?|data")
_REAL, _IMAGINARY = (
    re.compile(rf"(value?)?{part}(part|teil)?") for part in ("re(al)?", "im(ag.*)?")
)
_TITLES = "Give the columns the titles 'row', 'col' and 'value', or 'real' and 'imag' for the last"


def entries(source: Source, table: Table, square: bool) -> Entries | None:
    """None if the table is no such list. Where a `square` is wanted, it is one or is dense."""
    array, named = _in_order(source, table)
    count, width = array.shape
    if width not in (3, 4) or not labels.is_whole(array[:, :2]) or array[:, :2].real.max() > 2**53:
        return None
    sizes = _sizes(source, array)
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
    if not named:
        _confirm_order(source, table, array)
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
    array, named = _in_order(source, table) if _index_columns(table) else (table.array, False)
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
    kinds = _ROWS, _COLUMNS, _VALUES
    found = [[name for name in names if kind.fullmatch(_word(name))] for kind in kinds]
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


def _word(title: str) -> str:
    return labels.word(title).lower().replace("#", "")


def _titled(table: Table, kind: re.Pattern) -> list[int]:
    return [k for k, names in enumerate(table.names) if any(map(kind.fullmatch, map(_word, names)))]


def _index_columns(table: Table) -> list[int]:
    """Return the columns of the rows and of the columns, if the titles show them."""
    rows, columns = _titled(table, _ROWS), _titled(table, _COLUMNS)
    return rows + columns if len(rows) == len(columns) == 1 and rows != columns else []


def _in_order(source: Source, table: Table) -> tuple[np.ndarray, bool]:
    """Return the rows, the columns and the values, and whether titles say which is which."""
    array, indices = table.array, _index_columns(table)
    if not (indices and labels.is_whole(array[:, indices])):
        return array, False
    rest = [k for k in range(array.shape[1]) if k not in indices]
    if len(rest) > 1:
        rest = [k for k in rest if not _is_label(table.names[k], array[:, k])]
    parts = _titled(table, _REAL) + _titled(table, _IMAGINARY)
    if len(rest) == 2 and sorted(parts) == rest:
        rest = parts
    elif len(rest) > 1 and len(array) not in (array.shape[1], array.shape[1] - 1):
        titles = ", ".join(quote(table.names[k][0]) for k in rest)
        raise source.error(f"ambiguous: {titles} could each be the values. {_TITLES}")
    return (array[:, indices + rest], True) if len(rest) == 1 or rest is parts else (array, False)


def _is_label(names: list[str], column: np.ndarray) -> bool:
    is_value = any(kind.fullmatch(_word(n)) for kind in (_VALUES, _REAL, _IMAGINARY) for n in names)
    return not names or any(map(labels.is_label, names)) or (_counts(column) and not is_value)


def _counts(column: np.ndarray) -> bool:
    return len(column) > 3 and labels.is_whole(column) and bool((np.diff(column) == 1).all())


def _confirm_order(source: Source, table: Table, array: np.ndarray) -> None:
    """Without known titles, the order is row, column and value. Refuse what speaks against it."""
    numbered = [k for k, column in enumerate(array.T) if _counts(column)]
    if array.shape[1] == 4 and numbered and labels.is_whole(array[:, 2 + (3 in numbered)]):
        cause = f"column {numbered[0] + 1} may only number the lines"
        raise source.error(f"ambiguous: {cause}. {_TITLES}")
    swapped = 1 in _titled(table, _ROWS) or 0 in _titled(table, _COLUMNS)
    half_known = 0 in _titled(table, _ROWS) or 1 in _titled(table, _COLUMNS)
    if swapped or (any(table.names[:2]) and not (table.commented or half_known)):
        mirrored = array[:, [1, 0, *range(2, array.shape[1])]]
        given, other = (M[np.lexsort(M[:, :2].real.T)] for M in (array, mirrored))
        if not np.array_equal(given, other):
            titles = " and ".join(quote(" ".join(names)) for names in table.names[:2])
            raise source.error(f"ambiguous: which of {titles} is the row? {_TITLES}")


def _sizes(source: Source, array: np.ndarray) -> tuple[int, int] | None:
    """From a first line of rows, columns and entries, as in Matrix Market.

    That line could be an entry in the last row and column. It is one only if that is where the
    order of the others puts it, or if it is zero, as for MATLAB's `spconvert`.
    """
    if array.shape[1] != 3 or len(array) < 4:
        return None
    (m, n, stated), rest = array[0].real, array[1:, :2].real
    if array[-1, 2] == len(rest) and (array[-1, :2] == array[:-1, :2]).all(axis=1).any():
        raise source.error("ambiguous: the last line may give the sizes. Move it to the top")
    if not (stated > 0 and (array[0, :2].real >= rest.max(axis=0)).all()):
        return None
    if stated == len(rest):
        return int(m), int(n)
    steps = np.diff(rest, axis=0)
    if (steps <= 0).all(axis=0).any() or not ((steps >= 0).all(axis=0).any() or stated % 1 == 0):
        return None
    raise source.error(
        f"{'truncated' if stated > len(rest) else 'overlong'}: its first line gives {stated:g} "
        f"entries, and {len(rest)} follow. If that line is an entry, move it to the end"
    )
