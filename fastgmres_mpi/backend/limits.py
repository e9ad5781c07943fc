"""What the machine allows a solve: memory, and BLAS threads."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI
from threadpoolctl import ThreadpoolController

from .. import memory
from ..krylov import budget
from ..krylov.reductions import Reducer
from ..krylov.settings import Settings
from ..krylov.system import System

# The rest is left to the application, to the packed matrix and to other solvers.
_SHARE = 0.5
_NEGLIGIBLE_BYTES = 2**24
# A sub-communicator can't count the ranks outside it; the launcher can.
_LOCAL_SIZES = "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE"
_THREAD_SETTINGS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"


def default_max_vectors(settings: Settings, system: System, reducer: Reducer) -> int:
    """As many as every rank has room for, up to as many as are of use."""
    useful = budget.most_useful(settings, system.size)
    if useful * system.size * system.dtype.itemsize < _NEGLIGIBLE_BYTES:
        return max(useful, budget.LEAST_VECTORS)
    room = _SHARE * memory.available_bytes(_ranks_on_node(reducer.comm))
    fitting = int(room // (max(system.length, 1) * system.dtype.itemsize))
    return max(min(useful, *reducer.gathered(fitting)), budget.LEAST_VECTORS)


def _ranks_on_node(comm: MPI.Comm) -> int:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    counts = [node.size]
    node.Free()
    for name in _LOCAL_SIZES:
        first = os.environ.get(name, "").replace("(", ",").split(",")[0]
        counts.append(int(first) if first.isdigit() else 1)
    return max(counts)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Ranks already fill the cores. A thread count in the environment is respected."""
    if any(name in os.environ for name in _THREAD_SETTINGS):
        yield
    else:
        with _blas().limit(limits=1, user_api="blas"):
            yield
