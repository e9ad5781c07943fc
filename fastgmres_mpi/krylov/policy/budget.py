"""Divides `max_vectors` between the inner basis and the spaces of the FGMRES loops."""

from dataclasses import dataclass

from ...machine import memory
from ...machine.node import ranks_on_node
from ...machine.reductions import Reducer
from ..settings import Settings
from ..system import System

# Four iterates and residuals, three PETSc work vectors, and two for the packed operator.
FIXED_VECTORS = 9
# Two steps of a loop take two columns of Z and three of V. The least inner basis has two vectors.
_LEAST_A_LOOP = 5
LEAST_VECTORS = FIXED_VECTORS + _LEAST_A_LOOP + 2
# Most steps of a nested loop. Its space is lost when it ends, so vectors do more further out: an
# even split took over twice the products on `helmholtz`.
NESTED_STEPS = 4
# Each rank holds the outer step's small matrices whole, so their order is bounded too.
LONGEST_CYCLE = 1000
# Of the free memory. The rest is left to the application, the packed matrix and other solvers.
_SHARE = 0.5


@dataclass(frozen=True)
class Budget:
    inner_vectors: int
    """In PETSc's precision. A single-precision basis gets twice as many."""
    cycle: int
    """Columns of Z at which the outer method restarts."""
    keep: int
    """Columns that a restart keeps."""
    nested: int
    """Most steps of each nested loop."""


def least_vectors(nest: int) -> int:
    return LEAST_VECTORS + (nest - 1) * _LEAST_A_LOOP


def kept(cycle: int) -> int:
    return 2 * cycle // 5


def _most_useful(settings: Settings, size: int) -> int:
    """The `max_vectors` beyond which nothing changes."""
    inner, outer = min(settings.kmax, size) + 1, 2 * min(size, LONGEST_CYCLE) + 1
    nested = (settings.nest - 1) * (2 * NESTED_STEPS + 1)
    return FIXED_VECTORS + max(inner + outer + nested, 4 * inner)


def default_max_vectors(settings: Settings, system: System, reducer: Reducer) -> int:
    """As many as every rank has room for, up to as many as are of use."""
    useful, least = _most_useful(settings, system.size), least_vectors(settings.nest)
    if useful * system.size * system.dtype.itemsize < memory.NEGLIGIBLE_BYTES:
        return max(useful, least)
    room = _SHARE * memory.touchable_bytes(ranks_on_node(reducer.comm))
    fitting = int(room // (max(system.length, 1) * system.dtype.itemsize))
    return max(min(useful, -int(reducer.maxima(-fitting)[0])), least)


def divide(settings: Settings, size: int) -> Budget:
    free = settings.max_vectors - FIXED_VECTORS
    share = free - 3 if settings.outer == "restarted" else max(free // 4, 2)
    inner = min(min(settings.kmax, size) + 1, share)
    nested = 0
    if settings.nest > 1:
        inner = min(inner, free - settings.nest * _LEAST_A_LOOP)
        nested = min(((free - inner) // settings.nest - 1) // 2, NESTED_STEPS, size)
        free -= (settings.nest - 1) * (2 * nested + 1)
    cycle = 1 if settings.outer == "restarted" else (free - inner - 1) // 2
    cycle = max(min(cycle, size, LONGEST_CYCLE), 1)
    return Budget(max(inner, 2), cycle, kept(cycle), nested)
