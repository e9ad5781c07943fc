"""Runs `fastgmres` in subprocesses, each with a time limit."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

from fastgmres_mpi import problems
from fastgmres_mpi.problems.rows import stencil_rows
from fastgmres_mpi.problems.stencils import MODELS

ROOT = Path(__file__).parents[1]
# The paper's method without a preconditioner: slow enough to interrupt.
SLOWLY = ["--pc", "none", "-ksp_fastgmres_basis", "arnoldi", "-ksp_fastgmres_batch", "1"]

slow = pytest.mark.skipif(
    os.environ.get("FASTGMRES_SLOW_TESTS") != "1", reason="slow; set FASTGMRES_SLOW_TESTS=1"
)


def command(*words, ranks=None, program=("-m", "fastgmres_mpi")):
    launcher = ["mpiexec", "-n", ranks] if ranks else []
    return [str(word) for word in (*launcher, sys.executable, *program, *words)]


@contextmanager
def started(words, env=None, **options):
    """A process that is ended, with all of its descendants, when the block is left."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    env = {**os.environ, **(env or {})}
    words = [str(word) for word in words]
    with subprocess.Popen(
        words, env=env, text=True, stdin=subprocess.DEVNULL, **options
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                send(signal.SIGKILL, [*descendants(process.pid), process.pid])


def finish(process, timeout=90):
    out, err = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(words, timeout=90, **options):
    with started(words, **options) as process:
        return finish(process, timeout)


def fastgmres(*words, ranks=None, **options):
    return run(command(*words, ranks=ranks), **options)


def descendants(pid):
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
    family = [pid]
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
    return family[1:]


def ranks_of(process):
    """The process ids of a launcher's ranks."""
    python = Path(sys.executable).resolve()
    return [pid for pid in descendants(process.pid) if Path(f"/proc/{pid}/exe").resolve() == python]


def send(number, pids):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def wait_until(condition, seconds=60, pause=0.01):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)


def refusal(done):
    """The one message of a run that was refused."""
    messages = [line for line in done.stderr.splitlines() if line.startswith("fastgmres:")]
    assert done.returncode == 2 and len(messages) == 1, done
    assert "Traceback" not in done.stderr and "PETSC ERROR" not in done.stderr, done.stderr
    return messages[0]


def read_report(path):
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


def model_matrix(spec):
    name, size = spec.split(":")
    return stencil_rows(MODELS[name], int(size), 0, int(size) ** MODELS[name].dimensions)


def model_residual(spec, x_path):
    """The relative residual of a written x, by SciPy."""
    A = model_matrix(spec)
    b = problems.random_vector(0, A.shape[0])
    return np.linalg.norm(b - A @ np.load(x_path).ravel()) / np.linalg.norm(b)
