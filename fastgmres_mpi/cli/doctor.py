"""Check the installation, and say how to mend what is wrong.

Run it under the launcher that the solves will use. Exit status: 0 no problem, 1 some problem,
2 the wrong launcher.
"""

import argparse
import importlib.metadata
import os
import platform
import re
import statistics
import sys
import time
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError
from ..machine.memory import available_bytes
from .console import counted, say
from .session import INSTALL_ADVICE, start_mpi

EXAMPLE = "mpiexec -n 4 fastgmres doctor"

_MPI_LIBRARY = re.compile(r"/\S*/lib(?:mpi|mpich|mpi_abi|mpi_cray|mpi_gnu\w*)\.so\S*")
_LITTLE_MEMORY = 256 * 2**20
_SLOW_ALLREDUCE_SECONDS = 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(args: argparse.Namespace) -> int:
    findings = _Findings()
    _versions(findings)
    comm = _mpi(findings)
    _petsc(findings, comm)
    _kernel(findings)
    _threads(findings)
    _node(findings, comm)
    if comm:
        _latency(findings, comm)
    # Nodes can differ, so every rank's problems count.
    everywhere = comm.allgather(findings.problems) if comm else [findings.problems]
    problems = dict(problem for found in everywhere for problem in found)
    if not comm or comm.rank == 0:
        for label, text in findings.facts:
            say(f"{label:<15}{text}")
        for problem, remedy in problems.items():
            say(f"\nproblem: {problem}\nremedy:  {remedy}")
        if not problems:
            say("\nNo problems found.")
    return 1 if problems else 0


class _Findings:
    def __init__(self) -> None:
        self.facts: list[tuple[str, str]] = []
        self.problems: list[tuple[str, str]] = []

    def fact(self, label: str, text: str) -> None:
        self.facts.append((label, text))

    def problem(self, text: str, remedy: str) -> None:
        self.problems.append((text, remedy))


def _versions(findings: _Findings) -> None:
    findings.fact("fastgmres-mpi", __version__)
    findings.fact("Python", f"{platform.python_version()} ({sys.executable})")
    for name, extra in (("NumPy", ""), ("SciPy", ""), ("h5py", "hdf5"), ("matplotlib", "plot")):
        try:
            findings.fact(name, importlib.metadata.version(name))
        except importlib.metadata.PackageNotFoundError:
            findings.fact(name, f"not installed (the '{extra}' extra)" if extra else "missing")
            if not extra:
                findings.problem(f"{name} is missing", f"pip install {name.lower()}")


def _mpi(findings: _Findings) -> Any:
    try:
        comm = start_mpi()
    except InputError as error:
        findings.fact("MPI", "unavailable")
        findings.problem(str(error).removesuffix(f": {INSTALL_ADVICE}"), INSTALL_ADVICE)
        return None
    import mpi4py
    from mpi4py import MPI

    vendor, version = MPI.get_vendor()
    findings.fact("MPI", f"{vendor} {'.'.join(map(str, version))}, mpi4py {mpi4py.__version__}")
    return comm


def mpi_libraries(maps: str) -> list[str]:
    """The MPI libraries in the text of /proc/PID/maps."""
    return sorted(set(_MPI_LIBRARY.findall(maps)))


def _petsc(findings: _Findings, comm: Any) -> None:
    try:
        import petsc4py.lib

        # This loads the library without starting it, which would crash if the MPIs differ.
        PETSc = petsc4py.lib.ImportPETSc()
    except Exception as error:  # a NumPy of the wrong age gives a ValueError, for one
        findings.fact("PETSc", "unavailable")
        remedy = INSTALL_ADVICE
        if "numpy" in str(error).lower():
            remedy = "install the NumPy version that petsc4py was built with"
        elif not os.environ.get("PETSC_DIR") and Path("/usr/lib/petscdir").is_dir():
            remedy = f"set PETSC_DIR to a build under /usr/lib/petscdir, or {remedy}"
        findings.problem(f"petsc4py won't import ({type(error).__name__}: {error})", remedy)
        return
    import numpy as np

    version = ".".join(map(str, PETSc.Sys.getVersion()))
    findings.fact("PETSc", f"{version}, petsc4py {petsc4py.__version__}")
    scalar, index = np.dtype(PETSc.ScalarType), np.dtype(PETSc.IntType)
    kind = "complex" if scalar.kind == "c" else "real"
    findings.fact("types", f"{kind} scalars ({scalar}), {8 * index.itemsize}-bit indices")
    if comm:
        _same_mpi(findings)


def _same_mpi(findings: _Findings) -> None:
    maps = Path("/proc/self/maps")
    libraries = mpi_libraries(maps.read_text()) if maps.exists() else []
    answer = {0: "can't tell", 1: "yes"}.get(len(libraries), "no")
    findings.fact("same MPI", f"{answer}, petsc4py and mpi4py load {', '.join(libraries) or '?'}")
    if len(libraries) > 1:
        findings.problem(
            "petsc4py and mpi4py use different MPI libraries",
            "build mpi4py with PETSc's compiler: "
            "MPICC=/path/to/mpicc pip install --force-reinstall --no-binary mpi4py mpi4py",
        )


def _kernel(findings: _Findings) -> None:
    from .. import native

    findings.fact("kernel", native.describe())
    if not native.compiled:
        findings.problem(
            "the C kernel is not in use, so solves are slower",
            "install fastgmres-mpi again where there is a C compiler",
        )


def _threads(findings: _Findings) -> None:
    import scipy.linalg  # noqa: F401  (it may bring a BLAS of its own)
    from threadpoolctl import threadpool_info

    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    counts = dict.fromkeys(f"{pool['num_threads']} ({pool['internal_api']})" for pool in pools)
    findings.fact("BLAS threads", ", ".join(counts) or "1 (no threaded BLAS)")
    if any(pool["num_threads"] > 1 for pool in pools):
        findings.problem(
            "BLAS runs several threads a rank, which compete with the other ranks",
            "set OMP_NUM_THREADS=1 and unset other *_NUM_THREADS, unless each rank has spare cores",
        )


def _node(findings: _Findings, comm: Any) -> None:
    host = platform.node()
    has_affinity = hasattr(os, "sched_getaffinity")
    cpus = os.sched_getaffinity(0) if has_affinity else set(range(os.cpu_count() or 1))
    ranks = comm.allgather((host, cpus)) if comm else [(host, cpus)]
    here = [theirs for name, theirs in ranks if name == host]
    usable = len(set().union(*here))
    findings.fact("ranks", f"{len(ranks)} on {counted(len(dict(ranks)), 'node')}")
    findings.fact("ranks a node", f"{len(here)} on {counted(usable, 'CPU')} ({host})")
    if len(here) > usable:
        findings.problem(
            f"{len(here)} ranks share {counted(usable, 'CPU')} on a node",
            "start fewer ranks a node, or check the launcher's binding",
        )
    budget = available_bytes(len(here))
    budget = min(comm.allgather(budget)) if comm else budget
    findings.fact("memory budget", f"{budget / 2**30:.2f} GiB a rank")
    if budget < _LITTLE_MEMORY:
        findings.problem(
            "little memory is free", "ask for more (sbatch --mem), or fewer ranks a node"
        )


def _latency(findings: _Findings, comm: Any) -> None:
    import numpy as np

    def median_seconds(length: int) -> float:
        sent, received, times = np.zeros(length), np.empty(length), []
        for _ in range(50):
            began = time.perf_counter()
            comm.Allreduce(sent, received)
            times.append(time.perf_counter() - began)
        return max(comm.allgather(statistics.median(times)))

    small, sketch = median_seconds(1), median_seconds(1000)
    findings.fact("allreduce", f"latency {small * 1e6:.1f} us; {sketch * 1e6:.1f} us for 8 kB")
    if small > _SLOW_ALLREDUCE_SECONDS:
        findings.problem(
            "an allreduce takes over a millisecond",
            "give each rank a core of its own, and use an MPI built for the cluster's network",
        )
