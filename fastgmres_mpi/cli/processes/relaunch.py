"""How a rank starts a second MPI job on the nodes and cores of its own."""

import ctypes
import os
import re
import socket
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from .. import launcher

Place = tuple[str, list[int]]
"""A rank's node, and the CPUs that it may use."""

# What launchers tell their ranks about the job. A user's settings of MPI are not among these.
_OF_THIS_JOB = re.compile(
    "OMPI_(?!MCA_|ALLOW_RUN_AS_ROOT)|PMIX_(?!MCA_)|PMI_|PRTE_(?!MCA_)|HYDI_|MPI_LOCAL"
    "|OMPI_MCA_(ess|pmix$|initial_wdir|mpi_oversubscribe|num_procs|shmem_RUNTIME|hwloc_base_"
    "|rmaps_(?!base_oversubscribe)|orte_(?!tmpdir_base|allow_run_as_root|keep_fqdn))"
    "|MPIR_CVAR_CH3_INTERFACE_HOSTNAME|MV2_COMM_WORLD_|SLURM_CPU_BIND|SLURM_LABELIO"
)
_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def place() -> Place:
    return socket.gethostname(), sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []


def bind(cpus: Sequence[int]) -> None:
    if cpus:
        with suppress(OSError):
            os.sched_setaffinity(0, cpus)


def end_with_parent(signal_number: int) -> None:
    """Linux sends the signal even if the parent is killed outright."""
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal_number))


def environment() -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not _OF_THIS_JOB.match(name)}
    # Open MPI would wait between its signals, and SLURM for the CPUs of the sleeping ranks.
    return kept | {"OMPI_MCA_odls_base_sigkill_timeout": "0", "SLURM_OVERLAP": "1"}


def command(places: Sequence[Place], vendor: str) -> list[str]:
    """The words before the program. They bind no rank: each binds itself."""
    launch, size = launcher.find(), ["-n", str(len(places))]
    if launch is None and len(places) == 1:
        return []
    if launch and launch.name == "srun":
        words = ["srun", *size, "--cpu-bind=none", "--kill-on-bad-exit", "--export=ALL"]
        plugins = {"PMIX_RANK": "--mpi=pmix", "PMI_FD": "--mpi=pmi2"}
        return [*words, "--input=0", *[plugins[key] for key in plugins if key in os.environ][:1]]
    nodes = Counter(node for node, _ in places)
    hosts = ",".join(f"{node}:{ranks}" for node, ranks in nodes.items())
    words = [_mpiexec(vendor), *size]
    if vendor != "Open MPI":
        return words + (["-hosts", hosts] if len(nodes) > 1 else [])
    words += ["--bind-to", "none", "--oversubscribe"]
    if len(nodes) > 1:  # other nodes get only the variables that are named
        names = filter(str.isidentifier, environment())
        exported = (name for name in names if not name.startswith(("SLURM", "HOSTNAME")))
        words += ["--host", hosts, *(word for name in exported for word in ("-x", name))]
    return words


def _mpiexec(vendor: str) -> str:
    """The one on the path, unless it is another MPI's."""
    with suppress(OSError, subprocess.TimeoutExpired):
        asked = subprocess.run(
            ["mpiexec", "--version"], capture_output=True, timeout=20, env=environment()
        )
        if bool(re.search(b"Open ?(MPI|RTE)", asked.stdout)) == (vendor == "Open MPI"):
            return "mpiexec"
    return launcher.own_mpiexec(vendor)
