"""Matrix Market files. Each rank parses its own range of bytes."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import on_all_ranks
from ..contents import Contents, Entries, Piece, Request, dense_piece
from ..ranks import before_and_total, share
from ..source import BLOCK, HEAD, Source, decode, wide_encoding
from . import market_body, spelling, symmetry, table
from .market_body import Layout

BANNER = re.compile(r"^[^\S\n]*\"?%+ ?matrix ?market(?=[\s,;]+(matrix|vector)\b)", re.I | re.M)
_NO_FIELD = re.compile(r"(coordinate|array)\s+(general|symmetric|skew-symmetric)\s*$", re.I)
_REALS = {"real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2, "pattern": 0}
_LONGEST_LINE = 1 << 24


@dataclass(frozen=True)
class _Header:
    layout: Layout
    symmetry: str
    count: int
    """Of the lines of numbers that must follow."""
    body: int
    """The offset where they start."""
    notes: tuple[str, ...] = ()


def can_be_split(head: bytes) -> bool:
    """Whether a line feed byte, and nothing else, ends a line."""
    return not wide_encoding(head) and not re.search(rb"\r[^\r\n]", head)


def read(source: Source, request: Request, comm: Any) -> Contents:
    with on_all_ranks(comm), source.blaming("Matrix Market file"):
        if not can_be_split(source.read(0, HEAD)):
            source = source.holding(decode(source.read_all()).encode())
        header = _read_header(source)
        start, stop = (header.body + edge for edge in share(source.size - header.body, comm))
        pieces, count = [], 0
        for offset, text in _blocks(source, start, stop):
            pieces.append(_parse(source, offset, text, header.layout))
            count += len(pieces[-1].values)
            if count > header.count:
                break
    first, total = before_and_total(count, comm)
    if total > header.count:
        raise source.error(f"overlong: it has more entries than the {header.count} in its header")
    if total < header.count:
        raise source.error(f"truncated: it has {total} of the {header.count} entries in its header")

    layout = header.layout
    if not layout.indices and pieces:
        pieces = [_place(np.concatenate([piece.values for piece in pieces]), first, header)]
    dtype = np.complex128 if layout.reals == 2 else np.float64
    entries = Entries(layout.shape, dtype, pieces, dense=not layout.indices)
    notes = [*header.notes, *symmetry.expand(source, entries, header.symmetry, comm)]
    if not layout.reals:
        notes.append("a pattern without values: every entry is taken as 1")
    return Contents(entries, notes=notes)


def _read_header(source: Source) -> _Header:
    kind = None
    with source.open() as stream:
        for number, raw in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), b""), 1):
            line = decode(raw)
            try:
                if kind is None:
                    if banner := BANNER.match(line):
                        text, guessed = _NO_FIELD.subn(r"\1 real \2", line[banner.end() :])
                        kind = _parse_banner(text)
                elif words := market_body.words_of(line):
                    header = _parse_sizes(words, *kind, body=stream.tell())
                    stored = header.count * (1 if header.symmetry == "general" else 2)
                    source.check_size(header.layout.shape, stored, number)
                    note = "its banner names no field, and its lines are those of a real matrix"
                    return replace(header, notes=(note,) * guessed)
            except spelling.BadNumber as error:
                raise source.error(str(error), number) from None
    raise source.error("truncated: the line of sizes is missing")


def _parse_banner(text: str) -> tuple[str, str, str, str]:
    words = market_body.words_of(text.lower().replace(",", " "))
    choices = {
        "object": ("matrix", "vector"),
        "format": ("coordinate", "array"),
        "field": tuple(_REALS),
        "symmetry": ("general", *symmetry.MIRRORS),
    }
    words, remark = words[: len(choices)], words[len(choices) :]
    if len(words) < len(choices) or any(set(remark) & set(known) for known in choices.values()):
        raise spelling.BadNumber(
            "the banner needs four words, as in '%%MatrixMarket matrix coordinate real general'"
        )
    for word, (what, known) in zip(words, choices.items(), strict=True):
        if word not in known:
            raise spelling.BadNumber(
                f"unknown {what} {spelling.quote(word)} in the banner: expected {', '.join(known)}"
            )
    if words[1:3] == ["array", "pattern"] or words[:2] == ["vector", "coordinate"]:
        raise spelling.BadNumber(f"'{' '.join(words[:3])}' is not a Matrix Market type")
    return words[0], words[1], words[2], words[3]


def _parse_sizes(
    words: list[str], thing: str, storage: str, field: str, mirror: str, body: int
) -> _Header:
    words = " ".join(words).replace(",", " ").split()
    if thing == "vector" and len(words) == 1:
        words.append("1")
    sparse = storage == "coordinate"
    if len(words) != 2 + sparse:
        wanted = "rows, columns and entries" if sparse else "rows and columns"
        raise spelling.BadNumber(f"expected {wanted}, found {spelling.quote(' '.join(words))}")
    m, n, *stated = sizes = [spelling.integer(word) for word in words]
    if min(sizes) < 0:
        raise spelling.BadNumber("a size is negative")
    if mirror != "general" and m != n:
        raise spelling.BadNumber(f"a {mirror} matrix must be square, not {m} x {n}")
    full = {"general": m * n, "skew-symmetric": n * (n - 1) // 2}.get(mirror, n * (n + 1) // 2)
    layout = Layout((m, n), 2 * sparse, _REALS[field])
    return _Header(layout, mirror, stated[0] if sparse else full, body)


def _blocks(source: Source, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
    """The lines that begin in [start, stop), a block at a time, with each block's offset."""
    with source.open() as stream:

        def line_start(offset: int) -> int:
            stream.seek(offset - 1)
            if len(stream.readline(_LONGEST_LINE)) == _LONGEST_LINE:
                raise source.error("the line is absurdly long", _line_at(source, offset))
            return stream.tell()

        start = line_start(start)
        while start < stop:
            end = line_start(min(start + BLOCK, stop))
            text = source.read(start, end - start)
            yield start, text if text.endswith(b"\n") else text + b"\n"
            start = end


def _line_at(source: Source, offset: int) -> int:
    starts = range(0, offset, BLOCK)
    return 1 + sum(source.read(at, min(BLOCK, offset - at)).count(b"\n") for at in starts)


def _parse(source: Source, offset: int, text: bytes, layout: Layout) -> Piece:
    try:
        return market_body.parse(text, layout)
    except market_body.BadLine as error:
        raise source.error(str(error), _line_at(source, offset) + error.lines_before) from None


def _place(values: np.ndarray, first: int, header: _Header) -> Piece:
    """Give indices to the values of an array file: by columns, of the lower triangle or all."""
    if header.symmetry == "general":
        return dense_piece(values, first, header.layout.shape, "F")
    n = header.layout.shape[0]
    below = int(header.symmetry == "skew-symmetric")
    ends = np.cumsum(np.arange(n - below, 0, -1))
    positions = np.arange(first, first + len(values))
    columns = np.searchsorted(ends, positions, side="right")
    return Piece(n + positions - ends[columns], columns, values)


def _banner(storage: str, values: np.ndarray, *sizes: int) -> bytes:
    field = "complex" if np.iscomplexobj(values) else "real"
    return (
        f"%%MatrixMarket matrix {storage} {field} general\n{' '.join(map(str, sizes))}\n".encode()
    )


def _parts(values: np.ndarray) -> list[np.ndarray]:
    return [values.real, values.imag] if np.iscomplexobj(values) else [values]


def encode_vectors(local: np.ndarray, n: int, leader: bool) -> list[bytes]:
    columns = table.as_columns(local).T
    header = _banner("array", local, n, len(columns)) if leader else b""
    return [header, *(b"".join(table.lines(_parts(column), " ")) for column in columns)]


def encode_matrix(matrix: Any) -> Iterator[bytes]:
    coo = matrix.tocoo()
    yield _banner("coordinate", coo.data, *coo.shape, coo.nnz)
    yield from table.lines([coo.row + 1, coo.col + 1, *_parts(coo.data)], " ")
