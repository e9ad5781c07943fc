"""Tells the numbers that only label a table's rows or columns from its values."""

import re

import numpy as np

from ..contents import Request, Table
from ..source import Source
from .spelling import quote

_NUMBER = r"((id|nr|no|num|number|nummer|index|indices|idx|label|tag|#)s?)"
_THING = (
    r"((node|knoten|noeud|nœud|nodo|joint|vertex|point|punkt|grid|cell|element"
    r"|dof|row|zeile|eq|eqn|equation)s?)"
)
_LABEL = re.compile(
    rf"(global|local)?({_THING}{_NUMBER}?|{_NUMBER}{_THING}?|i|j|col|nid|gid|unnamed0)", re.I
)
_VALUES = re.compile(r"(b|rhs|f|x|u|v|col(?=\d)|load|force|value|case|loadcase|guess)\d*", re.I)
_WHOLE = re.compile(r"\d+")
# In fewer rows than this, values may well rise by chance.
_TELLING = 4


def word(name: str) -> str:
    """Without a unit in brackets, and without punctuation."""
    return re.sub(r"[\[(].*|[^\w#]|_", "", name)


def is_label(name: str) -> bool:
    return bool(_LABEL.fullmatch(word(name)))


def name_two_columns(names: list[str]) -> bool:
    """Whether a heading with one comma can't be that of one column, as `Force,kN` can."""
    if len(names) != 2:
        return False
    stems = {name.rstrip("0123456789") for name in names}
    plain = all(_VALUES.fullmatch(word(name)) for name in names)
    return plain or len(stems) == 1 or not names[0] or any(map(is_label, names))


def is_whole(column: np.ndarray) -> bool:
    return bool(((column.real >= 0) & (column == np.floor(column.real))).all())


def values(source: Source, table: Table, request: Request) -> np.ndarray:
    """The table without its labels, which get a note."""
    array, cells = table.array, table.cells
    if not table.names and _numbers_columns(table, request):
        array, cells = array[1:], cells[1:]
        table.notes.append("skipped the first row, which numbers the columns")
    (m, n), labels = array.shape, []
    # Without a heading to say so, a square table is a matrix, and a single row or column a vector.
    may_guess = min(m, n) > 1 and (request.vectors or m != n)
    for k, column in enumerate(array.T):
        names = table.names[k] if table.names else None
        if not is_whole(column) or any(_VALUES.fullmatch(word(name)) for name in names or ()):
            continue
        titled = any(map(is_label, names or ())) or (names == [] and k == 0 and may_guess)
        if titled or (may_guess and _counts(source, column.real, cells, k, bool(names))):
            labels.append(k)
    if len(labels) == n:
        raise source.error("it holds only numbers of rows; title a column 'b' to use it as values")
    for k in labels:
        table.notes.append(f"skipped column {k + 1}, which labels the rows; they keep their order")
    return np.delete(array, labels, axis=1)


def _numbers_columns(table: Table, request: Request) -> bool:
    """As pandas does. Only the length tells a single 0 from a value."""
    m, n = table.array.shape
    if m < 2 or table.cells[0] != [str(k) for k in range(n)]:
        return False
    if not request.vectors:
        return n > 1 and m == n + 1
    spelt_apart = n > 1 or not any(_WHOLE.fullmatch(row[0]) for row in table.cells[1:])
    return m - 1 == request.length and spelt_apart


def _counts(
    source: Source, column: np.ndarray, rows: list[list[str]], k: int, titled: bool
) -> bool:
    """Whether whole numbers are labels, by their look alone. A doubt is refused."""
    cells = [row[k] for row in rows]
    steps, plain = np.diff(column), all(map(_WHOLE.fullmatch, cells))
    if plain and (steps == 1).all():
        return True
    gaps = np.diff(np.sort(column))
    # A title that means nothing to us may mean "node" in another trade or language.
    apart = titled and gaps.all() and any("." in cell or "," in cell for r in rows for cell in r)
    if len(column) >= _TELLING and ((gaps == 1).all() or (plain and (apart or (steps > 0).all()))):
        raise source.error(
            f"column {k + 1}, which begins {quote(cells[0])}, is ambiguous: labels or values. Add "
            "a first line with a title for each column: 'index' to skip one, 'b' to use it"
        )
    return False
