"""Collectives for set-up. Each is one reduction, whose size does not grow with the ranks."""

import math
from array import array
from collections.abc import Iterable
from typing import Any, TypeVar

T = TypeVar("T")


def _reduced(comm: Any, operation: str, values: Iterable[Any]) -> list[float]:
    result = local = array("d", map(float, values))
    if comm.size > 1:
        from mpi4py import MPI  # which starts MPI, as importing this must not

        comm.Allreduce(local, result := array("d", local), getattr(MPI, operation))
    return list(result)


def totals(comm: Any, *values: Any) -> list[float]:
    return _reduced(comm, "SUM", values)


def maxima(comm: Any, *values: Any) -> list[float]:
    """A NaN counts as infinite, as MPI's maximum of one may differ between the ranks."""
    return _reduced(comm, "MAX", (value if value == value else math.inf for value in values))


def minimum(comm: Any, value: float) -> float:
    return _reduced(comm, "MIN", [value])[0]


def before_and_total(comm: Any, count: Any) -> tuple[int, int]:
    """Return the sum over the lower ranks, and over all. It takes a scan as well."""
    comm.Scan(array("q", [count]), through := array("q", [0]))
    return through[0] - int(count), int(totals(comm, count)[0])


def anywhere(comm: Any, holds: Any) -> bool:
    return totals(comm, bool(holds))[0] > 0


def first_found(comm: Any, value: T | None) -> T | None:
    """Return the value of the lowest rank that has one. Only then is there a broadcast too."""
    rank = int(minimum(comm, comm.size if value is None else comm.rank))
    return comm.bcast(value, rank) if rank < comm.size > 1 else value
