"""Tells a running solve when to stop and to save, and passes on its progress."""

import math
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from ...driver.hooks import Hooks, Snapshot
from ...driver.result import Result
from ...errors import InputError
from ...io.checkpoint import Checkpoint, State
from ...krylov.records import Step
from ..console import complain
from .progress import Progress
from .signals import StopSignals


class Supervisor(Hooks):
    """Serves all the columns of one run. Its clock starts when it is made."""

    def __init__(
        self,
        comm: Any,
        signals: StopSignals,
        time_limit: float,
        state: State,
        checkpoint: Checkpoint | None,
        interval: float,
        display: Progress | None,
        *,
        is_saved: bool,
    ) -> None:
        self._comm, self._signals, self._state, self._display = comm, signals, state, display
        self._checkpoint, self._interval, self._is_saved = checkpoint, interval, is_saved
        self._started = time.monotonic()
        self._stop_at, self._save_at = self._started + time_limit, self._started + interval
        self._column, self._is_last, self._stopped, self._warned = 0, False, False, False
        self.saves = checkpoint is not None
        self.failure: str | None = None
        """Why the latest save failed, if it did."""

    def begin(self, column: int, label: str, *, is_last: bool) -> None:
        self._column, self._is_last = column, is_last
        if self._display:
            self._display.begin(label, self._state.rtol)

    def end(self, result: Result) -> None:
        if result.reason == "STOPPED":
            # The checkpoint must keep pointing at this column.
            self._stopped, self.saves = True, False
        if self._display:
            self._display.clear()

    def keep(self, column: int, result: Result) -> None:
        """Take the solution of a column that was solved in a block, for the next save."""
        self._state.x[:, column] = result.x
        if self._state.error_estimates:
            self._state.error_estimates[column] = result.error_estimate
        self._is_saved = False

    def wants_stop(self) -> bool:
        return self._stopped or bool(self._signals.received) or time.monotonic() >= self._stop_at

    def seconds_left(self) -> float:
        return -math.inf if self._signals.received else self._stop_at - time.monotonic()

    def setting_up(self, title: str) -> AbstractContextManager:
        if not self._display:
            return nullcontext()
        return self._display.waiting(f"setting up {title}", self._started)

    def wants_save(self) -> bool:
        return self.saves and time.monotonic() >= self._save_at

    def progress(self, step: Step, relative_residual: float) -> None:
        self.warn()
        if self._display:
            seconds = time.monotonic() - self._started
            self._display.update(seconds, step.iteration, step.matvecs, relative_residual)

    def save(self, snapshot: Snapshot) -> None:
        """Skipped if x is on disk already, and between columns unless one is due."""
        if self._checkpoint is None or not self.saves:
            return
        x = self._state.x[:, self._column]
        moved = not np.array_equal(x, snapshot.x)
        x[:] = snapshot.x
        if estimates := self._state.error_estimates:
            moved |= estimates[self._column] != snapshot.error_estimate
            estimates[self._column] = snapshot.error_estimate
        due = self._is_last or self.wants_save() or self.wants_stop()
        votes = self._comm.allreduce(np.array([moved, due], int))
        self._is_saved = self._is_saved and not votes[0]
        if not votes[1]:
            return
        if not self._is_saved:
            state = replace(
                self._state,
                column=self._column,
                pc=snapshot.pc,
                deflation_count=snapshot.deflation_count,
                deflation=snapshot.deflation,
            )
            try:
                self._checkpoint.save(state)
            except InputError as error:  # a full disk is no reason to give up the solve
                self.failure = f"{error}; the checkpoint was not updated"
            else:
                self._is_saved, self.failure, self._warned = True, None, False
        self._save_at = time.monotonic() + self._interval

    def warn(self) -> None:
        """Say that saving fails, once."""
        if self.failure and not self._warned and self._comm.rank == 0:
            if self._display:
                self._display.clear()
            complain(self.failure, "warning")
            self._warned = True
