"""Model problems and random right-hand sides. Each rank builds only its own rows."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, on_all_ranks
from ..io import LocalSystem
from ..io.ranks import share
from ..machine.memory import available_bytes
from ..machine.node import ranks_on_node
from .rows import entries_per_point, stencil_rows
from .stencils import MODELS

_SPEC = re.compile(rf"({'|'.join(MODELS)})(?::([^/]*)|\(([^/]*)\))?")
_BYTES_PER_ENTRY = 32  # our rows, PETSc's copy of them, and a few vectors
_RANDOM_BLOCK = 1 << 14


def is_model(spec: str) -> bool:
    """Whether `spec` reads NAME, NAME:SIZE or NAME(SIZE), be the size good or bad."""
    return _SPEC.fullmatch(spec) is not None


def build(spec: str, comm: Any, block_size: int = 1) -> LocalSystem:
    """This rank's rows of a model problem, which has no b of its own. Collective."""
    name, m = _parse(spec)
    model = MODELS[name]
    if block_size not in (1, model.unknowns):
        raise InputError(f"{spec}: its block size is {model.unknowns}, not {block_size}")
    points = m**model.dimensions
    first, last = share(points, comm)
    room = available_bytes(ranks_on_node(comm))
    with on_all_ranks(comm):
        needed = (last - first) * entries_per_point(model) * _BYTES_PER_ENTRY
        if needed > room:
            raise InputError(
                f"{spec}: a grid of {m} points a side has {model.unknowns * points:.3g} unknowns "
                f"and needs {needed / 2**30:.3g} GiB a rank, but {room / 2**30:.3g} GiB are free; "
                "choose a smaller size or use more nodes"
            )
    rows = stencil_rows(model, m, first, last)
    return LocalSystem(rows.shape[1], comm.allreduce(rows.nnz), first * model.unknowns, rows)


def random_vector(start: int, stop: int, seed: int = 0) -> NDArray:
    """Rows start..stop-1 of a standard normal vector that depends on the seed alone."""
    vector = np.empty(stop - start)
    for begin in range(start - start % _RANDOM_BLOCK, stop, _RANDOM_BLOCK):
        end = min(begin + _RANDOM_BLOCK, stop)
        block = np.random.default_rng([seed, begin // _RANDOM_BLOCK]).standard_normal(end - begin)
        vector[max(begin - start, 0) : end - start] = block[max(start - begin, 0) :]
    return vector


def _parse(spec: str) -> tuple[str, int]:
    match = _SPEC.fullmatch(spec)
    if match is None:
        raise InputError(f"{spec}: no such model problem; choose from {', '.join(MODELS)}")
    name = match[1]
    if match.lastindex == 1:
        return name, MODELS[name].default_size
    size = (match[2] or match[3] or "").strip()
    if not re.fullmatch("[0-9]{1,9}", size) or int(size) == 0:
        raise InputError(
            f"{spec}: the size is the number of grid points a side, a positive whole number "
            f"of at most 9 digits, as in {name}:{MODELS[name].default_size}"
        )
    return name, int(size)
