"""Frees the PETSc objects of a `Solver`, even of one that was dropped without being closed."""

import itertools
import threading
import weakref
from contextlib import ExitStack

from mpi4py import MPI

from ..machine.collectives import totals

LOCK = threading.RLock()
"""PETSc and MUMPS are not thread-safe, so one thread at a time may be inside any `Solver`."""

_serials = itertools.count()
_open: dict[int, "Resources"] = {}
"""In order of creation, which is the same on all ranks of a communicator."""


class Resources(ExitStack):
    """What must be destroyed on all ranks together.

    Python drops `owner` at another moment on each rank. So on several ranks its resources wait
    for the next `Resources` on that communicator, which closes those that all ranks have dropped.
    """

    def __init__(self, owner: object, comm: MPI.Comm) -> None:
        """Collective. The communicator must last until this is closed."""
        super().__init__()
        _close_dropped(comm)
        self.comm, self.is_dropped = comm, False
        self._is_alone = comm.size == 1
        serial = next(_serials)
        _open[serial] = self
        self.callback(_open.pop, serial)
        finalizer = weakref.finalize(owner, self._drop)
        finalizer.atexit = False
        self.callback(finalizer.detach)

    def _drop(self) -> None:
        self.is_dropped = True
        if self._is_alone and LOCK.acquire(blocking=False):
            try:
                self.close()
            finally:
                LOCK.release()


def _close_dropped(comm: MPI.Comm) -> None:
    earlier = [each for each in list(_open.values()) if each.comm == comm]
    ranks = totals(comm, *(each.is_dropped for each in earlier)) if earlier else []
    for each, count in zip(earlier, ranks, strict=True):
        if count == comm.size:
            each.close()
