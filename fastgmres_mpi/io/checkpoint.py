"""The checkpoint file. Its bytes don't depend on the number of ranks that wrote it.

MAGIC, then the version, the header's length and the header's CRC-32, as little-endian uint32
the header, in JSON, padded with spaces to a multiple of 16 bytes
each column of x, then each deflation vector: n little-endian scalars
the checksum of those vectors, as a uint64

Only a run that aims at the error writes the header's key `error_estimates`.
"""

import itertools
import json
import os
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..errors import InputError, on_all_ranks
from . import LocalSystem, atomic

MAGIC = b"fastgmres checkpoint"
VERSION = 1
_PREFIX = struct.Struct(f"<{len(MAGIC)}sIII")
_CHECKSUM = struct.Struct("<Q")
_LONGEST_HEADER = 1 << 24
_SCALARS = ("<f4", "<f8", "<c8", "<c16")
_CHUNK = 1 << 15
_STATE_FIELDS: dict[str, Any] = {
    "column": int,
    "pc": str,
    "rtol": float | int,
    "atol": float | int,
    "deflation_count": int,
}


@dataclass(frozen=True)
class State:
    """Where a run stands. Arrays hold this rank's rows."""

    x: NDArray
    """A column for each column of b."""
    column: int
    """The one being solved."""
    pc: str
    rtol: float
    atol: float
    deflation_count: int = 0
    deflation: Iterable[NDArray] = ()
    """Read once and in order, on all ranks together."""
    error_estimates: list[float | None] | None = None
    """None if a tolerance was given. Else there is one for each column that is finished."""


class Checkpoint:
    """The checkpoint of one system at one path. Every method is collective."""

    def __init__(self, path: str, comm: Any, system: LocalSystem, b: NDArray) -> None:
        self._path, self._comm = path, comm
        self._n, self._start = system.n, system.start
        self._rows, self._columns = b.shape
        hashes = _hash_matrix(system), sum(map(self._hash_column, itertools.count(), b.T))
        matrix, rhs = (f"{self._total(part):016x}" for part in hashes)
        self._identity = {"n": self._n, "columns": self._columns, "matrix": matrix, "rhs": rhs}

    def save(self, state: State) -> None:
        """Replace the file atomically. On an InputError the previous one is as it was."""
        scalar = state.x.dtype.newbyteorder("<")
        fields = {key: getattr(state, key) for key in _STATE_FIELDS}
        if state.error_estimates is not None:
            fields["error_estimates"] = state.error_estimates
        header = json.dumps({**self._identity, "scalar": scalar.str, **fields}).encode()
        header += b" " * (-len(header) % 16)
        head = _PREFIX.pack(MAGIC, VERSION, len(header), zlib.crc32(header)) + header
        count = self._columns + state.deflation_count
        size = len(head) + count * self._n * scalar.itemsize
        with self._replacing() as write:
            checksum = 0
            vectors = itertools.chain(state.x.T, state.deflation)
            for index, vector in zip(range(count), vectors, strict=True):
                local = np.ascontiguousarray(vector, scalar)
                first = index * self._n + self._start
                checksum += _hash_stored(local, first)
                write(len(head) + first * scalar.itemsize, local.data)
            checksum = self._total(checksum)
            if self._comm.rank == 0:
                write(0, head)
                write(size, _CHECKSUM.pack(checksum))

    def load(self, scalar: DTypeLike) -> State | None:
        """All of the file is verified first. None if there is none, but one could be saved."""
        if not self._comm.bcast(os.path.exists(self._path)):
            with self._replacing(rehearsal=True):
                return None
        with on_all_ranks(self._comm), self._opened() as file:
            header = self._read_header(file)
            stored, offset = np.dtype(header["scalar"]), file.tell()
            self._check_identity(header, stored, np.dtype(scalar))
            count = self._columns + header["deflation_count"]
            end = offset + count * self._n * stored.itemsize
            size = os.fstat(file.fileno()).st_size
            if size != end + _CHECKSUM.size:
                raise self._damaged(f"it has {size} bytes instead of {end + _CHECKSUM.size}")
            file.seek(end)
            (expected,) = _CHECKSUM.unpack(file.read(_CHECKSUM.size))
            x, checksum = np.empty((self._rows, self._columns), scalar, order="F"), 0
            for index, vector in enumerate(self._vectors(offset, stored, range(count))):
                checksum += _hash_stored(vector, index * self._n + self._start)
                if index < self._columns:
                    x[:, index] = vector
        if self._total(checksum) != expected:
            raise self._damaged("its checksum is wrong")
        deflation = self._vectors(offset, stored, range(self._columns, count))
        return State(
            x=x,
            deflation=(vector.astype(scalar, copy=False) for vector in deflation),
            error_estimates=header.get("error_estimates"),
            **{key: header[key] for key in _STATE_FIELDS},
        )

    @contextmanager
    def _replacing(self, rehearsal: bool = False) -> Iterator[Callable[[int, Any], None]]:
        """Yield write(offset, bytes). Failures wait for the end: the block holds collectives."""
        comm, name = self._comm, ""
        failures: list[OSError] = []

        def attempt(action: Callable[[], object]) -> None:
            if not failures:
                try:
                    action()
                except OSError as error:
                    failures.append(error)

        def write(offset: int, data: Any) -> None:
            attempt(lambda: (file.seek(offset), file.write(data)))

        with suppress(_Rehearsed), ExitStack() as replacement:
            with on_all_ranks(comm):
                if comm.rank == 0:
                    atomic.remove_abandoned(self._path)
                    name = replacement.enter_context(atomic.replacing(self._path)).name
            name = comm.bcast(name)
            with on_all_ranks(comm):
                try:
                    file = open(name, "r+b")  # noqa: SIM115
                except OSError as error:
                    raise InputError(
                        f"{self._path}: rank {comm.rank} can't write there ({error.strerror}); "
                        "a checkpoint needs a folder that all ranks share"
                    ) from None
            try:
                yield write
                attempt(file.flush)
                attempt(lambda: os.fsync(file.fileno()))
            finally:
                with suppress(OSError):  # closing repeats a failed flush
                    file.close()
            with on_all_ranks(comm):
                if failures:
                    raise InputError(f"{self._path}: can't be written: {failures[0].strerror}")
            if rehearsal:
                raise _Rehearsed
            with on_all_ranks(comm):
                replacement.close()

    @contextmanager
    def _opened(self) -> Iterator[BinaryIO]:
        try:
            if os.path.exists(self._path) and not os.path.isfile(self._path):
                raise InputError(f"{self._path}: a checkpoint must be a regular file")
            with open(self._path, "rb") as file:
                yield file
        except OSError as error:
            raise InputError(f"{self._path}: can't read the checkpoint: {error.strerror}") from None

    def _vectors(self, offset: int, scalar: np.dtype, indices: range) -> Iterator[NDArray]:
        with self._opened() as file:
            for index in indices:
                file.seek(offset + (index * self._n + self._start) * scalar.itemsize)
                yield np.fromfile(file, scalar, self._rows)

    def _read_header(self, file: BinaryIO) -> dict[str, Any]:
        prefix = file.read(_PREFIX.size)
        if not prefix or not MAGIC.startswith(prefix[: len(MAGIC)]):
            raise self._refusal("not a fastgmres checkpoint, or a damaged one")
        if len(prefix) < _PREFIX.size:
            raise self._damaged("it ends inside its header")
        _, version, length, crc = _PREFIX.unpack(prefix)
        if version != VERSION:
            raise self._refusal(f"a checkpoint of version {version}; this release reads {VERSION}")
        text = file.read(min(length, _LONGEST_HEADER))
        try:
            header = json.loads(text)
            is_sound = (
                zlib.crc32(text) == crc
                and self._identity.keys() <= header.keys()
                and all(isinstance(header[key], kind) for key, kind in _STATE_FIELDS.items())
                and header["scalar"] in _SCALARS
                and 0 <= header["column"] < header["columns"]
                and header["deflation_count"] >= 0
                and _are_estimates(header.get("error_estimates"), header["columns"])
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            is_sound = False
        if not is_sound:
            raise self._damaged("its header is corrupt")
        return dict(header)

    def _check_identity(self, header: dict[str, Any], stored: np.dtype, wanted: np.dtype) -> None:
        if stored.kind == "c" and wanted.kind != "c":
            raise self._refusal("the checkpoint needs a complex PETSc, like the one that wrote it")
        differences = {
            "n": f"it has {header['n']} rows, not {self._n}",
            "matrix": "its matrix differs",
            "columns": f"its b has {header['columns']} column(s), not {self._columns}",
            "rhs": "its right-hand side differs",
        }
        for key, difference in differences.items():
            if header[key] != self._identity[key]:
                raise self._refusal(f"the checkpoint is of another system: {difference}")

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self._path}: {cause}; to start afresh, remove it or name another path")

    def _damaged(self, sign: str) -> InputError:
        return self._refusal(f"the checkpoint is damaged: {sign}")

    def _hash_column(self, index: int, column: NDArray) -> int:
        first = index * self._n + self._start
        return _hash_numbers(column, np.arange(first, first + len(column), dtype=np.uint64))

    def _total(self, part: int) -> int:
        return int(self._comm.allreduce(part)) % 2**64


def _are_estimates(values: Any, columns: int) -> bool:
    if values is None:
        return True
    return len(values) == columns and all(isinstance(value, float | None) for value in values)


class _Rehearsed(Exception):
    """Calls a replacement off."""


# A hash is a sum, modulo 2^64, of one scrambled term for each nonzero word and its place. So the
# ranks can add up their parts, however the rows are split.


def _hash_stored(local: NDArray, first: int) -> int:
    """Of the very bits of scalars first, first + 1, ... of the file."""
    words = local.view("<u8" if local.itemsize >= 8 else "<u4")
    first *= local.itemsize // words.itemsize
    return _hash_words(words, np.arange(first, first + len(words), dtype=np.uint64))


def _hash_matrix(system: LocalSystem) -> int:
    total = 0
    indptr, indices, data = system.rows.indptr, system.rows.indices, system.rows.data
    for begin in range(0, len(indptr) - 1, _CHUNK):
        bounds = indptr[begin : begin + _CHUNK + 1]
        rows = np.arange(len(bounds) - 1, dtype=np.uint64) + np.uint64(system.start + begin)
        entries = slice(bounds[0], bounds[-1])
        places = np.repeat(rows * np.uint64(system.n), np.diff(bounds))
        total += _hash_numbers(data[entries], places + indices[entries].astype(np.uint64))
    return total


def _hash_numbers(values: NDArray, places: NDArray) -> int:
    """Of the values alone: their type, stored zeros and the sign of zero don't count."""
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    return sum(
        _hash_words((part.astype(float) + 0.0).view(np.uint64), 2 * places + np.uint64(offset))
        for offset, part in enumerate(parts)
    )


def _hash_words(words: NDArray, places: NDArray) -> int:
    total = 0
    for begin in range(0, len(words), _CHUNK):
        word, place = words[begin : begin + _CHUNK], places[begin : begin + _CHUNK]
        total += int(_scramble(_scramble(place + np.uint64(1)) ^ word).sum(where=word != 0))
    return total


def _scramble(z: NDArray) -> NDArray:
    """SplitMix64's output function, a bijection."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return z ^ (z >> np.uint64(31))
