"""The ranks that share this one's node, and with it its memory and cores."""

import os
import re
from typing import Any

from .comms import kept_with

# A sub-communicator can't count the ranks outside it; the launcher can.
_LOCAL_SIZES = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"


def ranks_on_node(comm: Any) -> int:
    """Collective, the first time for each communicator."""
    sharing = kept_with(comm, _count_sharing) if comm.size > 1 else 1
    return max(sharing, _slurm_tasks(), *map(from_environment, _LOCAL_SIZES))


def from_environment(name: str) -> int:
    """Return the whole number in that variable, or zero if it holds none."""
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() else 0


def _slurm_tasks() -> int:
    """SLURM lists them for all nodes of the step, as in 48(x3),1."""
    listed, node = os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""), from_environment("SLURM_NODEID")
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed):
        node -= int(nodes or 1)
        if node < 0:
            return int(tasks)
    return 0


def _count_sharing(comm: Any) -> int:
    from mpi4py import MPI  # which starts MPI, as importing this must not

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = node.size
    node.Free()
    return count
