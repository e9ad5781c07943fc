"""The ranks that share this one's node, and with it its memory and cores."""

import os
from typing import Any

from .comms import kept_with

# A sub-communicator can't count the ranks outside it; the launcher can.
_LOCAL_SIZES = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE"


def ranks_on_node(comm: Any) -> int:
    """Collective, the first time for each communicator."""
    firsts = (os.environ.get(name, "").replace("(", ",").split(",")[0] for name in _LOCAL_SIZES)
    sharing = kept_with(comm, _count_sharing) if comm.size > 1 else 1
    return max([sharing, *(int(n) for n in firsts if n.isdigit())])


def _count_sharing(comm: Any) -> int:
    from mpi4py import MPI  # which starts MPI, as importing this must not

    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = node.size
    node.Free()
    return count
