"""The error for bad input, and the way to raise it on every rank."""

import functools
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from .machine.collectives import first_found


class InputError(ValueError):
    """A file, option or argument can't be used. The message names it and the cause."""


def named_in_c(hook: Callable[..., None]) -> Callable[..., None]:
    """For a hook that PETSc calls. In a C program, older petsc4py drops an exception unprinted."""

    @functools.wraps(hook)
    def call(context: Any, obj: Any, *arguments: Any) -> None:
        try:
            hook(context, obj, *arguments)
        except Exception as error:
            everywhere = isinstance(error, InputError)
            if not (sys._getframe().f_back or (everywhere and obj.getComm().rank)):
                print(f"fastGMRES: {error}", file=sys.stderr, flush=True)
            elif not sys._getframe().f_back:
                time.sleep(1)  # or this rank's abort could end rank 0 before it has printed
            raise

    return call


@contextmanager
def on_all_ranks(comm: Any) -> Iterator[None]:
    """Raise the lowest rank's InputError on every rank. The block must hold no collective."""
    message = None
    try:
        yield
    except InputError as error:
        message = str(error)
    if (found := first_found(comm, message)) is not None:
        raise InputError(found)


def checked_block_size(given: Any, n: int) -> int:
    """Return the block size for a matrix of n rows. None stands for 1."""
    size = 1 if given is None else given
    if isinstance(size, bool) or not isinstance(size, Integral) or int(size) < 1 or n % int(size):
        raise InputError(
            f"block_size must be a whole number that divides the {n} rows of A, not {given!r}"
        )
    return int(size)
