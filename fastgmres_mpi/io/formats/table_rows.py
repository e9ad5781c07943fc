"""The rows of a text table as numbers. A long table is taken a block at a time, to save memory."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...native.numbers import parse_lines
from ..source import HEAD, Source
from . import spelling

STARTS_AS_VALUE = re.compile(
    r"[\s,;|\"'(\[]*[+\u2212-]?([.,]?\d|(nan|inf|infinity|na|n/a|null|none)\s*($|[,;\"])|#)", re.I
)
_SKIPPED = re.compile(r"[\s,;\"]*$|\s*\"?(#(?!N/A|[A-Z/0]+[!?])|%|!|//|```|Process \[\d+\]$)")
"""Empty rows, comments, and what PETSc's VecView prints between ranks."""

Line = tuple[int, str]
"""Its number in the file, and its text."""


def blocks(text: str) -> Iterator[str]:
    """Yield whole lines, with their ends."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + HEAD) + 1 or len(text)
        yield text[start:end]
        start = end


def lines_of(block: str, first: int) -> list[Line]:
    numbered = enumerate(block.split("\n"), first)
    return [(k, line.strip(" \xa0")) for k, line in numbered if not _SKIPPED.match(line)]


def uncommented(line: str) -> str:
    return line.partition(" #")[0]


def cells(line: str, delimiter: str | None) -> list[str]:
    line = uncommented(line)
    if delimiter is None:
        # Not str.split: a no-break space groups digits, and must not make two numbers of one.
        return [word.strip('"') for word in line.replace("\t", " ").split(" ") if word]
    found = line.split(delimiter)
    if '"' in line:
        found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    found = [cell.strip() for cell in found]
    while found and not found[-1]:
        found.pop()
    return found


@dataclass
class Words:
    """The columns of a CSV file that hold words and never a number."""

    columns: list[int]
    delimiter: str

    def dropped_from(self, line: str) -> str:
        """Return the other cells, each with a semicolon. A number in such a column stays."""
        numbered = enumerate(cells(line, self.delimiter))
        kept = (
            cell for k, cell in numbered if k not in self.columns or STARTS_AS_VALUE.match(cell)
        )
        return "".join(f"{cell};" for cell in kept)


@dataclass
class Rows:
    """Reads the rows of one table in order, as its first ones have shown them to be laid out."""

    source: Source
    first: int
    """The number of the first row's line."""
    width: int
    delimiter: str | None
    indent: int
    """The empty cells before the first number of each row."""
    words: Words | None
    has_points: bool = False
    has_commas: bool = False
    has_decimal_commas: bool = False

    def of_block(self, block: str, first: int) -> np.ndarray:
        plain = self._plain(block)
        if plain is not None:
            return plain
        found = lines_of(block, first)
        texts = (self.words.dropped_from(line) if self.words else line for _, line in found)
        rows = (cells(text, self.delimiter) for text in texts)
        unindented = [row if any(row[: self.indent]) else row[self.indent :] for row in rows]
        return self.of_cells([number for number, _ in found], unindented)

    def of_cells(self, numbers: list[int], rows: list[list[str]]) -> np.ndarray:
        commas = [cell for row in rows for cell in row if "," in cell]
        stray = "." if self.has_commas else ","  # whichever the earlier rows did not have
        self.has_points |= any("." in cell for row in rows for cell in row)
        self.has_commas |= bool(commas)
        self.has_decimal_commas |= not all(map(spelling.may_be_thousands, commas))
        values = []
        for number, row in zip(numbers, rows, strict=True):
            if len(row) != self.width:
                raise self.source.error(
                    f"{len(row)} columns, but line {self.first} has {self.width}: a value is "
                    "missing, or a separator stands inside a number",
                    number,
                )
            try:
                values.append(np.array([self._number(cell, stray) for cell in row]))
            except spelling.BadNumber as error:
                raise self.source.error(str(error), number) from None
        return np.array(values).reshape(len(rows), self.width)

    def _number(self, cell: str, stray: str) -> float | complex:
        if not cell:
            raise spelling.BadNumber("a cell is empty")
        if self.has_points and self.has_commas and stray in cell:
            raise spelling.BadNumber(
                f"{spelling.quote(cell)} is ambiguous: numbers here have both points and "
                "commas. Write them with a decimal point and no grouping"
            )
        return spelling.scalar(cell, decimal_comma=self.has_decimal_commas)

    def _plain(self, block: str) -> np.ndarray | None:
        """The quick way, for real numbers with nothing but one delimiter between them."""
        has_points, delimiter = "." in block, self.delimiter
        if self.words or self.indent or (has_points and self.has_commas):
            return None
        if self.has_decimal_commas and delimiter != ",":
            block = block.replace(",", ".")
        if delimiter:
            block = block.replace(f"{delimiter} ", delimiter)
            if any(blank in block for blank in " \t" if blank != delimiter):
                return None
        found = parse_lines(block.replace(delimiter or " ", " ").encode(), (), self.width)
        if not found or (delimiter and block.count(delimiter) != len(found[1]) * (self.width - 1)):
            return None
        self.has_points |= has_points
        return found[1]
