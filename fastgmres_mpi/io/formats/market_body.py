"""The lines of a Matrix Market file after its header: quickly if plain, else one by one."""

import re
from dataclasses import dataclass

import numpy as np

from ...native.numbers import parse_lines
from ..contents import Piece, index_type
from ..source import decode
from . import spelling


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
    found = parse_lines(text, layout.shape[: layout.indices], layout.reals)
    indices, values = found or _parse_carefully(text, layout)  # which names any fault
    if not layout.indices:
        indices = np.empty((2, 0))
    if layout.reals == 2:
        values = values.view(np.complex128)
    rows, columns = indices.astype(index_type(*layout.shape), order="C")
    return Piece(rows, columns, values.ravel() if layout.reals else np.ones(len(values)))


def _parse_carefully(text: bytes, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    table = []
    # The blank keeps stray bytes at the start of a block from passing for a byte-order mark.
    for number, line in enumerate(decode(b"  " + text).split("\n")):
        if words := words_of(line.rstrip("\x1a")):
            try:
                table.append(_numbers(words, layout))
            except spelling.BadNumber as error:
                raise BadLine(str(error), number) from None
    numbers = np.array(table, float).reshape(-1, layout.indices + layout.reals)
    return numbers[:, : layout.indices].T - 1, numbers[:, layout.indices :].copy()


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
