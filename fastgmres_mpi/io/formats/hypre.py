"""hypre's IJ files, as text or binary. Each rank has written one."""

import os
import re
from typing import Any, NamedTuple

import numpy as np

from ..contents import Contents, Entries, Request, checked_values
from ..source import Source, decode, open_source
from . import table, triplets

_PART = re.compile(r"(.*)\.\d{5}(\.bin)?")
_MATRIX = re.compile(r"\s*(\d+) +(-?\d+) +(\d+) +(-?\d+) *\n(?=\s*\d+ +\d+ +\S+ *\n|\s*$)")
_VECTOR = re.compile(r"\s*(\d+) +(-?\d+) *\n(?=\s*\1 +\S+ *\n|\s*$)")
# A binary header has so many 64-bit integers. It begins with version 1 and a size in bytes.
_MATRIX_HEADER, _VECTOR_HEADER = 11, 8
BINARY = re.compile(rb"\x01\0{7}[\x04\x08\x10]\0{7}")


class _Part(NamedTuple):
    first: int
    end: int
    """Its rows are those from the first up to this one."""
    array: np.ndarray
    """Each entry's row, its column if it is a matrix's, and its value."""
    total: int | None = None
    """The rows of all ranks, if the file tells."""


def is_text(name: str, head: str) -> bool:
    """A vector's first line could be a row of any table, so its length or name must fit too."""
    if found := _MATRIX.match(head):
        return found[1] == found[3] or bool(_PART.fullmatch(name))
    if not (found := _VECTOR.match(head)):
        return False
    return bool(_PART.fullmatch(name)) or head.count("\n") == int(found[2]) - int(found[1]) + 2


def parts_of(path: str) -> list[str]:
    """Return the files of all ranks, given one of them or their common name. Else none."""
    named = _PART.fullmatch(path)
    if not named and os.path.lexists(path):
        return []
    stem, suffix = (named[1], named[2] or "") if named else (path, "")
    if not (named or os.path.isfile(f"{stem}.00000")):
        suffix = ".bin"
    parts: list[str] = []
    while os.path.isfile(part := f"{stem}.{len(parts):05}{suffix}"):
        parts.append(part)
    return parts if not named or path in parts else []


def read(source: Source, request: Request, comm: Any) -> Contents:
    sources = [open_source(part) for part in parts_of(source.name)] or [source]
    head = sources[0].read(0, 1000)
    if BINARY.match(head):
        # The third number is the size of a matrix's values, or a vector's first row.
        is_matrix = int.from_bytes(head[16:24], "little") in (4, 8, 16)
        read_part = _binary_matrix if is_matrix else _binary_vector
    else:
        is_matrix = bool(_MATRIX.match(decode(head)))
        read_part = _text_matrix if is_matrix else _text_vector
    parts: list[_Part] = []
    for file in sources:
        part = read_part(file)
        # The rows may be counted from any number. Only the name shows that no file comes before.
        may_begin = part.first < 2 or file.name.endswith((".00000", ".00000.bin"))
        if not (part.first == parts[-1].end if parts else may_begin):
            cause = "a file is missing, or is of another run"
            raise file.error(f"its rows begin at {part.first}: {cause}")
        parts.append(part)
    base, n = parts[0].first, parts[-1].end - parts[0].first
    if any(part.total not in (None, n) for part in parts):
        raise source.error(f"its files have {n} of {parts[0].total} rows: is one missing?")
    # A rank's file may hold entries of another rank's rows.
    array = np.vstack([parts.pop(0).array for _ in sources])
    entries = _entries(source, array, base, n)
    entries.pieces = [checked_values(source, piece) for piece in entries.pieces]
    return Contents(entries, notes=[f"read hypre's files of {len(sources)} rank(s)"])


def _entries(source: Source, array: np.ndarray, base: int, n: int) -> Entries:
    if len(lacking := np.setdiff1d(base + np.arange(min(n, len(array) + 1)), array[:, 0].real)):
        raise source.error(f"truncated or damaged: it lacks some of its rows, such as {lacking[0]}")
    i = array[:, 0].real - base
    if array.shape[1] == 2:
        vector = triplets.from_columns(source, (n, 1), i, 0 * i, array[:, 1:])
        return Entries(vector.shape, vector.dtype, vector.pieces, dense=True)
    j = array[:, 1].real - base
    if j.max(initial=0) >= n:
        raise source.error(f"it has columns beyond its {n} rows: is a later rank's file missing?")
    return triplets.from_columns(source, (n, n), i, j, array[:, 2:])


def _text_matrix(file: Source) -> _Part:
    return _text(file, _MATRIX, 3)


def _text_vector(file: Source) -> _Part:
    return _text(file, _VECTOR, 2)


def _text(file: Source, first_line: re.Pattern, width: int) -> _Part:
    """It begins with its range of rows, and for a matrix that of its columns."""
    text = decode(file.read_all())
    if not (header := first_line.match(text)):
        raise file.error("damaged: it doesn't begin with a range of rows, as hypre's files do")
    array = table.numbers(file, text[header.end() :], (width,))
    if not text.endswith("\n"):
        raise file.error("truncated: it ends inside a line")
    return _Part(int(header[1]), int(header[2]) + 1, array)


def _binary_matrix(file: Source) -> _Part:
    """After the header come all the rows of its entries, all their columns, and their values."""
    _, index_size, value_size, rows, columns, _, count, first, last, *_ = _header(
        file, _MATRIX_HEADER
    )
    if rows != columns:
        raise file.error(f"the matrix is not square: {rows} x {columns}")
    kinds = ("i", index_size), ("i", index_size), ("f", value_size)
    return _Part(
        first, last + 1, np.column_stack(_arrays(file, _MATRIX_HEADER, count, kinds)), rows
    )


def _binary_vector(file: Source) -> _Part:
    _, value_size, first, end, rows, count, components, _ = _header(file, _VECTOR_HEADER)
    if components != 1:
        raise file.error(f"it has {components} components; write each as a vector of its own")
    (values,) = _arrays(file, _VECTOR_HEADER, count, (("f", value_size),))
    return _Part(first, end, np.column_stack([first + np.arange(count), values]), rows)


def _header(file: Source, length: int) -> list[int]:
    data = file.read(0, 8 * length)
    if len(data) < 8 * length or not BINARY.match(data):
        raise file.error("truncated or damaged: it lacks the header of hypre's binary files")
    return np.frombuffer(data, "<i8").tolist()


def _arrays(
    file: Source, header: int, count: int, kinds: tuple[tuple[str, int], ...]
) -> list[np.ndarray]:
    if any(size not in (4, 8) for _, size in kinds):
        raise file.error("its values may be complex or long doubles; write them as text instead")
    at, expected = 8 * header, 8 * header + count * sum(size for _, size in kinds)
    if file.size != expected:
        raise file.error(f"truncated or damaged: it has {file.size} bytes, not {expected}")
    data, arrays = file.read_all(), []
    for kind, size in kinds:
        arrays.append(np.frombuffer(data, f"<{kind}{size}", count, at).astype(float))
        at += count * size
    return arrays
