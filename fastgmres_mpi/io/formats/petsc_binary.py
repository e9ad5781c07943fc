"""PETSc's binary format, of any scalar and index width. Each rank reads a share.

A file is a sequence of big-endian objects. It names neither width: the index width shows in the
first class number, and the scalar width in where the object ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ...errors import InputError, on_all_ranks
from ..contents import Contents, Entries, Piece, Request, checked_values, dense_piece, index_type
from ..ranks import before_and_total, share
from ..source import Source
from . import table

_VEC, _MAT, _IS = 1211214, 1211216, 1211218
_DENSE = -1
# With 32-bit indices, MatView writes this in place of a count that doesn't fit.
_TOO_MANY = 2**31 - 1
_ROWS_AT_ONCE = 2**22

SCALARS = {
    "float64": 8,
    "complex128": 16,
    "float32": 4,
    "complex64": 8,
    "float128": 16,
    "complex256": 32,
    "float16": 2,
}
"""Bytes of each scalar type. Of two that fit a file, the earlier is taken."""


@dataclass(frozen=True)
class _Object:
    kind: int
    shape: tuple[int, int]
    sparse: bool
    count: int
    """Of its scalars."""
    body: int
    """The offset after its header."""
    values: int
    """The offset of its scalars."""

    def end(self, scalar: str) -> int:
        return self.values + self.count * SCALARS[scalar]


def index_bytes(head: bytes) -> int | None:
    """4 or 8 if an object starts here."""
    for width in (4, 8):
        if len(head) >= width and int.from_bytes(head[:width], "big") in (_VEC, _MAT, _IS):
            return width
    return None


class _File:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.width = index_bytes(source.read(0, 8)) or 4

    def integers(self, offset: int, first: int, last: int) -> np.ndarray:
        data = self.source.read(offset + first * self.width, (last - first) * self.width)
        if len(data) < (last - first) * self.width:
            raise self.source.error("truncated: it ends inside the header of a PETSc object")
        return np.frombuffer(data, f">i{self.width}").astype(f"i{self.width}")

    def scalars(self, thing: _Object, scalar: str, first: int, last: int) -> np.ndarray:
        size = SCALARS[scalar]
        data = self.source.read(thing.values + first * size, (last - first) * size)
        if scalar in ("float128", "complex256"):
            return _from_quadruple(data).view(_dtype(scalar))
        return np.frombuffer(data, np.dtype(scalar).newbyteorder(">"))

    def object_at(self, offset: int) -> _Object:
        kind, m = self.integers(offset, 0, 2).tolist()
        n, count = self.integers(offset, 2, 4).tolist() if kind == _MAT else (1, _DENSE)
        if min(m, n) < 0 or count < _DENSE:
            raise self.source.error("damaged: a PETSc object has a negative size")
        body = offset + self.width * (4 if kind == _MAT else 2)
        if kind == _IS:
            return _Object(kind, (m, n), False, 0, body, body + m * self.width)
        if count == _DENSE:
            return _Object(kind, (m, n), False, m * n, body, body)
        if (self.width, count) == (4, _TOO_MANY):
            ends = pairwise([*range(0, m, _ROWS_AT_ONCE), m])
            count = sum(int(self.integers(body, *rows).sum(dtype=np.int64)) for rows in ends)
            if count < 0:
                raise self.source.error("damaged: a row has an impossible number of entries")
        return _Object(kind, (m, n), True, count, body, body + (m + count) * self.width)

    def is_boundary(self, offset: int) -> bool:
        if offset >= self.source.size:
            return offset == self.source.size
        return index_bytes(self.source.read(offset, 8)) == self.width

    def objects(self, stated: str | None) -> Iterator[tuple[_Object, str]]:
        """Every object with its scalar type: that of the one before it, if that fits."""
        offset, scalar = 0, stated or "float64"
        while offset < self.source.size:
            thing = self.object_at(offset)
            self.source.check_size(thing.shape, thing.count)
            tried = [scalar] if stated and not offset else [scalar, *SCALARS]
            fitting = [name for name in tried if self.is_boundary(thing.end(name))]
            if not fitting:
                fault = "truncated" if thing.end(scalar) > self.source.size else "overlong"
                raise self.source.error(
                    f"{fault}, or not of this scalar type: with {scalar} values, the PETSc object "
                    f"at byte {offset} would end at byte {thing.end(scalar)} of {self.source.size}"
                )
            scalar = min(fitting, key=thing.end)  # a wider one would swallow the next object
            if thing.kind != _IS:
                yield thing, scalar
            offset = thing.end(scalar)


def _dtype(scalar: str) -> type:
    return np.complex128 if scalar.startswith("complex") else np.float64


def _from_quadruple(data: bytes) -> np.ndarray:
    """IEEE binary128, for which NumPy has no type, rounded to double."""
    high, low = np.frombuffer(data, ">u8").reshape(-1, 2).T
    exponent = (high >> np.uint64(48) & np.uint64(0x7FFF)).astype(np.int32)
    fraction = (high & np.uint64(2**48 - 1)) * 2.0**-48 + 1 + low * 2.0**-112
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(np.where(high >> np.uint64(63), -fraction, fraction), exponent - 16383)


def read(source: Source, request: Request, comm: Any) -> Contents:
    stated = request.petsc_scalar
    with on_all_ranks(comm):
        if stated is not None and stated not in SCALARS:
            raise InputError(f"--petsc-scalar {stated}: expected one of {', '.join(SCALARS)}")
        file = _File(source)
        found = list(file.objects(stated))
        if not found:
            raise source.error("it holds only PETSc index sets: not a matrix or vector")
    matrices = [k for k, (thing, _) in enumerate(found) if thing.kind == _MAT]
    main, scalar = found[matrices[0] if matrices else 0]
    vectors = [
        thing
        for thing, its_scalar in found
        if thing.kind == _VEC and (thing.shape[0], its_scalar) == (main.shape[0], scalar)
    ]
    if not matrices:
        if len(vectors) < len(found):
            raise source.error("sizes disagree: its vectors differ in length or scalar type")
        contents = Contents(_read_dense(file, vectors, scalar, comm))
    else:
        reader = _read_sparse if main.sparse else _read_dense
        contents = Contents(reader(file, [main], scalar, comm))
        # The order of PETSc's own examples: the matrix, b, the initial guess.
        for role, thing in zip(("b", "x0"), vectors, strict=False):
            setattr(contents, role, _read_dense(file, [thing], scalar, comm))
        if unused := len(found) - 1 - len(vectors[:2]):
            contents.notes.append(f"{unused} further PETSc object(s) in the file are not used")
        if not vectors and (others := [t.shape[0] for t, _ in found if t.kind == _VEC]):
            contents.passed_over = (
                f"it also holds a vector of {others[0]} values, which doesn't fit"
            )
    rivals = [name for name, size in SCALARS.items() if size == SCALARS[scalar] and name != scalar]
    if stated is None and scalar != "complex128" and not rivals:
        contents.notes.append(f"by the file's length, its values are {scalar}")
    elif stated is None:
        words = "real double" if scalar == "float64" else "complex double"
        contents.notes.append(
            f"values read as {words} ({scalar}); if they are {rivals[0]}, which has the same "
            f"length, give --petsc-scalar {rivals[0]}"
        )
    return contents


def _read_dense(file: _File, things: list[_Object], scalar: str, comm: Any) -> Entries:
    """One dense matrix, or vectors side by side."""
    m, n = things[0].shape
    first, last = share(m * n, comm)
    pieces = []
    with on_all_ranks(comm), file.source.blaming("PETSc file"):
        file.source.check_size((m, n * len(things)), m * n * len(things))
        for k, thing in enumerate(things):
            i, j, values = dense_piece(file.scalars(thing, scalar, first, last), first, (m, n), "C")
            label = "a vector" if thing.kind == _VEC else "the matrix"
            pieces.append(checked_values(file.source, Piece(i, j + k, values), label))
    return Entries((m, n * len(things)), _dtype(scalar), pieces, dense=True)


def _read_sparse(file: _File, things: list[_Object], scalar: str, comm: Any) -> Entries:
    (thing,), source = things, file.source
    m, n = thing.shape
    start, stop = share(m, comm)
    with on_all_ranks(comm), source.blaming("PETSc file"):
        lengths = file.integers(thing.body, start, stop)
        if ((lengths < 0) | (lengths > thing.count)).any():
            raise source.error("damaged: a row has an impossible number of entries")
    count = int(lengths.sum(dtype=np.int64))
    first, total = before_and_total(count, comm)
    with on_all_ranks(comm), source.blaming("PETSc file"):
        if total != thing.count:
            raise source.error(f"its rows have {total} entries, but its header says {thing.count}")
        rows: np.ndarray = np.repeat(np.arange(start, stop, dtype=index_type(m, n)), lengths)
        columns = file.integers(thing.body, m + first, m + first + count)
        outside = (columns < 0) | (columns >= n)
        if outside.any():
            k = outside.argmax()
            raise source.error(
                f"column index {columns[k]} in row {rows[k]} is out of the range 0 to {n - 1}"
            )
        values = file.scalars(thing, scalar, first, first + count)
        piece = checked_values(source, Piece(rows, columns, values), "the matrix")
    return Entries(thing.shape, _dtype(scalar), [piece])


def _index_format(bits: int, *sizes: int) -> str:
    return ">i8" if bits == 64 or index_type(*sizes) is np.int64 else ">i4"


def _big_endian(values: np.ndarray) -> bytes:
    return values.astype(values.dtype.newbyteorder(">")).tobytes()


def encode_vectors(local: np.ndarray, n: int, leader: bool, bits: int) -> list[bytes]:
    """A Vec for each column."""
    header = np.array([_VEC, n], _index_format(bits, n)).tobytes() if leader else b""
    return [part for column in table.as_columns(local).T for part in (header, _big_endian(column))]


def encode_matrix(matrix: Any, vectors: list[np.ndarray], bits: int) -> Iterator[bytes]:
    index = _index_format(bits, *matrix.shape, matrix.nnz)
    dtype = np.result_type(matrix.dtype, *vectors)
    for integers in ([_MAT, *matrix.shape, matrix.nnz], np.diff(matrix.indptr), matrix.indices):
        yield np.asarray(integers, index).tobytes()
    yield _big_endian(matrix.data.astype(dtype, copy=False))
    for vector in vectors:
        yield from encode_vectors(
            vector.astype(dtype), len(vector), True, 64 if "8" in index else 32
        )
