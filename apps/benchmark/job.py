"""Runs solvers in an MPI job of their own, since a peer may hang, crash or take hours."""

import json
import math
import os
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

from matrices import Unavailable
from solvers import Solver

RTOL = 1e-6
HERE = Path(__file__).parent
# Seconds for what is not timed, such as loading a matrix on many oversubscribed ranks.
_PATIENCE = 600


class Task(NamedTuple):
    solves: int = 1
    """Each after the first scales the entries of b at random."""
    drop_in: bool = False
    """The preconditioner is set up beforehand, and each KSP stops by its own test."""
    measures_error: bool = False
    """The last x is compared with that of a refined LU, outside the time."""
    changing: bool = False
    """Each later solve takes the next A and b of a sequence, and starts from the last x."""
    columns: int = 0
    """If not 0, there are so many random right-hand sides, and all are known from the start."""
    repeats: bool = False
    """With `columns`: the set-up and a first solve are not timed."""


class Run(NamedTuple):
    seconds: float = math.inf
    work: int = 0
    """Our products, or a peer's iterations."""
    pc: str = ""
    phases: dict[str, dict[str, float]] | None = None
    """The seconds and the virtual clock's counts, for the "set_up" and the "solve"."""
    failure: str = ""
    error: float | None = None
    """The largest relative error of any field."""
    estimate: float | None = None
    """Our own estimate of that."""

    @property
    def converged(self) -> bool:
        return not self.failure


class JobError(Exception):
    pass


class Job:
    """The ranks start when they are first needed, and again after they have been killed."""

    def __init__(self, source: str, ranks: int, folder: Path, virtual: bool = False) -> None:
        self._log = folder / "errors.log"
        self._command = ["mpiexec", "-n", str(ranks)]
        if virtual:
            self._command += ["--bind-to", "none", "env", f"LD_PRELOAD={_virtual_clock(folder)}"]
        self._command += [sys.executable, "-m", "mpi4py", str(HERE / "worker.py"), source]
        self._process: subprocess.Popen | None = None
        self._facts: dict[str, Any] = {}

    @property
    def facts(self) -> dict[str, Any]:
        if not self._facts:
            self._start()
        return self._facts

    def run(self, solver: Solver, task: Task, limit: float) -> Run:
        if not self._process:
            self._start()
        print(json.dumps([solver, task]), file=self._process.stdin, flush=True)
        try:
            self._receive(_PATIENCE)
            return Run(**self._receive(limit))
        except JobError as error:
            self.stop()
            return Run(failure=str(error))

    def stop(self) -> None:
        if not self._process:
            return
        # Killing the ranks as well spares us the launcher's period of grace.
        for pid in [*self._facts.get("pids", []), self._process.pid]:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        with suppress(BrokenPipeError):
            self._process.stdin.close()
        self._process.wait()
        self._process = None

    def _start(self) -> None:
        self._facts, self._lines = {}, queue.Queue()
        with open(self._log, "a") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            self._process = subprocess.Popen(self._command, env=os.environ, text=True, **pipes)
        forwarded = self._process.stdout, self._lines
        threading.Thread(target=_forward, args=forwarded, daemon=True).start()
        try:
            self._facts = self._receive(_PATIENCE)
        except JobError:
            self.stop()
            raise JobError(f"{self._command[-1]} could not be loaded; see {self._log}") from None

    def _receive(self, seconds: float) -> dict[str, Any]:
        try:
            line = self._lines.get(timeout=seconds)
        except queue.Empty:
            raise JobError(f"stopped after {seconds:.2g} s") from None
        if not line:
            raise JobError(f"failed; see {self._log}")
        return json.loads(line)


def has_complex_scalars() -> bool:
    """Ask PETSc in another process, since one that has started MPI should not run mpiexec."""
    question = "from petsc4py import PETSc; print(PETSc.ScalarType.__name__)"
    answer = subprocess.run([sys.executable, "-c", question], capture_output=True, text=True)
    return "complex" in answer.stdout


def _forward(output: IO[str], lines: queue.Queue) -> None:
    """Libraries print too, so only lines of JSON are passed on. An empty one marks the end."""
    with output:
        for line in output:
            if line.startswith("{"):
                lines.put(line)
    lines.put("")


def _virtual_clock(folder: Path) -> Path:
    library = folder.resolve() / "virtual_clock.so"
    words = "mpicc", "-O2", "-shared", "-fPIC", HERE / "virtual_clock.c", "-lm", "-o", library
    try:
        subprocess.run(words, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise Unavailable("the virtual clock needs mpicc and MPI's headers") from None
    return library
