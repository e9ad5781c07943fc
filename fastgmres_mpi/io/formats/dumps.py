"""The rows of a matrix, as PETSc and MFEM print them."""

import re
from typing import Any

import numpy as np

from ..contents import Contents, Request
from ..source import Source, decode
from . import spelling, table, tokens, triplets

PRINTED_ROWS = re.compile(r"^ *row \d+:( +\(\d+,|\s*$)|^\[row \d+\][ \t]*$", re.M)
# A remark is a whole line without entries, such as a heading or a program's other output.
_PRINTED = re.compile(
    r"(?:\[?row (?P<row>\d+)[:\]]|\((?P<column>\d+), ?(?P<value>[^()\n]+)\))(?=[ \t]*(?:\(|$))"
    r"|(?P<remark>(?!\(|\[?row \d|.*\(\d+,).+)",
    re.M,
)


def read_rows(source: Source, request: Request, comm: Any) -> Contents:
    """`-mat_view`, with lines such as `row 0: (0, 4.)  (1, -1.5)`. MFEM's rows take several."""
    text = decode(source.read_all())
    has_type, is_mfems = "type: " in text, "[row 0]" in text
    is_triangle = bool(re.search(r"type: \w*sbaij", text))
    rows, lines = _triplets(source, text)
    del text
    array = table.numbers(source, lines.decode(), (3,))
    del lines
    i, j = array[:, :2].real.T
    if not has_type and (i <= j).all() and (i < j).any():
        raise source.error("it holds one triangle: put 'type: sbaij' or 'type: aij' above it")
    if is_triangle:
        array = np.vstack([array[i <= j], array[i < j][:, [1, 0, 2]]])
    i, j = array[:, :2].real.T
    shape = rows, max(rows, int(j.max(initial=0)) + 1)
    note = "PETSc's ASCII viewer rounds to six digits; its binary one keeps all"
    note = "MFEM prints six digits unless it is told otherwise" if is_mfems else note
    return Contents(triplets.from_columns(source, shape, i, j, array[:, 2:]), notes=[note])


def _triplets(source: Source, text: str) -> tuple[int, bytearray]:
    """Return the number of rows, and a line for each entry."""
    rows, lines, in_row = 0, bytearray(), False
    for token in tokens.scan(source, text, _PRINTED, "rows of entries"):
        if token["column"] and not in_row:
            raise source.error(f"damaged: {spelling.quote(token[0])} is in no row")
        if token["column"]:
            lines += f"{rows - 1} {token['column']} {token['value']}\n".encode()
        elif token["row"] and int(token["row"]) != rows:
            raise source.error("its rows are not those of one matrix, in order; keep only one view")
        rows, in_row = rows + bool(token["row"]), not token["remark"]
    if in_row and not text.rstrip(" \t").endswith("\n"):
        raise source.error("truncated: its last row has no line end. If it is whole, add one")
    return rows, lines
