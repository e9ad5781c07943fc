"""MPI's functions for the C code, which is linked against no MPI."""

import ctypes
from functools import cache
from typing import Any

from . import pointer_to, structs


def mpi() -> Any:
    """Importing mpi4py's module starts MPI, which importing ours must not."""
    from mpi4py import MPI

    return MPI


@cache
def mpi_function(name: str) -> int | None:
    """As a profiling library would intercept it, if one is loaded."""
    return pointer_to(
        getattr(ctypes.CDLL(None), name, None) or getattr(ctypes.CDLL(mpi().__file__), name)
    )


def sum_over(comm: Any) -> structs.Sum:
    if comm.size == 1:
        return structs.Sum()
    MPI = mpi()
    handles = map(MPI._handleof, (MPI.DOUBLE, MPI.SUM, comm))
    return structs.Sum(mpi_function("MPI_Allreduce"), *handles)
