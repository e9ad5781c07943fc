"""The levels as c/cycle.h runs them, and how often a cycle visits each."""

import ctypes
import math
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...machine.alike import power
from ...machine.collectives import totals
from ...native import PANEL, RUN, address, structs
from ...native.mpi import sum_over
from ...native.storage import block
from ...sparse.layout import Layout
from ..base import Usage
from .equations import Equations
from .prolongator import Prolongator

# A level gets two steps if a cycle then spends at most this power of its depth there, in units of
# the finest level's work. So a cycle's work is linear in the size.
_WORK_DECAY = 0.8
# A linear cycle has a fixed weight for the second of two steps. A flexible one finds about 2 for
# diffusion. That saves a third of the cycles, but where coarse corrections overshoot, the error
# compounds from level to level. A short trial shows that, and the W-cycle's 1 then serves.
_WEIGHT, _TRIAL, _UNSTABLE = 1.8, 3, 1.5


class LevelFacts(NamedTuple):
    rows: int
    nonzeros: int
    ranks: int
    cycles: int
    """On this level, for one on the finest."""


class LevelSolver(Protocol):
    """A smoother, or the solver of the coarsest level. Every method is collective."""

    layout: Layout

    @property
    def nbytes(self) -> int: ...

    def install(self, level: structs.Level, transposed: bool) -> None:
        """Set one of the level's `smoothers` or `solvers`. It serves until the next `fill`."""

    def fill(self, equations: Equations) -> None:
        """Take the values, at first and in each refresh."""

    def free(self) -> None: ...


@runtime_checkable
class ServesPanels(Protocol):
    def install_for_panels(self, level: structs.Level) -> None:
        """As `LevelSolver.install`, for a level whose vectors are panels."""


class Level:
    """One level on one rank, which may have none of its rows. Its vectors may be panels."""

    def __init__(
        self,
        solver: LevelSolver,
        dtype: np.dtype,
        above: Prolongator | None,
        steps: int,
        comm: Any,
        width: int = 1,
    ) -> None:
        self.solver, self.comm, self._above = solver, comm, above
        self.layout = layout = solver.layout
        foreign = above.block * above.routes.count if above else 0
        extent = layout.length + RUN + foreign
        self.struct = structs.Level(
            layout.length, extent, address(layout.row_at), width, steps=steps
        )
        self.pointer = ctypes.addressof(self.struct)
        self.arrays: dict[str, NDArray] = {}
        vectors = block(5 if above else 3, extent, dtype, width)
        self._hold(self.struct, **dict(zip("rxwzt", vectors, strict=False)))
        self.struct.sum = sum_over(comm)
        if above:
            self._route(above, vectors[:2, (extent - foreign) * width :])

    @property
    def nbytes(self) -> int:
        arrays = self.layout.place, self.layout.row_at, *self.arrays.values()
        return sum(array.nbytes for array in arrays) + self.solver.nbytes

    def fill(self, equations: Equations) -> None:
        self.solver.fill(equations)
        self.solver.install(self.struct, False)
        self._transposable = False

    def prepare_transpose(self) -> None:
        if not self._transposable:
            self.solver.install(self.struct, True)
            self._transposable = True

    def connect(self, coarse: "Level", P: Prolongator) -> None:
        foreign = np.arange(coarse.layout.length + RUN, coarse.struct.extent, dtype=np.int32)
        arrays = P.packed(self.layout, np.concatenate((coarse.layout.place, foreign)))
        self._hold(self.struct.P, **arrays)
        self.struct.next, self.struct.smooths_first = coarse.pointer, P.smoothed

    def for_panels(self, coarse: "Level | None") -> "Level":
        """Return a level that shares all but the vectors, and is valid until the next `fill`."""
        assert isinstance(self.solver, ServesPanels)
        dtype, steps = self.arrays["r"].dtype, self.struct.steps
        level = Level(self.solver, dtype, self._above, steps, self.comm, PANEL)
        level.struct.P, level.struct.smooths_first = self.struct.P, self.struct.smooths_first
        level.struct.next = coarse and coarse.pointer
        self.solver.install_for_panels(level.struct)
        return level

    def _route(self, above: Prolongator, foreign: NDArray) -> None:
        """The residuals of foreign rows go to their owners, and corrections come back."""
        routes, width = above.routes, above.block * self.struct.width
        guest_at = self.layout.place.reshape(-1, above.block)[routes.send_rows]
        in_transit = np.zeros((len(guest_at), width), foreign.dtype)
        self._hold(self.struct, guest_at=guest_at, parcels=in_transit)
        self.struct.guests = guest_at.size
        self.struct.arrive = routes.messages(False, foreign[0], in_transit, width)
        self.struct.leave = routes.messages(True, in_transit, foreign[1], width)

    def _hold(self, struct: ctypes.Structure, **arrays: NDArray) -> None:
        """Keep the arrays alive for the struct's fields of the same names."""
        self.arrays |= arrays
        for name, array in arrays.items():
            setattr(struct, name, address(array))


class KCycle:
    """Notay's: a coarse level takes two cycles, and a Krylov method combines them."""

    def steps(self, above: list[LevelFacts], nonzeros: int, P: Prolongator) -> int:
        """Return the cycles that the next level takes in each visit. P leads to it."""
        allowed = power(_WORK_DECAY, len(above)) * above[0].nonzeros
        return 2 if not P.smoothed and 2 * above[-1].cycles * nonzeros <= allowed else 1

    def apply(
        self,
        levels: list[Level],
        facts: list[LevelFacts],
        v: NDArray,
        z: NDArray,
        usage: Usage,
        transposed: bool,
    ) -> int:
        """z = M^-1 v, or M^-T v. Returns the number of reductions over several ranks."""
        top, style = levels[0], 2 * usage.flexible + 4 * usage.symmetric
        if not (usage.flexible or top.struct.weight):
            for weight in (_WEIGHT, 1.0):
                for level in levels:
                    level.struct.weight = weight
                if weight == 1 or _amplification(top, style) < _UNSTABLE:
                    break
        for level in levels if transposed else ():
            level.prepare_transpose()
        style += transposed
        vectors = len(v), address(top.layout.place), address(v), address(z)
        native.check(native.kernel("apply_levels", v.dtype)(top.pointer, style, *vectors))
        pairs = pairwise(facts) if usage.flexible else ()
        return sum(
            a.cycles for a, b in pairs if b.cycles > a.cycles and b.ranks >= min(2, facts[0].ranks)
        )


def _amplification(top: Level, style: int) -> float:
    """Collective. Return the factor by which the last of a few cycles changes a random residual."""
    r, squares = top.arrays["r"], []
    noise = np.random.default_rng(top.comm.rank).standard_normal(4099)
    r[: top.layout.length] = np.resize(noise, top.layout.length) * (top.layout.row_at >= 0)
    for _ in range(_TRIAL):
        native.check(native.kernel("relax", r.dtype)(top.pointer, style))
        squares.append(np.einsum("i,i", r.view(float), r.view(float)))
    before, after = totals(top.comm, *squares[-2:])
    return math.sqrt(after / before) if before else 0.0
