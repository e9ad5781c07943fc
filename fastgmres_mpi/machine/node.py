"""The ranks that share this one's node, and with it its memory and cores."""

import os
import socket
from typing import Any, TypeVar

T = TypeVar("T")

# A sub-communicator can't count the ranks outside it; the launcher can.
_LOCAL_SIZES = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE"


def by_node(comm: Any, value: T) -> list[list[T]]:
    """Collective. Every rank's value, in a list for each node. This rank's node comes first."""
    host = socket.gethostname()
    nodes: dict[str, list[T]] = {host: []}
    for name, found in comm.allgather((host, value)):
        nodes.setdefault(name, []).append(found)
    return list(nodes.values())


def ranks_on_node(comm: Any) -> int:
    """Collective."""
    firsts = (os.environ.get(name, "").replace("(", ",").split(",")[0] for name in _LOCAL_SIZES)
    return max([len(by_node(comm, None)[0]), *(int(n) for n in firsts if n.isdigit())])
