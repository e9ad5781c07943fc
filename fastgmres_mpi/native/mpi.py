"""MPI's functions for the C code, which is linked against no MPI."""

import ctypes
from functools import cache
from typing import Any

from . import pointer_to, structs
from .storage import round_up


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


def transport(comm: Any) -> structs.Transport:
    return structs.Transport(*_point_to_point(), mpi()._handleof(comm), *_sizes())


def request_bytes() -> int:
    """Return the room for one message's request and its status."""
    return sum(_sizes())


@cache
def datatype(size: int) -> int:
    """Return the handle of a type of so many bytes. A message is never converted."""
    MPI = mpi()
    kinds = MPI.BYTE, MPI.INT16_T, MPI.INT32_T, MPI.INT64_T, MPI.C_DOUBLE_COMPLEX
    return MPI._handleof(kinds[size.bit_length() - 1])


@cache
def _point_to_point() -> list[int | None]:
    return [mpi_function(name) for name in ("MPI_Isend", "MPI_Irecv", "MPI_Waitall")]


@cache
def _sizes() -> tuple[int, int]:
    """A status is rounded up, so that the requests after it are aligned."""
    MPI = mpi()
    return MPI._sizeof(MPI.Request), round_up(MPI._sizeof(MPI.Status), 8)
