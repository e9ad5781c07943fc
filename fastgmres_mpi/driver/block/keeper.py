"""Decides from each whole solve whether later columns can do without one."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from numpy.typing import NDArray
from petsc4py import PETSc

from ...adapters.engine import Engine
from ...adapters.pc import PythonPC
from ...auto.executor import Caller
from ...auto.runner import Runner
from ...convergence.check import ConvergenceCheck, Criterion
from ...notes import Note
from ...precond.base import Preconditioner
from ...precond.direct.base import Factorisation
from ...precond.multilevel.multigrid import Multigrid
from ..hooks import Hooks
from ..report import shared
from ..result import Result, result_of
from .base import BlockSolver
from .factors import FactorSolver
from .panels import PanelSolver


@dataclass
class _Ready:
    solver: BlockSolver
    notes: tuple[list[Note], list[Note]]
    """Those that stand before a column's own, and after them."""
    common: dict[str, Any] = field(default_factory=dict)
    """The fields that all its results have alike."""


class Blocks:
    """Holds a block solver for A, and one for its transpose. Every method is collective."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self._ksp = ksp
        self._ours = PythonPC.preconditioner_of(ksp.getPC())
        self._selector = self._ours if isinstance(self._ours, Runner) else None
        self._ready: dict[bool, _Ready] = {}

    def learn(
        self, check: ConvergenceCheck, steps: int, notes: tuple[list[Note], list[Note]]
    ) -> None:
        """A whole solve has converged in so many steps, and has reached any aim."""
        solver = self._solver_after(check, steps)
        if solver:
            self._ready[check.system.A.transposed] = _Ready(solver, notes)

    def forget(self, transposed: bool | None = None) -> None:
        """In one direction, or else in both."""
        for direction in (False, True):
            if transposed in (None, direction) and direction in self._ready:
                self._ready.pop(direction).solver.free()

    def may_take(self, left: int, transposed: bool) -> bool:
        """Return whether it has a solver for so many columns, unless A has changed."""
        ready = self._ready.get(transposed)
        return bool(ready and ready.solver.M is self._current and left >= ready.solver.least)

    def width(self, left: int, transposed: bool) -> int:
        """Return how many of them that solver is to take next. It may be none."""
        ready, selector = self._ready[transposed], self._selector
        if selector:
            selector.expect(Caller(left))
            if not selector.keeps_choice(transposed):
                return 0
        return min(left, ready.solver.most)

    def solve(
        self,
        B: NDArray,
        X0: NDArray | None,
        transposed: bool,
        criteria: Criterion,
        hooks: Hooks,
        describe: Callable[[], dict[str, Any]],
    ) -> list[Result | None]:
        began, ready, selector = time.perf_counter(), self._ready[transposed], self._selector
        solver, reducer = ready.solver, ready.solver.reducer
        if not ready.common:
            ready.common = shared(describe())
            if len(B) > 1:
                self._engine.workspace.release()
        reducer.begin(lambda: (hooks.wants_stop(), hooks.wants_save()))
        columns = [None if reducer.stop else each for each in solver.solve(B, X0, criteria)]
        if reducer.stop or reducer.save:  # only a whole solve attends to those
            self.forget()
        solved = [(k, column) for k, column in enumerate(columns) if column]
        results: list[Result | None] = [None] * len(B)
        if not solved:
            return results
        self._engine.idle.note_solved(B[solved[-1][0]])
        seconds = (time.perf_counter() - began) / len(solved)
        reductions, rest = divmod(reducer.count, len(solved))
        before, after = ready.notes
        for k, column in solved:
            if selector:
                selector.count(column.products)
                selector.end_solve(len(column.norms) - 1, settled=True, may_recycle=False)
            by_atol = column.norms[-1] < solver.tolerances.atol
            results[k] = result_of(
                ready.common | column.fields(seconds),
                converged=True,
                ritz_values=None,
                diagnosis=None,
                reason="CONVERGED_ATOL" if by_atol else "CONVERGED_RTOL",
                reductions=reductions + (k == solved[0][0]) * rest,
                pc_notes=partial(_texts, before, column.notes, after),
                trials=selector.deferred_trials() if selector else [],
            )
        return results

    @property
    def _engine(self) -> Engine:
        return self._ksp.getPythonContext()._engine

    @property
    def _current(self) -> Preconditioner | None:
        return next(iter(self._selector.children), None) if self._selector else self._ours

    def _solver_after(self, check: ConvergenceCheck, steps: int) -> BlockSolver | None:
        """There is none for a singular system, which needs the whole solve's remedies."""
        M, A, selector = self._current, check.system.A, self._selector
        if not (A.readable and A.in_double) or A.A.getNullSpace() or A.A.getTransposeNullSpace():
            return None
        if selector and (selector.singular or selector.has_constant_null_space):
            return None
        max_vectors = self._engine.settings.max_vectors
        if isinstance(M, Multigrid) and M.takes_panels and not A.transposed:
            return PanelSolver(M, check, self._ksp, max_vectors, steps)
        are_exact = selector and selector.is_inverse and steps <= 1
        if isinstance(M, Factorisation) and are_exact and check.was_plain:
            return FactorSolver(M, check, max_vectors)
        return None


def _texts(*notes: Iterable[Note]) -> list[str]:
    return [str(note) for some in notes for note in some]
