"""What every command checks of its outputs before it works."""

import itertools
import os
import stat
from collections.abc import Iterable, Iterator, Sequence

from ..errors import InputError
from ..io import atomic
from ..io.formats import files_of

Named = tuple[str, str | None]
"""A path, if one was given, and what the command line calls it."""


def refuse_overwriting(
    inputs: Iterable[Named], outputs: Iterable[Named], petsc_options: Sequence[str] = ()
) -> None:
    """No output may be an input or another output, by any path or link. x may replace x0."""
    pairs = list(itertools.pairwise(petsc_options))
    read = [*inputs, *(pair for pair in pairs if pair[0].startswith("-options_file"))]
    read = [(label, file) for label, path in read if path for file in files_of(path)]
    written = [(label, path) for label, path in outputs if path]
    for k, (label, path) in enumerate([*written, *_viewed(pairs)]):
        earlier = [] if atomic.is_stream(path) else written[:k]
        for other, known in (*read, *earlier):
            if known and (other, label) != ("--x0", "--out") and _is_one_file(path, known):
                raise InputError(f"{label} {path} would overwrite {other}")


def alone_on_stdout(path: str | None) -> str | None:
    """If an output goes to standard output, all else moves to standard error. Returns its path."""
    return path and atomic.reserve_stdout(path)


def _viewed(pairs: Iterable[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """The files in PETSc's viewer options, which are spelt TYPE:FILE:FORMAT."""
    for name, value in pairs:
        if name[:1] == "-" and any(word in name for word in ("view", "monitor", "reason")):
            yield from ((name, path) for path in value.split(":")[1:2] if path)


def _is_one_file(first: str, second: str) -> bool:
    try:
        return os.path.samefile(first, second) and stat.S_ISREG(os.stat(first).st_mode)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)
