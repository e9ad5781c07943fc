"""The lines of a Matrix Market file after its header: quickly if plain, else one by one."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO

import numpy as np
import scipy.io
from threadpoolctl import ThreadpoolController

from . import spelling
from .contents import Piece, index_type
from .plain_lines import count_plain_lines
from .source import decode

_COMPILED_MMREAD = tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 12)
_RESPELL = bytes.maketrans(b"dD\t", b"ee ")
_FIELDS = {0: "pattern", 1: "real", 2: "complex"}
_WORTH_MMREAD = 1 << 14
"""Bytes of text below which NumPy has finished before SciPy has started."""


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, int]
    indices: int
    """On each line: 2, or 0 in an array file."""
    reals: int
    """On each line: 0 for a pattern, 1, or 2 for complex values."""


class BadLine(Exception):
    def __init__(self, cause: str, lines_before: int) -> None:
        super().__init__(cause)
        self.lines_before = lines_before


@contextmanager
def one_thread(size: int) -> Iterator[None]:
    """Keep mmread from starting a thread for every core, on every rank."""
    if size < _WORTH_MMREAD:
        yield
        return
    # threadpoolctl sees the reader only once it is loaded.
    scipy.io.mminfo(BytesIO(b"%%MatrixMarket matrix array real general\n1 1\n1\n"))
    with ThreadpoolController().select(user_api="scipy").limit(limits=1):
        yield


def words_of(line: str) -> list[str]:
    """The fields of a line, without a comment or a spreadsheet's quotes and empty cells."""
    return (
        re.split("[%#!]", line, maxsplit=1)[0]
        .replace(";", " ")
        .replace('"', " ")
        .strip(" ,")
        .split()
    )


def parse(text: bytes, layout: Layout) -> Piece:
    """Whole lines. The piece of an array file has no indices yet."""
    count = count_plain_lines(text, layout.indices, layout.reals)
    plain = text
    if count is None:
        plain = text.translate(_RESPELL)
        count = count_plain_lines(plain, layout.indices, layout.reals)
    if count:
        try:
            piece = _parse_plain(plain, layout, count)
            if np.isfinite(piece.values).all():
                return piece
        except (ValueError, OverflowError):
            pass  # going line by line will name the cause
    return _parse_carefully(text, layout)


class _Blocks:
    """A stream that hands over whole blocks, since mmread asks for a kilobyte at a time."""

    def __init__(self, *blocks: bytes) -> None:
        self._blocks = iter(blocks)

    def read(self, size: int = -1) -> bytes:
        return next(self._blocks, b"")


def _parse_plain(text: bytes, layout: Layout, count: int) -> Piece:
    if _COMPILED_MMREAD and layout.indices and len(text) >= _WORTH_MMREAD:
        header = "%%MatrixMarket matrix coordinate {} general\n{} {} {}\n".format(
            _FIELDS[layout.reals], *layout.shape, count
        )
        try:
            matrix = scipy.io.mmread(_Blocks(header.encode(), text))
            return Piece(matrix.row, matrix.col, matrix.data)
        except ValueError:
            pass  # it refuses a leading plus sign, which NumPy takes
    table = np.loadtxt(BytesIO(text), ndmin=2)
    indices = table[:, : layout.indices]
    if layout.indices and ((indices < 1) | (indices > layout.shape)).any():
        raise ValueError("index out of range")
    return _piece(table, layout)


def _piece(table: np.ndarray, layout: Layout) -> Piece:
    values = (
        np.array(table[:, layout.indices :], order="C") if layout.reals else np.ones(len(table))
    )
    if layout.reals == 2:
        values = values.view(np.complex128)
    indices = table[:, :2].T - 1 if layout.indices else np.empty((2, 0))
    rows, columns = indices.astype(index_type(*layout.shape), order="C")
    return Piece(rows, columns, values.ravel())


def _parse_carefully(text: bytes, layout: Layout) -> Piece:
    table = []
    # The blank keeps stray bytes at the start of a block from passing for a byte-order mark.
    for number, line in enumerate(decode(b"  " + text).split("\n")):
        if words := words_of(line.rstrip("\x1a")):
            try:
                table.append(_numbers(words, layout))
            except spelling.BadNumber as error:
                raise BadLine(str(error), number) from None
    return _piece(np.array(table, float).reshape(-1, layout.indices + layout.reals), layout)


def _numbers(words: list[str], layout: Layout) -> list[float]:
    wanted = layout.indices + layout.reals
    line = " ".join(words)
    cells = [cell.strip() for cell in line.split(",")]
    if len(cells) == wanted and not any(" " in cell for cell in cells):
        words = cells
    if len(words) != wanted:
        raise spelling.BadNumber(
            f"the header calls for {wanted} numbers on a line, but {spelling.quote(line)} has "
            f"{len(words)}" + (": the line is incomplete" if len(words) < wanted else "")
        )
    indices = [spelling.integer(word) for word in words[: layout.indices]]
    for kind, index, size in zip(("row", "column"), indices, layout.shape, strict=False):
        if not 1 <= index <= size:
            hint = ": Matrix Market counts from 1, not from 0" if index == 0 else ""
            raise spelling.BadNumber(f"{kind} index {index} is out of the range 1 to {size}{hint}")
    return [*indices, *map(spelling.real, words[layout.indices :])]
