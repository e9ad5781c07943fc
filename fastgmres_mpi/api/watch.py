"""The time limit and the callback of one call of `Solver.solve`."""

import math
import numbers
import time
import traceback
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from ..driver.result import Result, changed
from ..errors import InputError
from ..krylov.records import Step
from ..machine.collectives import anywhere, first_found
from .interrupts import Interrupts


def check(time_limit: Any, callback: Any) -> None:
    is_seconds = isinstance(time_limit, numbers.Real) and float(time_limit) >= 0
    if not (time_limit is None or is_seconds):
        raise InputError(f"time_limit must be a number of seconds, not {time_limit!r}")
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function, not {callback!r}")


class Watch(Interrupts):
    """Its clock starts when it is made. An exception in the callback stops all ranks first."""

    def __init__(self, time_limit: float | None, callback: Callable[[float], Any] | None) -> None:
        self._end = math.inf if time_limit is None else time.monotonic() + time_limit
        self._callback = callback
        self._error: Exception | None = None

    def wants_stop(self) -> bool:
        return self.received or bool(self._error) or time.monotonic() >= self._end

    def seconds_left(self) -> float:
        return min(super().seconds_left(), self._end - time.monotonic())

    def progress(self, step: Step, relative_residual: float) -> None:
        if self._callback and not self._error:
            try:
                self._callback(relative_residual)
            except Exception as error:
                self._error = error

    def concluded(self, result: Result, comm: MPI.Comm, has_callback: bool) -> Result:
        """Collective. Raise what stopped the solve on any rank, unless that was the time limit."""
        if has_callback:
            self._raise_any_error(comm)
        if result.reason != "STOPPED":
            return result
        if anywhere(comm, self.received):
            raise KeyboardInterrupt
        return changed(result, diagnosis="the solve could not be finished within time_limit")

    def _raise_any_error(self, comm: MPI.Comm) -> None:
        if self._error and comm.size == 1:
            raise self._error
        # Its frames would keep PETSc's objects alive on one rank, and freeing those is collective.
        text = "".join(traceback.format_exception(self._error)) if self._error else None
        self._error = None
        failure = first_found(comm, text and f"rank {comm.rank}:\n{text}")
        if failure:
            raise InputError(f"the callback failed on {failure}")
