"""Plain text or CSV: numbers under any headings. `labels` and `triplets` give them meaning."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..contents import Contents, Request, Table, from_array
from ..source import HEAD, Source, decode
from . import labels, spelling, triplets
from .table_rows import STARTS_AS_VALUE, Line, Rows, Words, blocks, cells, lines_of, uncommented

_WORD = re.compile(r"(?<![\w.])(?!nan|inf)[^\W\d_]{3}", re.I)
_NAME = re.compile(r"[^\W\d]\w*$")
_ONE_DECIMAL_COMMA = re.compile(r"[+\u2212-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
_PANDAS_TITLES = re.compile(r"([,;\t])0(\1\d+)*\n0\1")
_STATED_DELIMITER = re.compile(r"\"?sep=([,;|\t])\"?")
_PRINTED_PLACE = re.compile(r"^ *\((\d+), ?(\d+)\)[ \t]+(?=[+-]?[\d.])", re.M)
"""As MATLAB, SciPy and deal.II print a triplet: (2,3) 0.5."""
_BRACKETS = re.compile(r"\s*(?:\w+ *= *)?(?:(?:\w+\.)?array\()?\[([^=]*)\]\)?\s*")
"""A list or an array as Python and JSON print it."""
_ROWS_AT_ONCE = 1 << 16
_BYTES_PER_NUMBER = 8
"""Counted against the limit on size, beside the text."""
_LEAST_LINES = 8


def read(source: Source, request: Request, comm: Any) -> Contents:
    table = parse(source, decode(source.read_all()))
    if request.vectors:
        entries = triplets.vector(source, table, request.length)
    else:
        entries = triplets.entries(source, table, request.role == "A")
    entries = entries or from_array(source, labels.values(source, table, request))
    return Contents(entries, notes=table.notes)


def numbers(source: Source, text: str, widths: tuple[int, ...]) -> np.ndarray:
    """For a part of a file that must hold a table of one of these widths, or nothing."""
    array = parse(source, text).array if re.search(r"\S", text) else np.empty((0, widths[0]))
    if array.shape[1] not in widths:
        raise source.error(f"damaged: its lines have {array.shape[1]} numbers, not {widths[0]}")
    return array


def parse(source: Source, text: str) -> Table:
    """The first lines show how it is laid out, and all others must keep to that."""
    is_view = text.startswith(("Vec Object", "Mat Object"))
    text = _without_brackets(text)
    lines, rest = text.count("\n") + 1, (_respelt(block, is_view) for block in blocks(text))
    head = ""
    for block in rest:
        head += block
        if len(lines_of(head, 1)) >= _LEAST_LINES and len(head) >= HEAD:
            break
    if _may_omit_zeros(head, lines):
        source.check_unpacked(len(text) + _BYTES_PER_NUMBER * lines * lines)
        head += "".join(rest)
    table, rows = _parse_head(source, head)
    source.check_unpacked(len(text) + _BYTES_PER_NUMBER * lines * rows.width)
    parts, line = [table.array], head.count("\n") + 1
    for block in rest:
        parts.append(rows.of_block(block, line))
        line += block.count("\n")
    del text
    table.array = np.vstack(parts)
    return table


def _respelt(text: str, is_view: bool) -> str:
    if is_view:  # ascii_index, and complex ascii_dense
        text = re.sub(r"(?m)^\d+: |(?<=\d) (?=i\b)", "", text)
    return _join_complex(_PRINTED_PLACE.sub(r"\1 \2 ", text) if "(" in text else text)


def _may_omit_zeros(head: str, lines: int) -> bool:
    """Whether it has empty cells, and may be square. Only all its rows together can settle that."""
    last = head.rstrip("\n").rpartition("\n")[2]
    is_wide = max(map(last.count, ",;|\t")) > lines / 2
    return is_wide and bool(re.search(r"[,;|\t] *[,;|\t]", head))


def _parse_head(source: Source, text: str) -> tuple[Table, Rows]:
    found = lines_of(text, 1)
    words = _words(found)
    notes = [f"skipped column {k + 1}, which holds text" for k in words.columns] if words else []
    found = [(number, words.dropped_from(line)) for number, line in found] if words else found
    first = next((k for k, (_, line) in enumerate(found) if not _is_title(line)), None)
    if first is None:
        raise source.error("no row of numbers found: not a matrix or vector in a known format")
    if _PANDAS_TITLES.match("\n".join(line for _, line in found[first : first + 2])):
        first += 1
    titles, body = [line for _, line in found[:first]], found[first:]
    notes += [f"skipped the heading {spelling.quote(title)}" for title in titles[-1:]]

    delimiter = _delimiter(source, titles, body)
    rows = [cells(line, delimiter) for _, line in body]
    headings = [cells(line, delimiter) for line in titles if not _STATED_DELIMITER.fullmatch(line)]
    if commented := not titles and body[0][0] > 1:  # NumPy writes its header as a comment
        headings = [cells(text.split("\n")[body[0][0] - 2].lstrip("#% "), delimiter)]
    elif delimiter:
        _refuse_empty_columns(source, headings, rows)
    indent = 0
    while all(row and not row[0] for row in rows):
        rows, headings = ([row[1:] for row in part] for part in (rows, headings))
        indent += 1
    if delimiter and len({line.count(delimiter) for _, line in body}) == 1 and _omits_zeros(rows):
        rows = [[cell or "0" for cell in row] + ["0"] * (len(rows) - len(row)) for row in rows]
        notes.append("its empty cells are taken as zeros")
    reader = Rows(source, body[0][0], len(rows[0]), delimiter, indent, words)
    array = reader.of_cells([number for number, _ in body], rows)
    return Table(array, _names(headings, array.shape[1]), rows, notes, commented), reader


def _without_brackets(text: str) -> str:
    """Return each row of a printed list as a line."""
    if not (whole := _BRACKETS.fullmatch(text)):
        return text
    inside, row = whole[1], r"\[([^\[\]]*)\]"
    if "[" in inside and re.sub(row, "", inside).strip(", \t\n"):
        return text
    rows = re.findall(row, inside) or [inside]
    return "\n".join(re.sub(r"[\s,]+", " ", re.sub(r" ([+-][\d.e+-]+j)", r"\1", r)) for r in rows)


def _omits_zeros(rows: list[list[str]]) -> bool:
    """Whether it is a square with empty cells. If it spells any zero, those are missing values.

    An empty corner could be that of the labels of rows and columns.
    """
    n = len(rows)
    if n < 3 or max(map(len, rows)) != n or not all(rows) or not rows[0][0]:
        return False
    filled = [cell for row in rows for cell in row if cell]
    return len(filled) < n * n and not any(re.fullmatch(r"[+-]?[0.,]+([eE].*)?", c) for c in filled)


def _names(headings: list[list[str]], width: int) -> list[list[str]]:
    """For each column, what stands above it. A row of units may stop short."""
    if not any(len(row) == width for row in headings):
        return []
    start = next(k for k, row in enumerate(headings) if len(row) == width)
    rows = [row for row in headings[start:] if len(row) <= width]
    return [[row[k] for row in rows if k < len(row) and row[k]] for k in range(width)]


def _refuse_empty_columns(source: Source, headings: list[list[str]], rows: list[list[str]]) -> None:
    for k, name in enumerate(sorted([[], *headings[-2:]], key=len)[-1]):
        if name and not any(k < len(row) and row[k] for row in rows):
            raise source.error(f"the column {spelling.quote(name)} is empty")


def _words(found: list[Line]) -> Words | None:
    last = uncommented(found[-1][1]) if found else ""
    delimiter = next((mark for mark in ";\t," if mark in last), None)
    if delimiter is None:
        return None
    row = cells(last, delimiter)
    named = [k for k, cell in enumerate(row) if _NAME.match(cell) or _WORD.search(cell)]
    rows = [cells(line, delimiter) for _, line in found] if named else []
    valued = {k for row in rows for k, cell in enumerate(row) if STARTS_AS_VALUE.match(cell)}
    words = [k for k, cell in enumerate(row) if cell and k not in valued]
    return Words(words, delimiter) if named and 0 < len(words) < len(row) else None


def _join_complex(text: str) -> str:
    """Make one word of MATLAB's 1 + 2i, PETSc's 1. + 2. i and Fortran's (1.0,2.0)."""
    if "(" in text:
        pair = r"\( *([+-]?\d*\.[\w+-]*) *, *\+?([\d.-][\w.+-]*) *\)"
        text = re.sub(pair, lambda m: f"{m[1]}{'' if m[2][0] == '-' else '+'}{m[2]}j", text)
    if "i" not in text and "j" not in text:
        return text
    return re.sub(r" ([+-]) ([\d.][\w.+-]*) ?([ij])\b", r"\1\2\3", text)


def _is_title(line: str) -> bool:
    """In doubt it is a row, so that a spoilt first value is refused and not skipped."""
    line = uncommented(line)
    parts = re.split("[,;\t]", line)
    if any(re.fullmatch(r"[ +-]*\d*\.\d+([eE][+-]?\d+)? *", cell) for cell in parts):
        return False
    if STARTS_AS_VALUE.match(line):
        return bool(_WORD.search(parts[0]))  # such as "2 load cases"
    return not re.match(r"\W*\d", line) or bool(_WORD.search(line))


def _delimiter(source: Source, titles: list[str], body: list[Line]) -> str | None:
    """What separates the cells, or None for blanks."""
    for title in titles:
        if stated := _STATED_DELIMITER.fullmatch(title):
            return stated[1]
    rows = [uncommented(line).strip() for _, line in body]
    text = "\n".join(rows)
    for mark in ";|":
        if mark in text:
            return mark
    otherwise = "\t" if "\t" in text else None
    if "," not in re.sub(r'"[^"\n]*"', "", text):
        return otherwise
    if not all(_ONE_DECIMAL_COMMA.fullmatch(word) for word in text.split()):
        return "\t" if otherwise and not re.search(r",\s|\s,", text) else ","
    if not all(row.count(",") == 1 and len(row.split()) == 1 for row in rows):
        return otherwise
    if re.search(r"^\S*[eEdD]\S*,", text, re.M):
        return ","
    if any(labels.name_two_columns(cells(title, ",")) for title in titles):
        return ","
    raise source.error(
        f"{spelling.quote(rows[0])} is ambiguous: one number with a decimal comma, or two "
        "columns. Use decimal points, or separate columns with semicolons",
        body[0][0],
    )


def as_columns(local: np.ndarray) -> np.ndarray:
    return local[:, None] if local.ndim == 1 else local


def _spell_complex(value: complex) -> str:
    return f"{value.real!r}{value.imag:+}j"


def lines(columns: Sequence[np.ndarray], delimiter: str) -> Iterator[bytes]:
    """Rows of text, with the fewest digits that give each number back exactly."""
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        cells = []
        for column in columns:
            spell: Any = _spell_complex if np.iscomplexobj(column) else repr
            cells.append(map(spell, column[start : start + _ROWS_AT_ONCE].tolist()))
        yield ("\n".join(map(delimiter.join, zip(*cells, strict=True))) + "\n").encode()


def encode_vectors(local: np.ndarray, delimiter: str) -> list[bytes]:
    return [b"".join(lines(list(as_columns(local).T), delimiter))]
