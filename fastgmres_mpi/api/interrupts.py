"""Turns Ctrl-C into a stop between two steps, which leaves PETSc and the other ranks in order."""

import math
import signal
import threading
from types import FrameType, TracebackType
from typing import TypeVar

from ..driver.hooks import Hooks

_Self = TypeVar("_Self", bound="Interrupts")


class Interrupts(Hooks):
    """Inside its block the first SIGINT asks the solve to stop, and a second one acts at once.

    The block then ends with KeyboardInterrupt. It does so too if PETSc has wrapped one that came
    from the user's own code.
    """

    def __enter__(self: _Self) -> _Self:
        self.received = False
        in_main_thread = threading.current_thread() is threading.main_thread()
        is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        self._handles = in_main_thread and is_default
        if self._handles:
            signal.signal(signal.SIGINT, self._receive)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._handles:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if isinstance(error, KeyboardInterrupt):
            return
        if self.received or _stems_from_interrupt(error):
            raise KeyboardInterrupt from None

    def wants_stop(self) -> bool:
        return self.received

    def seconds_left(self) -> float:
        return -math.inf if self.received else math.inf

    def _receive(self, number: int, frame: FrameType | None) -> None:
        self.received = True
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _stems_from_interrupt(error: BaseException | None) -> bool:
    """A solve may be called while the program handles an earlier KeyboardInterrupt."""
    seen: list[BaseException] = []  # an InputError and PETSc's error may each name the other
    while error and error not in seen and not isinstance(error, KeyboardInterrupt):
        seen.append(error)
        error = error.__cause__ or (error.__context__ if error.__suppress_context__ else None)
    return isinstance(error, KeyboardInterrupt)
