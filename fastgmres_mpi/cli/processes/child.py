"""The child job, as rank 0 sees it: started when needed, and killed when a solver overruns."""

import json
import math
import os
import re
import select
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import Any

from ...bench.solvers import Solver
from ...bench.whole_runs import WholeRun
from ...errors import InputError
from ..console import say
from . import relaunch
from .worker import MARK

_SECONDS_TO_START = 120.0
_SECONDS_TO_END = 5.0
# Beyond the limit, a run has this long and a tenth more to check its x and reply.
_GRACE = 1.0
_MESSAGE = re.compile("fastgmres: error: (.*)")
_CRASH = re.compile(
    "Segmentation fault|Bus error|Floating point exception|Illegal instruction|Out Of Memory"
    "|MPI_ABORT|MPI_Abort|Aborted|Killed"
)


class _Lost(Exception):
    """The job has ended."""


class Child:
    """Holds one system. `plan` is the worker's first order."""

    def __init__(self, launch: list[str], petsc_options: list[str], plan: dict[str, Any]) -> None:
        # The same search path gives the same copy of this package.
        program = (
            f"import sys; sys.path[:] = {sys.path!a}; "
            f"from {__package__}.worker import main; main({petsc_options!a})"
        )
        self._command, self._plan = [*launch, sys.executable, "-c", program], plan
        self._process: Any = None

    def start(self) -> dict[str, Any]:
        """Returns the system's facts, once it is loaded."""
        self._spawn()
        matrix, wanted = self._plan["matrix"], len(self._plan["places"])
        try:
            ranks = self._receive(time.monotonic() + _SECONDS_TO_START)["ranks"]
            if ranks != wanted:
                raise InputError(f"{self._command[0]} started {ranks} rank(s), not {wanted}")
            self._send(self._plan)
            return self._receive(math.inf)
        except (_Lost, TimeoutError):
            status, output = self.stop(_SECONDS_TO_END)
        if message := _MESSAGE.search(output):
            raise InputError(message[1])
        say(output, sys.stderr, end="")
        raise InputError(
            f"the job that {self._command[0]} was to start for {matrix} failed with status {status}"
        )

    def attempt(self, solver: Solver, limit: float) -> WholeRun:
        if self._process is None:
            self.start()
        run, began = WholeRun(solver.name, matvecs=None), time.monotonic()
        try:
            self._send({"solver": vars(solver), "limit": limit})
            while True:
                reply = self._receive(began + 1.1 * limit + _GRACE)
                run = WholeRun(**reply["run"])
                if reply["ended"]:
                    say(self._take_output(), end="")  # such as that of -ksp_view
                    return run
        except TimeoutError:
            run.seconds = time.monotonic() - began
            self.stop()
        except _Lost:
            run.seconds = min(time.monotonic() - began, limit)
            run.cause = _cause(*self.stop(_SECONDS_TO_END))
        return run

    def stop(self, patience: float = 0.0) -> tuple[int, str]:
        """Gives the job `patience` seconds to end by itself. Returns its status and last output."""
        process = self._process
        if process is None:
            return 0, ""
        with suppress(OSError):
            process.stdin.close()
        # A launcher that is asked to end takes its ranks and their shared memory with it.
        for seconds, end in ((patience, process.terminate), (_SECONDS_TO_END, process.kill)):
            with suppress(_Lost, TimeoutError):
                deadline = time.monotonic() + seconds
                while True:
                    self._receive(deadline)
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(deadline - time.monotonic(), 0))
            end()
        status, output = process.wait(), self._take_output()
        process.stdout.close()
        self._errors.close()
        self._process = None
        return status, output

    def finish(self) -> None:
        say(self.stop(_SECONDS_TO_END)[1], end="")  # such as that of -log_view

    def _spawn(self) -> None:
        node, places = relaunch.place()[0], self._plan["places"]
        cpus = [cpu for name, allowed in places if name == node for cpu in allowed]

        def prepare() -> None:
            relaunch.end_with_parent(signal.SIGTERM)
            relaunch.bind(cpus)  # or all ranks would inherit this rank's core

        self._errors = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._pending, self._printed, self._errors_seen = b"", "", 0
        try:
            self._process = subprocess.Popen(
                self._command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                env=relaunch.environment(),
                start_new_session=True,  # a signal for our group must not cut its clean-up short
                preexec_fn=prepare,
            )
        except OSError as error:
            raise InputError(f"can't start {self._command[0]}: {error.strerror}") from None

    def _send(self, order: dict[str, Any]) -> None:
        with suppress(BrokenPipeError):  # the missing reply tells of it
            self._process.stdin.write(json.dumps(order).encode() + b"\n")
            self._process.stdin.flush()

    def _receive(self, deadline: float) -> dict[str, Any]:
        pipe = self._process.stdout.fileno()
        while True:
            while b"\n" in self._pending:
                line, _, self._pending = self._pending.partition(b"\n")
                text, mark, reply = line.decode(errors="replace").partition(MARK)
                self._printed += text if mark else text + "\n"
                with suppress(json.JSONDecodeError):  # no reply, or one that a crash cut short
                    return json.loads(reply)
            left = deadline - time.monotonic()
            if left <= 0:
                raise TimeoutError
            if select.select([pipe], [], [], min(left, 0.5))[0]:
                if not (data := os.read(pipe, 1 << 16)):
                    raise _Lost
                self._pending += data
            elif self._process.poll() is not None:  # a helper of MPI's may still hold the pipe
                raise _Lost

    def _take_output(self) -> str:
        file = self._errors.fileno()
        errors = os.pread(file, os.fstat(file).st_size - self._errors_seen, self._errors_seen)
        self._errors_seen += len(errors)
        printed, self._printed = self._printed, ""
        return printed + errors.decode(errors="replace")


def _cause(status: int, output: str) -> str:
    if message := _MESSAGE.search(output):
        return message[1]
    if status < 0:
        return f"crashed: {signal.strsignal(-status)}"
    words = _CRASH.search(output)
    return f"crashed: {words[0]}" if words else f"crashed with status {status}"
