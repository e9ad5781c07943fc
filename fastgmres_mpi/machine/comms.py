"""What we keep with a communicator. MPI has only so many, so ours lives as long as the user's."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


def _free(comm: Any, key: int, kept: dict[Callable, Any]) -> None:
    if _duplicate in kept:
        kept[_duplicate].Free()


@cache
def _key() -> int:
    from mpi4py import MPI  # which starts MPI, as importing this must not

    return MPI.Comm.Create_keyval(delete_fn=_free)


def kept_with(comm: Any, make: Callable[[Any], T]) -> T:
    """Return `make(comm)`, which is called only the first time."""
    if (kept := comm.Get_attr(_key())) is None:
        comm.Set_attr(_key(), kept := {})
    if make not in kept:
        kept[make] = make(comm)
    return kept[make]


def _duplicate(comm: Any) -> Any:
    return comm.Dup()


def private(comm: Any) -> Any:
    """Collective. For our own messages. Each exchange ends before the next, so all can share it."""
    return kept_with(comm, _duplicate) if comm.size > 1 else comm
