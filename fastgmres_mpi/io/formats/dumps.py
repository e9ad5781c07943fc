"""What solvers print of their matrices and vectors: PETSc's and MFEM's text, and hypre's files."""

import os
import re
from typing import Any

import numpy as np

from ..contents import Contents, Entries, Request
from ..source import Source, decode, open_source
from . import spelling, table, tokens, triplets

PRINTED_ROWS = re.compile(r"^ *row \d+:( +\(\d+,|\s*$)|^\[row \d+\]$", re.M)
# A remark is a whole line without entries, such as a heading or a program's other output.
_PRINTED = re.compile(
    r"(?:\[?row (?P<row>\d+)[:\]]|\((?P<column>\d+), ?(?P<value>[^()\n]+)\))(?=[ \t]*(?:\(|$))"
    r"|(?P<remark>(?!\(|\[?row \d|.*\(\d+,).+)",
    re.M,
)
_PART = re.compile(r"(.*)\.\d{5}")
_HYPRE_MATRIX = re.compile(r"\s*(\d+) +(-?\d+) +(\d+) +(-?\d+) *\n(?=\s*\d+ +\d+ +\S+ *\n|\s*$)")
_HYPRE_VECTOR = re.compile(r"\s*(\d+) +(-?\d+) *\n(?=\s*\1 +\S+ *\n|\s*$)")


def numbers(source: Source, text: str, widths: tuple[int, ...]) -> np.ndarray:
    array = table.parse(source, text).array if text.strip() else np.empty((0, widths[0]))
    if array.shape[1] not in widths:
        raise source.error(f"damaged: its lines have {array.shape[1]} numbers, not {widths[0]}")
    return array


def read_rows(source: Source, request: Request, comm: Any) -> Contents:
    """`-mat_view`, with lines such as `row 0: (0, 4.)  (1, -1.5)`. MFEM's rows take several."""
    text = decode(source.read_all())
    rows, lines, in_row = 0, [], False
    for token in tokens.scan(source, text, _PRINTED, "rows of entries"):
        if token["column"] and not in_row:
            raise source.error(f"damaged: {spelling.quote(token[0])} is in no row")
        if token["column"]:
            lines.append(f"{rows - 1} {token['column']} {token['value']}")
        elif token["row"] and int(token["row"]) != rows:
            raise source.error("its rows are not those of one matrix, in order; keep only one view")
        rows, in_row = rows + bool(token["row"]), not token["remark"]
    array = numbers(source, "\n".join(lines), (3,))
    i, j = array[:, :2].real.T
    if "type: " not in text and (i <= j).all() and (i < j).any():
        raise source.error("it holds one triangle: put 'type: sbaij' or 'type: aij' above it")
    if re.search(r"type: \w*sbaij", text):  # it holds the upper triangle
        array = np.vstack([array[i <= j], array[i < j][:, [1, 0, 2]]])
    i, j = array[:, :2].real.T
    shape = rows, max(rows, int(j.max(initial=0)) + 1)
    note = "PETSc's ASCII viewer rounds to six digits; its binary one keeps all"
    note = "MFEM prints six digits unless it is told otherwise" if "[row 0]" in text else note
    return Contents(triplets.from_columns(source, shape, i, j, array[:, 2:]), notes=[note])


def is_hypre(name: str, head: str) -> bool:
    """A vector's first line could be a row of any table, so its length or name must fit too."""
    if found := _HYPRE_MATRIX.match(head):
        return found[1] == found[3] or bool(_PART.fullmatch(name))
    if not (found := _HYPRE_VECTOR.match(head)):
        return False
    return bool(_PART.fullmatch(name)) or head.count("\n") == int(found[2]) - int(found[1]) + 2


def hypre_parts(path: str) -> list[str]:
    """The files of all ranks, given one of them or their common name. Else none."""
    named = _PART.fullmatch(path)
    if not named and os.path.lexists(path):
        return []
    parts: list[str] = []
    while os.path.isfile(part := f"{named[1] if named else path}.{len(parts):05}"):
        parts.append(part)
    return parts if not named or path in parts else []


def read_hypre(source: Source, request: Request, comm: Any) -> Contents:
    """Each rank's file begins with its range of rows, and for a matrix that of its columns."""
    sources = [open_source(part) for part in hypre_parts(source.name)] or [source]
    is_matrix = bool(_HYPRE_MATRIX.match(decode(sources[0].read(0, 1000))))
    base, end = 0, None
    arrays: list[np.ndarray] = []
    for part in sources:
        text = decode(part.read_all())
        if not (header := (_HYPRE_MATRIX if is_matrix else _HYPRE_VECTOR).match(text)):
            raise part.error("damaged: it doesn't begin with a range of rows, as hypre's files do")
        first, last = int(header[1]), int(header[2])
        # The rows may be counted from any number. Only the name shows that no file comes before.
        if first != end and not (end is None and (first < 2 or part.name.endswith(".00000"))):
            raise part.error(f"its rows begin at {first}: a file is missing, or is of another run")
        base, end = base if arrays else first, last + 1
        arrays.append(numbers(part, text[header.end() :], (3,) if is_matrix else (2,)))
        if not text.endswith("\n"):
            raise part.error("truncated: it ends inside a line")
    # A rank's file may hold entries of another rank's rows.
    array, n = np.vstack(arrays), (end or 0) - base
    if len(lacking := np.setdiff1d(base + np.arange(min(n, len(array) + 1)), array[:, 0].real)):
        raise source.error(f"truncated or damaged: it lacks some of its rows, such as {lacking[0]}")
    i, j = array[:, 0].real - base, array[:, 1].real - base
    if not is_matrix:
        vector = triplets.from_columns(source, (n, 1), i, 0 * i, array[:, 1:])
        entries = Entries(vector.shape, vector.dtype, vector.pieces, dense=True)
    elif j.max(initial=0) >= n:
        raise source.error(f"it has columns beyond its {n} rows: is a later rank's file missing?")
    else:
        entries = triplets.from_columns(source, (n, n), i, j, array[:, 2:])
    return Contents(entries, notes=[f"read hypre's files of {len(sources)} rank(s)"])
