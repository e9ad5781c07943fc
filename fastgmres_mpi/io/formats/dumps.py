"""What solvers print of their matrices and vectors: PETSc's text viewers, and hypre's IJ files."""

import os
import re
from typing import Any

import numpy as np

from ..contents import Contents, Entries, Request, from_array
from ..source import Source, decode, open_source
from . import table, triplets
from .variables import Variable, choose

PETSC_ROWS = re.compile(r"^row \d+:( +\(\d+,|\s*$)", re.M)
MATLAB_SCRIPT = re.compile(r"^ *\w+ = \[\s*$", re.M)
_BLOCK = re.compile(r"^ *(\w+) = \[[^\n]*\n([^\]]*)\];?\s*(?:(\w+) = spconvert)?", re.M)
_PART = re.compile(r"(.*)\.\d{5}")
_HYPRE_MATRIX = re.compile(r"\s*(\d+) +(-?\d+) +(\d+) +(-?\d+) *\n(?=\s*\d+ +\d+ +\S+ *\n|\s*$)")
_HYPRE_VECTOR = re.compile(r"\s*(\d+) +(-?\d+) *\n(?=\s*\1 +\S+ *\n|\s*$)")


def _numbers(source: Source, text: str, widths: tuple[int, ...]) -> np.ndarray:
    array = table.parse(source, text).array if text.strip() else np.empty((0, widths[0]))
    if array.shape[1] not in widths:
        raise source.error(f"damaged: its lines have {array.shape[1]} numbers, not {widths[0]}")
    return array


def read_petsc_rows(source: Source, request: Request, comm: Any) -> Contents:
    """`-mat_view`, with lines such as `row 0: (0, 4.)  (1, -1.5)`."""
    text = decode(source.read_all())
    rows = re.findall(r"^row (\d+):(.*)", text, re.M)
    if [int(row) for row, _ in rows] != list(range(len(rows))):
        raise source.error("its rows are not those of one matrix, in order; keep only one view")
    lines = []
    for row, rest in rows:
        if re.sub(r"\(\d+, [^()]+\)", "", rest).strip():
            raise source.error(f"truncated or damaged in row {row}")
        lines += [f"{row} {j} {value}" for j, value in re.findall(r"\((\d+), ([^()]+)\)", rest)]
    array = _numbers(source, "\n".join(lines), (3,))
    i, j = array[:, :2].real.T
    if "type: " not in text and (i <= j).all() and (i < j).any():
        raise source.error("it holds one triangle: put 'type: sbaij' or 'type: aij' above it")
    if re.search(r"type: \w*sbaij", text):  # it holds the upper triangle
        array = np.vstack([array[i <= j], array[i < j][:, [1, 0, 2]]])
    i, j = array[:, :2].real.T
    shape = len(rows), max(len(rows), int(j.max(initial=0)) + 1)
    note = "PETSc's ASCII viewer rounds to six digits; its binary one keeps all"
    return Contents(triplets.from_columns(source, shape, i, j, array[:, 2:]), notes=[note])


def read_matlab_script(source: Source, request: Request, comm: Any) -> Contents:
    """`::ascii_matlab`: arrays as `name = [ ... ];`, and sparse ones through `spconvert`."""
    text, variables = decode(source.read_all()), {}
    blocks = _BLOCK.findall(text)
    if len(blocks) != len(MATLAB_SCRIPT.findall(text)) or text.count("zzz = [") > text.count(
        "(zzz"
    ):
        raise source.error("truncated: it ends inside an array")
    for name, body, sparse in blocks:
        if sparse:
            array = _numbers(source, body, (3, 4))
            i, j = array[:, :2].real.T - 1
            shape = int(i.max(initial=0)) + 1, int(j.max(initial=0)) + 1
            entries = triplets.from_columns(source, shape, i, j, array[:, 2:])
        else:
            entries = from_array(source, table.parse(source, body).array, name)
        while (sparse or name) in variables:
            name, sparse = f"{sparse or name}_", ""
        variables[sparse or name] = Variable.of(entries)
    return choose(source, variables, request)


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
        if first not in ((0, 1) if end is None else (end,)):
            raise part.error(f"its rows begin at {first}: a file is missing, or is of another run")
        base, end = base if arrays else first, last + 1
        arrays.append(_numbers(part, text[header.end() :], (3,) if is_matrix else (2,)))
        held = np.unique(arrays[-1][:, 0].real)
        if not (text.endswith("\n") and len(held) == end - first and (held >= first).all()):
            raise part.error(f"truncated or damaged: it lacks some of its rows, {first} to {last}")
    array, n = np.vstack(arrays), (end or 0) - base
    i, j = array[:, 0].real - base, array[:, 1].real - base
    if not is_matrix:
        vector = triplets.from_columns(source, (n, 1), i, 0 * i, array[:, 1:])
        entries = Entries(vector.shape, vector.dtype, vector.pieces, dense=True)
    elif j.max(initial=0) >= n:
        raise source.error(f"it has columns beyond its {n} rows: is a later rank's file missing?")
    else:
        entries = triplets.from_columns(source, (n, n), i, j, array[:, 2:])
    return Contents(entries, notes=[f"read hypre's files of {len(sources)} rank(s)"])
