"""The cost model: how long each kind of work takes, and how much of it is left.

Decisions rest on these estimates and never on a clock, so that ranks agree and runs repeat.
`apps/benchmark/fit_costs.py` measures the Krylov steps, and `choose.py costs` there fits the
preconditioners to the records. Only the ratios in the table matter, and only roughly.
"""

import math
from typing import NamedTuple

from .machine.alike import log

# The table is for two ranks. Each doubling adds about this to a reduction, and to a halo exchange,
# which gains neighbours and waits for the slowest of them.
_WAIT = 6e-6


class Cost(NamedTuple):
    """Seconds for one call, and for each row and each matrix entry of a rank."""

    call: float
    row: float = 0.0
    entry: float = 0.0
    waits: float = 0.0
    """The halo exchanges and reductions of one call."""

    def of(self, rows: float, entries: float = 0.0, ranks: int = 1) -> float:
        waiting = self.waits * _WAIT * max(ranks.bit_length() - 2, 0)
        return self.call + self.row * rows + self.entry * entries + waiting


class Table(NamedTuple):
    product: Cost = Cost(4e-6, 1.9e-9, 0.5e-9, waits=1)
    """PETSc's product with A."""
    one_level: Cost = Cost(0, 5.8e-9, 0.4e-9)
    """PETSc's application of ILU or its like, by the entries of its factors."""
    fgmres_step: Cost = Cost(0, waits=2)
    """The reductions of one iteration."""
    orthogonalize: Cost = Cost(0, 0.6e-9)
    """Against one vector of V."""
    sketch: Cost = Cost(6e-6, 2e-9)
    """What a step of an inner solve adds to PETSc's product."""
    packed_step: Cost = Cost(12e-6, 0, 0.25e-9, waits=1)
    """A whole step of an inner solve on the packed operator."""
    inner_solves: Cost = Cost(2.5e-3)
    """The overhead of the first few inner solves, and of fitting their basis."""
    long_solve: Cost = Cost(2e-3)
    """What Python adds to a solve of many steps, whatever its size."""
    pack_matrix: Cost = Cost(0.9e-3, 0, 10e-9)
    pack_factors: Cost = Cost(1.3e-3, 0, 13e-9)
    """By the entries of A and of the factors."""
    repack: Cost = Cost(0.3e-3, 0, 9e-9)
    """Either of those, for new values on the same pattern."""
    ilu: Cost = Cost(0.2e-3, 0, 8e-9)
    block_ilu: Cost = Cost(4.7e-3, 0, 34e-9, waits=20)
    multigrid_set_up: Cost = Cost(3.9e-3, 0, 62e-9, waits=300)
    multigrid_refresh: Cost = Cost(1e-3, 0, 35e-9, waits=100)
    multigrid_step: Cost = Cost(0.14e-3, 17e-9, 2.7e-9, waits=70)
    cpr_set_up: Cost = Cost(11e-3, 0, 50e-9, waits=350)
    cpr_refresh: Cost = Cost(6e-3, 0, 40e-9, waits=150)
    cpr_step: Cost = Cost(0.13e-3, 32e-9, 3.1e-9, waits=70)
    schur_set_up: Cost = Cost(11e-3, 0, 140e-9, waits=700)
    schur_refresh: Cost = Cost(5e-3, 0, 75e-9, waits=300)
    schur_step: Cost = Cost(0.14e-3, 23e-9, 1.9e-9, waits=110)
    counted_step: Cost = Cost(0.15e-3, 16e-9, 1e-9, waits=70)
    """A step with any multilevel method that is built, by the entries that it says it reads."""
    aux_set_up: Cost = Cost(25e-3, 0, 400e-9, waits=1300)
    aux_refresh: Cost = Cost(10e-3, 0, 280e-9, waits=500)
    aux_step: Cost = Cost(0.2e-3, 0, 9e-9, waits=200)
    lu_analysis: Cost = Cost(1.3e-3, 0.5e-6, 12e-9)
    """By MUMPS, which orders the whole matrix on one rank by minimum degree."""
    lu_dissection: Cost = Cost(1.3e-3, 4.7e-6, 12e-9)
    """The same by nested dissection."""
    lu: Cost = Cost(2e-3, 2.5e-6, 5e-9)
    """MUMPS's factorisation, without its dense arithmetic."""
    superlu: Cost = Cost(0.75e-3, 0, 2e-7)
    """SciPy's factorisation of a small matrix, on one rank."""
    lu_step: Cost = Cost(0.3e-3, 0.35e-6, 0.5e-9, waits=100)
    superlu_step: Cost = Cost(50e-6, 67e-9, 1e-9, waits=2)
    """Both by all the rows, which pass through one rank, and by the entries of the factors."""
    lu_flop: Cost = Cost(5e-11)
    superlu_flop: Cost = Cost(1.5e-10)


COSTS = Table()
# In place of k FGMRES iterations, sketched inner solves take about this many times k products.
SKETCHED_PRODUCTS = 1.5


class StepCosts:
    """The costs of a Krylov step, for a rank's rows and the entries that a step reads there."""

    def __init__(self, rows: float, entries: float, preconditioned: bool, ranks: int = 1) -> None:
        self._rows, self._reductions = rows, COSTS.fgmres_step.of(0, 0, ranks)
        self.product = COSTS.product.of(rows, entries, ranks)
        self.product += preconditioned * COSTS.one_level.of(rows)
        self.sketched = self.product + COSTS.sketch.of(rows)
        self.packed = COSTS.packed_step.of(rows, entries, ranks)

    def of_fgmres(self, steps: float, columns: int) -> float:
        """Return the cost of FGMRES iterations, when V already has so many columns."""
        passes = COSTS.orthogonalize.of(self._rows) * (columns + steps / 2)
        return steps * (self.product + self._reductions + passes)

    def of_inner_solves(self, steps: float, packed: bool) -> float:
        """Return the cost of the inner solves that would replace so many FGMRES iterations."""
        each = self.packed if packed else self.sketched
        # The last inner solve overshoots by a few steps, and outer steps take exact products.
        return (SKETCHED_PRODUCTS * steps + 4) * each + 2 * self.product + COSTS.inner_solves.call


def work_to_go(work: float, before: float, now: float, goal: float) -> float:
    """Return the work until a norm reaches `goal`, if `work` took it from `before` to `now`."""
    if now <= goal:
        return 0.0
    if not (goal > 0 and now < before < math.inf):
        return math.inf
    fall = log(before) - log(now)
    return work * (log(now) - log(goal)) / fall if fall > 0 else math.inf
