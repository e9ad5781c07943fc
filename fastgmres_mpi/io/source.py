"""The bytes of an input, on disk or unpacked in memory, and errors that name it."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from typing import IO, Any

from ..errors import InputError
from ..machine import memory

BLOCK = 1 << 20
"""Bytes handled at a time: few enough to stay in the cache."""
HEAD = 1 << 16
"""How much of a file tells its format."""

# What loading takes at its peak, with some room.
BYTES_PER_ENTRY = 64
BYTES_PER_ROW = 64
BYTES_PER_UNPACKED_BYTE = 4

_DECOMPRESSORS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
}


@dataclass(frozen=True)
class Source:
    name: str
    """The path, or for data in memory what to call it."""
    size: int
    data: bytes | None = None
    memory: int = 0
    """Bytes that the ranks which read it have between them."""

    def open(self) -> IO[bytes]:
        return open(self.name, "rb") if self.data is None else BytesIO(self.data)

    def read(self, offset: int = 0, count: int | None = None) -> bytes:
        """The bytes from `offset`: fewer than `count` only at the end of the file."""
        count = max(min(self.size if count is None else count, self.size - offset), 0)
        if self.data is not None:
            return self.data[offset : offset + count]
        with self.blaming("file"), self.open() as stream:
            stream.seek(offset)
            data = stream.read(count)
        if len(data) < count:
            raise self.error("the file shrank while it was being read")
        return data

    def read_all(self) -> bytes:
        self.check_unpacked(self.size)
        return self.read()

    def holding(self, data: bytes, name: str | None = None) -> "Source":
        return Source(name or self.name, len(data), data, self.memory)

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.name}{f', line {line}' if line else ''}: {cause}")

    @contextmanager
    def blaming(self, kind: str) -> Iterator[None]:
        """Turn whatever a library raises on a damaged file into an InputError."""
        try:
            yield
        except InputError:
            raise
        except MemoryError:
            raise self.error("too large for the memory that is free") from None
        except Exception as error:
            if isinstance(error, OSError) and error.strerror and error.filename:
                raise self.error(f"can't be read: {error.strerror}") from None
            detail = " ".join(str(error).split())[:200] or type(error).__name__
            raise self.error(f"truncated or damaged {kind} ({detail})") from None

    def check_size(self, shape: tuple[int, ...], entries: int, line: int | None = None) -> None:
        """Refuse a header that promises more than memory can hold."""
        needed = BYTES_PER_ENTRY * entries + BYTES_PER_ROW * max(shape, default=0)
        if needed > self.memory:
            raise self.error(
                f"too large: {' x '.join(map(str, shape))} with {entries} entries needs about "
                f"{_amount(needed)} of memory, and {_amount(self.memory)} is free",
                line,
            )

    def check_unpacked(self, size: int) -> None:
        limit = self.memory // BYTES_PER_UNPACKED_BYTE
        if size > limit:
            raise self.error(
                f"too large: it holds more than {_amount(limit)}, the limit for a file that "
                f"one rank reads with {_amount(self.memory)} of memory free"
            )

    def drain(self, stream: IO[bytes], start: bytes = b"") -> bytes:
        """`start` and the rest of a stream, refused as soon as it passes the limit."""
        kept = BytesIO()
        kept.write(start)
        while block := stream.read(BLOCK):
            self.check_unpacked(kept.tell() + len(block))
            kept.write(block)
        return kept.getvalue()


def _amount(size: int) -> str:
    return f"{size / 2**30:.3g} GiB" if size >= 2**30 else f"{size / 2**20:.3g} MiB"


def open_source(path: str) -> Source:
    """A regular file stays on disk. A pipe can be read only once, so it is kept in memory."""
    source = Source(path, 0, memory=memory.available_bytes())
    with source.blaming("file"), open(path, "rb") as stream:
        status = os.fstat(stream.fileno())
        if stat.S_ISREG(status.st_mode):
            return Source(path, status.st_size, memory=source.memory)
        return source.holding(source.drain(stream))


def decompressed(source: Source, check_head: Callable[[bytes], object]) -> Source:
    """The source without one layer of compression. `check_head` may refuse it early."""
    start = source.read(0, 8)
    kind, opener = next(way for magic, way in _DECOMPRESSORS.items() if start.startswith(magic))
    with source.blaming(f"{kind} file"), source.open() as raw, opener(raw) as stream:
        head = stream.read(HEAD)
        check_head(head)
        return source.holding(source.drain(stream, head))


def is_compressed(head: bytes) -> bool:
    return head.startswith(tuple(_DECOMPRESSORS))


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, from the byte-order mark or from the zero bytes of ASCII."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, pattern in (("utf-16-le", rb"([\t-~]\0){2}"), ("utf-16-be", rb"(\0[\t-~]){2}")):
        if re.match(pattern, head):
            return encoding
    return None


def decode(data: bytes) -> str:
    """Text with plain line ends. Only titles and comments depend on the code page."""
    if encoding := wide_encoding(data):
        text = data.decode(encoding, "replace")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    for line_end in ("\r\r\n", "\r\n", "\r") if "\r" in text else ():
        text = text.replace(line_end, "\n")
    return text
