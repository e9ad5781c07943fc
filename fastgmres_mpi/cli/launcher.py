"""What the environment tells of the launcher, and whether it suits the MPI library."""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from .console import complain

# Name, then the variables for the task count and this task's rank. An mpiexec may start its
# daemons through srun, so the innermost launcher comes first.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("MPICH's mpiexec", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_SECONDS_FOR_FIRST_TASK = 2


@dataclass(frozen=True)
class Launch:
    name: str
    tasks: int
    rank: int

    def complain_once(self, error: object) -> None:
        """For an error that all tasks meet with no MPI between them."""
        if self.rank == 0:
            complain(error)
        else:
            # A launcher kills the first task as soon as another one fails.
            time.sleep(_SECONDS_FOR_FIRST_TASK)


def find() -> Launch | None:
    """None for a plain run, in an allocation or not."""
    for name, size, rank in _LAUNCHERS:
        tasks = _number(size)
        if not tasks or (name == "srun" and "SLURM_PTY_PORT" in os.environ):  # a shell, by --pty
            continue
        by_srun = "SLURM_STEP_NUM_TASKS" in os.environ and "MPI_LOCALNRANKS" not in os.environ
        return Launch("srun" if size == "PMI_SIZE" and by_srun else name, tasks, _number(rank))
    return None


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def mismatch(launch: Launch, vendor: str) -> str:
    """The message for tasks that MPI can't join."""
    plugin = {"Open MPI": "pmix", "Cray MPI": "cray_shasta"}.get(vendor, "pmi2")
    return (
        f"{launch.name} started {launch.tasks} task(s) that {vendor} can't join into one world, so "
        f"each would solve alone. Use 'srun --mpi={plugin}' ('srun --mpi=list' shows the choices) "
        f"or the mpiexec of {vendor}: '{own_mpiexec(vendor)} -n {launch.tasks} fastgmres ...'"
    )


def own_mpiexec(vendor: str) -> str:
    beside_python = Path(sys.prefix, "bin/mpiexec")
    if beside_python.exists():
        return str(beside_python)
    debian = "mpiexec." + vendor.lower().replace(" ", "")
    return debian if shutil.which(debian) else "mpiexec"


def would_abort(launch: Launch, vendor: str, version: tuple[int, ...]) -> bool:
    """Whether MPI_Init would end the process: Open MPI 4 does, under an srun it can't talk to."""
    if (launch.name, vendor) != ("srun", "Open MPI") or version[0] > 4:
        return False
    if "PMIX_RANK" in os.environ or "SLURM_STEP_ID" not in os.environ:
        return False
    try:
        info = subprocess.run(["ompi_info", "--parsable"], capture_output=True, timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        return False
    older_interfaces = (b"mca:pmix:s1:", b"mca:pmix:s2:", b"mca:pmix:cray:")
    return b"mca:pmix:" in info and not any(name in info for name in older_interfaces)


def output_is_terminal() -> bool:
    """Whether a person sees stdout. A rank's own stdout doesn't tell: Open MPI always gives it a
    pseudo-terminal and MPICH never does. So look at the stdout of mpiexec, if it is on this node.
    """
    if find() is None:
        return sys.stdout is not None and sys.stdout.isatty()
    try:
        process = Path("/proc/self")
        if (process / "fd/1").is_file():
            return False
        while not (process / "comm").read_text().startswith(("mpiexec", "mpirun", "prterun")):
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
        return os.readlink(process / "fd/1").startswith(("/dev/pts/", "/dev/tty"))
    except (OSError, UnicodeError):
        return False
