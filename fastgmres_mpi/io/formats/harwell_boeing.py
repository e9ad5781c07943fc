"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in Fortran's fixed fields."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..contents import Contents, Entries, Piece, Request, dense_piece
from ..source import Source, decode
from . import spelling, symmetry

TYPE_LINE = re.compile(r"^ *[rcpiq][surhz][ae]([ \t]+\d+){3,4}\s*\n[ \t]*\(", re.I | re.M)
_FORMAT = re.compile(
    r"\((?:([+-]?\d+)P,?)?([1-9]\d*)?\(?(?:([+-]?\d+)P,?)?(?:(\d+)X,)?"
    r"(I|F|E[SN]?|D|G)([1-9]\d*)(?:\.(\d+)(?:E\d+)?)?\)?\)"
)
_SYMMETRIES = {"S": "symmetric", "Z": "skew-symmetric", "H": "hermitian"}


@dataclass(frozen=True)
class _Format:
    per_line: int
    width: int
    decimals: int
    scale: int

    def fields(self, line: str, wanted: int) -> list[str]:
        """At most `wanted` fields. They may touch; some writers ignore their own widths."""
        wanted = min(wanted, self.per_line)
        words = line.split()
        if len(words) == wanted:
            return words
        starts = range(0, min(len(line.rstrip()), wanted * self.width), self.width)
        fields = [line[start : start + self.width].strip() for start in starts]
        return fields if all(len(field.split()) == 1 for field in fields) else words

    def real(self, word: str) -> float:
        value = spelling.real(re.sub(r"(?<=[\d.])(?=[+-]\d+$)", "e", word), decimal_comma=True)
        if value and self.decimals and "." not in word and "," not in word:
            raise spelling.BadNumber(
                f"{spelling.quote(word)} is ambiguous: without a decimal point, Fortran takes "
                f"its last {self.decimals} digits as decimals. Add the point"
            )
        # A scale factor applies only to numbers that have no exponent.
        if self.scale and not re.search(r"[\d.][a-zA-Z+-]", word):
            value /= 10.0**self.scale
        return value


class _Cards:
    """The lines of the file, read in order."""

    def __init__(self, source: Source, text: str, start: int) -> None:
        self.source = source
        self.lines = text.split("\n")
        self.number = start

    def error(self, cause: str) -> Exception:
        return self.source.error(cause, self.number)

    def next(self, what: str) -> str:
        while self.number < len(self.lines):
            self.number += 1
            if self.lines[self.number - 1].strip():
                return self.lines[self.number - 1]
        raise self.source.error(f"truncated: the file ends in the {what}")

    def numbers(self, what: str, count: int, form: _Format, convert: Callable) -> list[Any]:
        found: list[Any] = []
        while len(found) < count:
            line = re.sub(r"(?<=[EDed]) (?=\d)", "+", self.next(what))
            fields = form.fields(line, count - len(found))
            if self.number == len(self.lines) and len(line) < len(fields) * form.width:
                raise self.error("truncated: the last line is short and has no line end")
            try:
                found += map(convert, fields)
            except spelling.BadNumber as error:
                raise self.error(f"{error}, in the {what}") from None
        if len(found) > count:
            raise self.error(f"more {what} than the {count} in the header")
        return found

    def values(self, what: str, count: int, form: _Format, dtype: type) -> np.ndarray:
        reals = count * (2 if dtype is np.complex128 else 1)
        return np.array(self.numbers(what, reals, form, form.real), np.float64).view(dtype)

    def pattern(
        self, shape: tuple[int, int], count: int, forms: list[_Format]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each entry."""

        def row(word: str) -> int:
            index = spelling.integer(word)
            if not 1 <= index <= shape[0]:
                raise spelling.BadNumber(f"index {index} is out of the range 1 to {shape[0]}")
            return index - 1

        starts = self.numbers("column pointers", shape[1] + 1, forms[0], spelling.integer)
        if starts[0] != 1 or starts[-1] != count + 1 or starts != sorted(starts):
            raise self.error(f"the column pointers must rise from 1 to {count + 1}")
        rows = np.array(self.numbers("row indices", count, forms[1], row), np.int64)
        return rows, np.repeat(np.arange(shape[1]), np.diff(starts))

    def formats(self, needed: int) -> list[_Format]:
        line = "".join(self.next("header").upper().split())
        forms = []
        for text in re.findall(r"\((?:[^()]|\([^()]*\))*\)", line)[:needed]:
            match = _FORMAT.fullmatch(text)
            if not match or abs(int(match[1] or match[3] or 0)) > 99:
                raise self.error(f"unknown Fortran format {spelling.quote(text)}")
            outer, repeat, inner, gap, letter, width, decimals = match.groups()
            digits, scale = (0, 0) if letter == "I" else (decimals or 0, outer or inner or 0)
            forms.append(
                _Format(int(repeat or 1), int(width) + int(gap or 0), int(digits), int(scale))
            )
        if len(forms) < needed:
            raise self.error(f"expected {needed} Fortran formats, such as (16I5) or (5E16.8)")
        return forms


def read(source: Source, request: Request, comm: Any) -> Contents:
    text = decode(source.read_all())
    match = TYPE_LINE.search(text)
    assert match, "the format was recognised by this line"
    before = text[: match.start()]
    cards = _Cards(source, text, before.count("\n"))
    card_counts = before.rstrip().rpartition("\n")[2].split()
    has_vectors = len(card_counts) > 4 and card_counts[4].strip("0") != ""

    kind, *sizes = cards.next("header").upper().split()
    m, n, count = map(int, sizes[:3])
    if kind[2] == "E":
        raise cards.error("an elemental (unassembled) matrix: assemble it first")
    source.check_size((m, n), count * (2 if kind[1] in _SYMMETRIES else 1), cards.number)
    has_values = kind[0] not in "PQ"
    dtype = np.complex128 if kind[0] == "C" else np.float64
    forms = cards.formats(2 + has_values + has_vectors)
    vectors = cards.next("header").upper() if has_vectors else None

    rows, columns = cards.pattern((m, n), count, forms)
    values = cards.values("values", count, forms[2], dtype) if has_values else np.ones(count)
    contents = Contents(Entries((m, n), dtype, [Piece(rows, columns, values)]))
    if vectors is not None:
        _read_vectors(cards, vectors, forms, contents)
    for number, line in enumerate(cards.lines[cards.number :], cards.number + 1):
        if line.strip() and not line.lstrip().startswith(("%", "#")):
            raise source.error("overlong: it goes on after all that its header lists", number)
    contents.notes = symmetry.expand(
        source, contents.main, _SYMMETRIES.get(kind[1], "general"), comm
    )
    if not has_values:
        contents.notes.append("a pattern without values: every entry is taken as 1")
    return contents


def _read_vectors(cards: _Cards, header: str, forms: list[_Format], contents: Contents) -> None:
    """Right-hand sides, full (F) or sparse (M), then guesses (G) and solutions (X)."""
    match = re.match(r" *([FM])([GN ]?)([XN ]?)\s+(\d+)(?:\s+(\d+))?", header)
    if not match:
        raise cards.source.error(f"malformed right-hand side header {spelling.quote(header)}")
    (m, n), dtype = contents.main.shape, contents.main.dtype
    count = int(match[4])
    cards.source.check_size((m, count), max(m, n) * count)

    def full(what: str, length: int) -> Entries:
        values = cards.values(what, length * count, forms[-1], dtype)
        return Entries((length, count), dtype, [dense_piece(values, 0, (length, count), "F")], True)

    if match[1] == "F":
        b = full("right-hand sides", m)
    else:
        rows, columns = cards.pattern((m, count), int(match[5] or 0), forms)
        values = cards.values("right-hand sides", len(rows), forms[-1], dtype)
        b = Entries((m, count), dtype, [Piece(rows, columns, values)], True)
    x0 = full("starting guesses", n) if match[2] == "G" else None
    if match[3] == "X":
        full("exact solutions", n)
    if count:
        contents.b, contents.x0 = b, x0
