"""Plain text or CSV: numbers under any headings. `labels` and `triplets` give them meaning."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...native.numbers import parse_lines
from ..contents import Contents, Request, Table, from_array
from ..source import Source, decode
from . import labels, spelling, triplets

_SKIPPED = re.compile(r"[\s,;\"]*$|\s*\"?(#(?!N/A|[A-Z/0]+[!?])|%|!|//|```|Process \[\d+\]$)")
"""Empty rows, comments, and what PETSc's VecView prints between ranks."""
_STARTS_AS_VALUE = re.compile(
    r"[\s,;|\"'(\[]*[+\u2212-]?([.,]?\d|(nan|inf|infinity|na|n/a|null|none)\s*($|[,;\"])|#)", re.I
)
_WORD = re.compile(r"(?<![\w.])(?!nan|inf)[^\W\d_]{3}", re.I)
_ONE_DECIMAL_COMMA = re.compile(r"[+\u2212-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
_PANDAS_TITLES = re.compile(r"([,;\t])0(\1\d+)*\n0\1")
_STATED_DELIMITER = re.compile(r"\"?sep=([,;|\t])\"?")
_PRINTED_PLACE = re.compile(r"^ *\((\d+), ?(\d+)\)[ \t]+(?=[+-]?[\d.])", re.M)
"""As MATLAB, SciPy and deal.II print a triplet: (2,3) 0.5."""
_BRACKETS = re.compile(r"\s*(?:\w+ *= *)?(?:(?:\w+\.)?array\()?\[([^=]*)\]\)?\s*")
"""A list or an array as Python and JSON print it."""
_ROWS_AT_ONCE = 1 << 16
_BYTES_PER_LINE = 100
"""Counted against the limit on size, for the Python objects that hold a row."""

_Line = tuple[int, str]


def read(source: Source, request: Request, comm: Any) -> Contents:
    data = source.read_all()
    table = (request.role == "A" and _plain(data)) or parse(source, decode(data))
    if request.vectors:
        entries = triplets.vector(source, table, request.length)
    else:
        entries = triplets.entries(source, table, request.role == "A")
    entries = entries or from_array(source, labels.values(source, table, request))
    return Contents(entries, notes=table.notes)


def _plain(data: bytes) -> Table | None:
    """The quick way, for a long list of triplets with nothing else."""
    first = data[:200].partition(b"\n")[0].split()
    found = parse_lines(data, (), 3) if len(first) == 3 else None
    return Table(found[1], [], [[word.decode() for word in first]], []) if found else None


def parse(source: Source, text: str) -> Table:
    if text.startswith(("Vec Object", "Mat Object")):  # ascii_index, and complex ascii_dense
        text = re.sub(r"(?m)^\d+: |(?<=\d) (?=i\b)", "", text)
    text = _without_brackets(text)
    text = _join_complex(_PRINTED_PLACE.sub(r"\1 \2 ", text) if "(" in text else text)
    source.check_unpacked(len(text) + _BYTES_PER_LINE * text.count("\n"))
    numbered = enumerate(text.split("\n"), 1)
    found = [(k, line.strip(" \xa0")) for k, line in numbered if not _SKIPPED.match(line)]
    found, notes = _without_words(found)
    first = next((k for k, (_, line) in enumerate(found) if not _is_title(line)), None)
    if first is None:
        raise source.error("no row of numbers found: not a matrix or vector in a known format")
    if _PANDAS_TITLES.match("\n".join(line for _, line in found[first : first + 2])):
        first += 1
    titles, body = [line for _, line in found[:first]], found[first:]
    notes += [f"skipped the heading {spelling.quote(title)}" for title in titles[-1:]]

    delimiter = _delimiter(source, titles, body)
    rows = [_cells(line, delimiter) for _, line in body]
    headings = [_cells(line, delimiter) for line in titles if not _STATED_DELIMITER.fullmatch(line)]
    if commented := not titles and body[0][0] > 1:  # NumPy writes its header as a comment
        headings = [_cells(text.split("\n")[body[0][0] - 2].lstrip("#% "), delimiter)]
    elif delimiter:
        _refuse_empty_columns(source, headings, rows)
    while all(row and not row[0] for row in rows):
        rows, headings = ([row[1:] for row in part] for part in (rows, headings))
    if delimiter and len({line.count(delimiter) for _, line in body}) == 1 and _omits_zeros(rows):
        rows = [[cell or "0" for cell in row] + ["0"] * (len(rows) - len(row)) for row in rows]
        notes.append("its empty cells are taken as zeros")
    array = _numbers(source, [number for number, _ in body], rows)
    return Table(array, _names(headings, array.shape[1]), rows, notes, commented)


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
    cells = [cell for row in rows for cell in row if cell]
    return len(cells) < n * n and not any(re.fullmatch(r"[+-]?[0.,]+([eE].*)?", c) for c in cells)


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


def _without_words(found: list[_Line]) -> tuple[list[_Line], list[str]]:
    """Drop the columns of a CSV file that hold words and never a number."""
    last = _uncommented(found[-1][1]) if found else ""
    delimiter = next((mark for mark in ";\t," if mark in last), None)
    if delimiter is None or not _WORD.search(last):
        return found, []
    rows = [_cells(line, delimiter) for _, line in found]
    valued = {k for row in rows for k, cell in enumerate(row) if _STARTS_AS_VALUE.match(cell)}
    words = [k for k, cell in enumerate(rows[-1]) if cell and k not in valued]
    if not words or len(words) == len(rows[-1]):
        return found, []
    kept = ("".join(f"{cell};" for k, cell in enumerate(row) if k not in words) for row in rows)
    shortened = [(number, line) for (number, _), line in zip(found, kept, strict=True)]
    return shortened, [f"skipped column {k + 1}, which holds text" for k in words]


def _join_complex(text: str) -> str:
    """Make one word of MATLAB's 1 + 2i, PETSc's 1. + 2. i and Fortran's (1.0,2.0)."""
    if "(" in text:
        pair = r"\( *([+-]?\d*\.[\w+-]*) *, *\+?([\d.-][\w.+-]*) *\)"
        text = re.sub(pair, lambda m: f"{m[1]}{'' if m[2][0] == '-' else '+'}{m[2]}j", text)
    return re.sub(r" ([+-]) ([\d.][\w.+-]*) ?([ij])\b", r"\1\2\3", text)


def _is_title(line: str) -> bool:
    """In doubt it is a row, so that a spoilt first value is refused and not skipped."""
    line = _uncommented(line)
    cells = re.split("[,;\t]", line)
    if any(re.fullmatch(r"[ +-]*\d*\.\d+([eE][+-]?\d+)? *", cell) for cell in cells):
        return False
    if _STARTS_AS_VALUE.match(line):
        return bool(_WORD.search(cells[0]))  # such as "2 load cases"
    return not re.match(r"\W*\d", line) or bool(_WORD.search(line))


def _delimiter(source: Source, titles: list[str], body: list[_Line]) -> str | None:
    """What separates the cells, or None for blanks."""
    for title in titles:
        if stated := _STATED_DELIMITER.fullmatch(title):
            return stated[1]
    rows = [_uncommented(line).strip() for _, line in body]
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
    if any(labels.name_two_columns(_cells(title, ",")) for title in titles):
        return ","
    raise source.error(
        f"{spelling.quote(rows[0])} is ambiguous: one number with a decimal comma, or two "
        "columns. Use decimal points, or separate columns with semicolons",
        body[0][0],
    )


def _uncommented(line: str) -> str:
    return line.partition(" #")[0]


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = _uncommented(line)
    if delimiter is None:
        # Not str.split: a no-break space groups digits, and must not make two numbers of one.
        return [word.strip('"') for word in line.replace("\t", " ").split(" ") if word]
    cells = line.split(delimiter)
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(source: Source, numbers: list[int], rows: list[list[str]]) -> np.ndarray:
    commas = [cell for row in rows for cell in row if "," in cell]
    points = commas and any("." in cell for row in rows for cell in row)
    decimal_comma = not all(map(spelling.may_be_thousands, commas))
    values = []
    for number, row in zip(numbers, rows, strict=True):
        if len(row) != len(rows[0]):
            raise source.error(
                f"{len(row)} columns, but line {numbers[0]} has {len(rows[0])}: a value is "
                "missing, or a separator stands inside a number",
                number,
            )
        try:
            for cell in row:
                if not cell:
                    raise spelling.BadNumber("a cell is empty")
                if points and "," in cell:
                    raise spelling.BadNumber(
                        f"{spelling.quote(cell)} is ambiguous: numbers here have both points and "
                        "commas. Write them with a decimal point and no grouping"
                    )
                values.append(spelling.scalar(cell, decimal_comma=decimal_comma))
        except spelling.BadNumber as error:
            raise source.error(str(error), number) from None
    return np.array(values).reshape(len(rows), len(rows[0]))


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
