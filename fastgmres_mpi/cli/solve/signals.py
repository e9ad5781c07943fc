"""Turns signals into a request to stop."""

import signal
from typing import Any


class StopSignals:
    """Inside the block, SIGUSR1, SIGTERM and SIGINT only set `received`. A second SIGINT kills."""

    def __init__(self) -> None:
        self.received: str | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "StopSignals":
        from ... import native  # which loads NumPy, as --help must not

        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            self._previous[number] = signal.signal(number, self._note)
            signal.siginterrupt(number, False)  # not every MPI retries an interrupted call
        if native.compiled:
            native.routine("handle_once")(signal.SIGINT)
        return self

    def __exit__(self, *exception: object) -> None:
        signal.signal(signal.SIGINT, self._previous[signal.SIGINT])
        # The other two stay caught: a late one must not replace the exit status.
        for number in (signal.SIGUSR1, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)

    def _note(self, number: int, frame: object) -> None:
        self.received = signal.Signals(number).name
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)
