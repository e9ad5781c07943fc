"""The little that reading needs from a communicator, with or without MPI."""

from typing import Any


class Alone:
    """Stands in for a communicator of one rank where MPI must not start."""

    rank = 0
    size = 1

    def allgather(self, value: Any) -> list[Any]:
        return [value]

    def gather(self, value: Any) -> list[Any]:
        return [value]

    def bcast(self, value: Any) -> Any:
        return value


ALONE = Alone()


def share(count: int, comm: Any) -> tuple[int, int]:
    """This rank's even part of range(count)."""
    return count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size


def before_and_total(count: int, comm: Any) -> tuple[int, int]:
    """The sum of `count` over the lower ranks, and over all."""
    counts = comm.allgather(count)
    return sum(counts[: comm.rank]), sum(counts)
