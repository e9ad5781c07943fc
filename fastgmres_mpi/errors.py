"""The error for bad input, and the way to raise it on every rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """A file, option or argument can't be used. The message names it and the cause."""


@contextmanager
def on_all_ranks(comm: Any) -> Iterator[None]:
    """Raise the lowest rank's InputError on every rank. The block must hold no collective."""
    message = None
    try:
        yield
    except InputError as error:
        message = str(error)
    for found in comm.allgather(message):
        if found is not None:
            raise InputError(found)
