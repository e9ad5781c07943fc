"""Replace a file whole or not at all, from one process or from all ranks.

The new file is written beside the old one, flushed to disk and renamed over it. A symbolic link
is followed and stays a link. A device, a pipe or this process's own output can't be replaced, and
is written directly. Every failure of the system becomes an InputError.
"""

import errno
import glob
import hashlib
import os
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

from ..errors import InputError, on_all_ranks

Path = str | os.PathLike[str]

_LONGEST_NAME, _RANDOM_BYTES = 40, 6
_outputs = [1, 2]
"""This process's own descriptors."""


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: can't be written: {error.strerror or error}") from None


def _status(path: Path) -> os.stat_result | None:
    try:
        return os.stat(path)
    except FileNotFoundError:
        return None


def _own_output(status: os.stat_result) -> int | None:
    for descriptor in _outputs:
        with suppress(OSError):
            if os.path.samestat(status, os.fstat(descriptor)):
                return descriptor
    return None


def is_stream(path: Path) -> bool:
    """Whether the path is written directly: /dev/null, /dev/stdout, a pipe."""
    with _blaming(path):
        status = _status(path)
    if status is None or stat.S_ISDIR(status.st_mode):
        return False
    return not stat.S_ISREG(status.st_mode) or _own_output(status) is not None


def reserve_stdout(path: str) -> str:
    """If the path is standard output, send all else to standard error. Returns the path to use."""
    with _blaming(path):
        status = _status(path)
    if not status or _own_output(status) != 1 or os.path.samestat(status, os.stat(os.devnull)):
        return path
    sys.stdout.flush()
    _outputs.insert(0, os.dup(1))
    os.dup2(2, 1)
    return f"/dev/fd/{_outputs[0]}" if os.path.realpath(path) != os.path.abspath(path) else path


def _open_stream(path: Path) -> IO[bytes]:
    descriptor = _own_output(os.stat(path))
    if descriptor is None:
        return open(path, "wb")
    # Opening it anew would cut off, or write over, what has been printed to a redirected output.
    sys.stdout.flush()
    return open(os.dup(descriptor), "wb")


def _check_permission(path: Path) -> None:
    if not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))


def _stem(target: str) -> str:
    """Of its temporaries' paths. A long name is cut to fit, and a hash keeps it its own."""
    folder, name = os.path.split(target)
    if len(name) > _LONGEST_NAME:
        name = f"{name[:_LONGEST_NAME]}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}"
    return os.path.join(folder, f".{name}")


def remove_abandoned(path: Path) -> None:
    """A killed write leaves its temporary behind, as large as the file."""
    stem = glob.escape(_stem(os.path.realpath(path)))
    for temporary in glob.glob(f"{stem}.{'[0-9a-f]' * 2 * _RANDOM_BYTES}.tmp"):
        with suppress(OSError):
            os.unlink(temporary)


@contextmanager
def _temporary(path: Path) -> Iterator[tuple[str, str]]:
    """An empty file beside the target, and the target. It is removed unless it was renamed."""
    target = os.path.realpath(path)
    if os.path.isdir(target) or os.fspath(path).endswith(os.sep):
        raise OSError(errno.EISDIR, "it is a directory")
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise OSError(errno.ENOENT, f"the folder {folder} does not exist")
    if _status(target):
        _check_permission(target)
    temporary = f"{_stem(target)}.{secrets.token_hex(_RANDOM_BYTES)}.tmp"
    open(temporary, "xb").close()
    try:
        yield temporary, target
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary)


def _sync(stream: IO[bytes]) -> None:
    stream.flush()
    os.fsync(stream.fileno())


def _rename(temporary: str, target: str) -> None:
    if old := _status(target):
        with suppress(OSError):  # some file systems have no permissions
            os.chmod(temporary, stat.S_IMODE(old.st_mode))
    os.replace(temporary, target)
    with suppress(OSError):  # and some can't sync a folder
        folder = os.open(os.path.dirname(target), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def check_writable(path: Path) -> None:
    """Raise what `replacing` would raise at its start, and leave nothing behind."""
    with _blaming(path):
        if not is_stream(path):
            with _temporary(path):
                pass
        elif _own_output(os.stat(path)) is None:
            _check_permission(path)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A binary stream whose content becomes the file if the block ends without an error."""
    with _blaming(path):
        if is_stream(path):
            with _open_stream(path) as stream:
                yield stream
            return
        with _temporary(path) as (temporary, target):
            with open(temporary, "wb") as stream:
                yield stream
                _sync(stream)
            _rename(temporary, target)


def write_ranges(path: Path, comm: Any, ranges: Iterable[tuple[int, Any]]) -> None:
    """Replace the file by the ranks' (offset, contiguous buffer) pairs. Collective."""
    with ExitStack() as cleanup:
        names = None
        with on_all_ranks(comm), _blaming(path):
            if comm.rank == 0 and not is_stream(path):
                names = cleanup.enter_context(_temporary(path))
        names = comm.bcast(names)
        if names is None or not all(comm.allgather(os.path.exists(names[0]))):
            _write_through_one_rank(path, comm, ranges)
            return
        with on_all_ranks(comm), _blaming(path), open(names[0], "r+b") as stream:
            for offset, data in ranges:
                stream.seek(offset)
                stream.write(data)
            _sync(stream)
        with on_all_ranks(comm), _blaming(path):
            if comm.rank == 0:
                _rename(*names)


def _write_through_one_rank(path: Path, comm: Any, ranges: Iterable[tuple[int, Any]]) -> None:
    """For a stream, and for a folder that only rank 0 can see."""
    gathered = comm.gather([(offset, bytes(data)) for offset, data in ranges])
    with on_all_ranks(comm):
        if comm.rank == 0:
            with replacing(path) as stream:
                end = 0
                for offset, data in sorted(pair for pairs in gathered for pair in pairs):
                    stream.write(bytes(max(offset - end, 0)) + data)
                    end = offset + len(data)


def write_sections(path: Path, comm: Any, sections: Sequence[bytes]) -> None:
    """Replace the file by every rank's first section in rank order, then the second, and so on."""
    lengths = comm.allgather([len(section) for section in sections])
    ranges, offset = [], 0
    for section, parts in zip(sections, zip(*lengths, strict=True), strict=True):
        ranges.append((offset + sum(parts[: comm.rank]), section))
        offset += sum(parts)
    write_ranges(path, comm, ranges)
