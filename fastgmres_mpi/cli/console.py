"""Output and exit statuses."""

import io
import os
import sys
from enum import IntEnum
from typing import TextIO


class Exit(IntEnum):
    OK = 0
    NOT_CONVERGED = 1
    BAD_INPUT = 2
    STOPPED = 3
    FAILED = 4


def say(text: str, stream: TextIO | None = None, end: str = "\n") -> None:
    """Write and flush. A closed pipe or a full log must not cost the user a solve."""
    stream = stream or sys.stdout
    if stream is None:
        return
    if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
        stream.reconfigure(errors="backslashreplace")  # file names need not be text
    try:
        stream.write(text + end)
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def complain(text: object, kind: str = "error") -> None:
    say(f"fastgmres: {kind}: {text}", sys.stderr)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
