"""Holds BLAS to one thread, since ranks already fill the cores. It loads no BLAS itself."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def _user_chose() -> bool:
    return any(os.environ.get(name) for name in _VARIABLES)


def one_thread_by_default() -> None:
    """For a whole process. BLAS reads the variables as NumPy loads, so call this before."""
    if not _user_chose():
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For a stretch of our own work inside someone else's program."""
    if _user_chose():
        yield
    else:
        with _blas().limit(limits=1, user_api="blas"):
            yield
