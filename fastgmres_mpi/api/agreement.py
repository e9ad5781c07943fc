"""Refuses arguments that differ between ranks. They would hang, or solve nobody's system."""

import zlib
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..errors import InputError
from ..machine.collectives import first_found, maxima

# Ranks with unlike processors may compute values that differ by this share.
_PROCESSOR_MISMATCH = 1e-9


def require_same(comm: MPI.Comm, arguments: dict[str, Any]) -> None:
    """Collective. Every rank must have the same keys. Values are compared by their `repr`."""
    if comm.size == 1:
        return
    codes = np.array([zlib.crc32(repr(value).encode()) for value in arguments.values()], float)
    highest, negated_lowest = np.reshape(maxima(comm, *codes, *-codes), (2, -1))
    for (name, value), differs in zip(arguments.items(), highest != -negated_lowest, strict=True):
        if differs:
            own = repr(value)
            first = comm.bcast(own)
            other = first_found(comm, None if own == first else f"{own} on rank {comm.rank}")
            raise InputError(
                f"{name} must be the same on all ranks, but it is {first} on rank 0 and {other}"
            )


def require_same_values(comm: MPI.Comm, values: NDArray, name: str) -> None:
    """Collective. `values` stand for a whole argument, and have the same length on all ranks."""
    require_same(comm, {f"whether {name} is complex": np.iscomplexobj(values)})
    own = values.astype(complex if np.iscomplexobj(values) else float)
    comm.Bcast(first := own.copy())
    rank = first_found(comm, None if _agree(own, first) else comm.rank)
    if rank is not None:
        raise InputError(
            f"all ranks of comm must pass the same whole {name}, but that of rank {rank} differs "
            "from that of rank 0; pass PETSc objects if each rank has only its own rows"
        )


def _agree(own: NDArray, first: NDArray) -> bool:
    if np.array_equal(own, first):
        return True
    with np.errstate(all="ignore"):
        usual = np.median(np.nan_to_num(np.abs(first)))
        return np.allclose(
            own, first, _PROCESSOR_MISMATCH, _PROCESSOR_MISMATCH * usual, equal_nan=True
        )
