"""Shows how a solve is going: a live line on a terminal, and calm plain lines in a log."""

import math
import shutil
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from ..console import say

_LIVE_SECONDS = 0.1
_FIRST_LOG_SECONDS = 1.0
_SLOWEST_LOG_SECONDS = 60.0


class Progress:
    def __init__(self, live: bool) -> None:
        self._live = live
        self._due = 0.0 if live else _FIRST_LOG_SECONDS
        self._on_screen = False
        self._label, self._target = "", 0.0
        self._recent: deque[tuple[float, float]] = deque()

    def begin(self, label: str, target: float) -> None:
        """Start on a solve that ends at the relative residual `target`."""
        self._label, self._target = label, target
        self._recent.clear()

    def update(self, seconds: float, iteration: int, matvecs: int, residual: float) -> None:
        """`seconds` runs on from one solve to the next."""
        if self._recent and residual > self._recent[-1][1]:  # another preconditioner, say
            self._recent.clear()
        self._recent.append((seconds, residual))
        # The rate is that of the last third of the time, since convergence speeds up and slows.
        while len(self._recent) > 2 and self._recent[1][0] < 2 * seconds / 3:
            self._recent.popleft()
        if seconds >= self._due:
            work = f"step {iteration}, {matvecs} products"
            self._show(seconds, f"residual {residual:.2e}{self._forecast()}  {work}")

    @contextmanager
    def waiting(self, text: str, started: float) -> Iterator[None]:
        """A thread shows the text while the block, which may be one call of a library, runs."""
        done = threading.Event()

        def tick() -> None:
            while not done.wait(_LIVE_SECONDS):
                if (seconds := time.monotonic() - started) >= self._due:
                    self._show(seconds, text)

        (ticker := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            ticker.join()

    def _show(self, seconds: float, text: str) -> None:
        line = f"{self._label}{duration(seconds):>7}  {text}"
        if self._live:
            say(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K", end="")
            self._on_screen = True
            self._due = seconds + _LIVE_SECONDS
        else:
            say(line)
            self._due = seconds + min(seconds, _SLOWEST_LOG_SECONDS)

    def clear(self) -> None:
        """Take the live line away, ahead of other output."""
        if self._on_screen:
            say("\r\x1b[K", end="")
            self._on_screen = False

    def _forecast(self) -> str:
        (then, before), (now, residual) = self._recent[0], self._recent[-1]
        if now <= then or not 0 < residual <= before < math.inf:
            return ""
        rate = math.log10(before / residual) / (now - then)
        if rate < 1e-9:
            return "  stalled"
        text = f"  {rate:.2g} digits/s"
        if 0 < self._target < residual:
            text += f", {duration(math.log10(residual / self._target) / rate)} left"
        return text


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.1f} s"
