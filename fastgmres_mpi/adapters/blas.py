"""Under `ulimit -v`, OpenBLAS waits for ever if its first call can't map its buffer."""

from functools import cache
from typing import Any

import numpy as np

from ..errors import InputError, on_all_ranks
from ..machine import memory
from ..machine.comms import kept_with

_BUFFER_BYTES = 130 * 2**20


def reserve_buffer(comm: Any) -> None:
    """Collective. Make that call before the solver takes the room, or raise InputError."""
    kept_with(comm, _on_each_rank)


def _on_each_rank(comm: Any) -> None:
    with on_all_ranks(comm):
        _first_call()


@cache
def _first_call() -> None:
    if not (left := memory.address_space_left()):
        return
    if min(left) < _BUFFER_BYTES:
        raise InputError(
            f"out of memory: ulimit leaves {max(min(left), 0) / 1e6:.0f} MB, and BLAS may need "
            f"{_BUFFER_BYTES / 1e6:.0f} MB for its buffer; raise ulimit -v and ulimit -d"
        )
    np.linalg.inv(np.eye(2))
