"""Communicators of our own. MPI has only so many, so each lives with the one that it came from."""

from collections.abc import Callable, Hashable
from functools import cache
from typing import Any


def _free(comm: Any, key: int, made: dict[Hashable, Any]) -> None:
    for ours in made.values():
        if ours:
            ours.Free()


@cache
def _key() -> int:
    from mpi4py import MPI  # which starts MPI, as importing this must not

    return MPI.Comm.Create_keyval(delete_fn=_free)


def derived(comm: Any, name: Hashable, make: Callable[[], Any]) -> Any:
    """Collective. What `make` returned the first time for this name, which all ranks give."""
    if (made := comm.Get_attr(_key())) is None:
        comm.Set_attr(_key(), made := {})
    if name not in made:
        made[name] = make()
    return made[name]


def private(comm: Any) -> Any:
    """Collective. For our own messages. Each exchange ends before the next, so all can share it."""
    return derived(comm, "duplicate", comm.Dup) if comm.size > 1 else comm
