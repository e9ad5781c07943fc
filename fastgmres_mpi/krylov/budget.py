"""Divides `max_vectors` between the inner basis and the outer space."""

from dataclasses import dataclass

from .settings import Settings

# Four iterates and residuals, three PETSc work vectors, and two for the packed operator.
FIXED_VECTORS = 9
LEAST_VECTORS = FIXED_VECTORS + 7
# Each rank holds the outer step's small matrices whole, so their order is bounded too.
LONGEST_CYCLE = 1000


@dataclass(frozen=True)
class Budget:
    inner_vectors: int
    """In PETSc's precision. A single-precision basis gets twice as many."""
    cycle: int
    """Columns of Z at which the outer method restarts."""
    keep: int
    """Columns that a restart keeps."""


def most_useful(settings: Settings, size: int) -> int:
    """The `max_vectors` beyond which nothing changes."""
    inner, outer = min(settings.kmax, size) + 1, 2 * min(size, LONGEST_CYCLE) + 1
    return FIXED_VECTORS + max(inner + outer, 4 * inner)


def divide(settings: Settings, size: int) -> Budget:
    free = settings.max_vectors - FIXED_VECTORS
    share = free - 3 if settings.outer == "restarted" else max(free // 4, 2)
    inner = min(min(settings.kmax, size) + 1, share)
    cycle = 1 if settings.outer == "restarted" else (free - inner - 1) // 2
    cycle = max(min(cycle, size, LONGEST_CYCLE), 1)
    return Budget(max(inner, 2), cycle, 2 * cycle // 5)
