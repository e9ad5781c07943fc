"""What it costs to finish a solve in each way, by counted work.

Prices are nanoseconds of the benchmark machine, set from `apps/benchmark/drop_in.py`. Only ratios
matter, and only roughly.
"""

from .system import System

# PETSc's application: an entry, a row without a preconditioner and with one, and the calls.
_ENTRY, _ROW, _CALLS = 0.75, (3, 10), 5e3
_PACKED_ENTRY = 0.55
_ORTHOGONALISING = 0.6  # an entry of V
_SKETCHING, _SKETCHED_STEP = 2.0, 8e3  # a row, and a step's small problem
INNER_SOLVES = 2e6  # Python's share of a few, and a fit
# Sketched solves take this many times the products of plain steps, and so many more.
WASTE, _MORE = 1.5, 4


class Prices:
    def __init__(self, system: System, ranks: int) -> None:
        self._rows = rows = system.size / ranks
        self.application = (_ENTRY * system.entries + _ROW[system.preconditioned]) * rows + _CALLS
        self.exact_step = self.application + _SKETCHING * rows + _SKETCHED_STEP
        self.packed_step = _PACKED_ENTRY * system.entries * rows + _SKETCHED_STEP

    def plain(self, steps: float, m: int) -> float:
        """After m columns."""
        return steps * (self.application + _ORTHOGONALISING * self._rows * (m + steps / 2))

    def sketched(self, steps: float, step: float) -> float:
        """In place of so many plain steps, at this price for one of its own."""
        return (WASTE * steps + _MORE) * step + 2 * self.application + INNER_SOLVES
