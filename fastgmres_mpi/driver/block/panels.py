"""With multigrid: FGMRES on a panel of columns, each with a convergence check of its own."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...convergence.check import ConvergenceCheck, Criterion
from ...convergence.system import Approximation, UserSystem
from ...krylov.method.panel import PanelFGMRES
from ...machine.reductions import is_safe_square
from ...native import PANEL
from ...native.storage import block
from ...petsc import vectors
from ...petsc.algebra import Owner
from ...petsc.residuals import Residuals, distributed_rows
from ...petsc.rows import vector_for
from ...precond.base import Usage
from ...precond.multilevel.multigrid import Multigrid
from .base import BlockSolver, Column

# Panels beside those of a cycle's steps: b, x, the weights, and the vectors of multigrid's levels.
_FIXED_PANELS = 14
# A restart costs multigrid little. Below the second of these, it costs more than a panel gains.
_LONGEST_CYCLE, _SHORTEST_CYCLE = 20, 4
# A column is left to be solved alone after this many times the steps of the last such solve.
_PATIENCE = 3


class _Unsolved:
    """One column of a panel, on its way."""

    def __init__(self, check: ConvergenceCheck, norm: float, guess: NDArray) -> None:
        self.check, self.norms, self.tol = check, [norm], check.system.tol
        self.weights: NDArray | None = None
        self.products = 0
        check.begin(norm, self.tol, lambda: guess)


class PanelSolver(BlockSolver):
    M: Multigrid
    # A panel costs as much as this many columns alone, however few it holds.
    least, most = 4, PANEL

    def __init__(
        self,
        M: Multigrid,
        check: ConvergenceCheck,
        ksp: PETSc.KSP,
        max_vectors: int,
        steps: int,
    ) -> None:
        super().__init__(M, check)
        max_it = ksp.getTolerances()[3]
        self._A, self._of_ksp = check.system.A.A, ksp.getOperators()[0]
        self._preconditioner = check.system.preconditioner
        self._cycle = min((max_vectors // PANEL - _FIXED_PANELS) // 2, _LONGEST_CYCLE)
        self._most_steps = min(_PATIENCE * max(steps, _SHORTEST_CYCLE), max_it)
        if self._cycle < _SHORTEST_CYCLE:
            self.most = 0

    def solve(self, B: NDArray, X0: NDArray | None, criteria: Criterion) -> list[Column | None]:
        reductions = self.M.reductions
        with Owner() as own, np.errstate(all="ignore"):
            like = own(vector_for(self._A))
            systems = [self._system(b, own(like.duplicate())) for b in B]
            checks = [ConvergenceCheck(system, criteria) for system in systems]
            solved = self._iterate(checks, B, X0)
        self.reducer.count += self.M.reductions - reductions
        self.reducer.count += sum(system.A.reducer.count for system in systems)
        return [solved.get(c) for c in range(len(B))]

    def free(self) -> None:
        vars(self).pop("_fgmres", None)
        super().free()

    def _iterate(
        self, checks: list[ConvergenceCheck], B: NDArray, X0: NDArray | None
    ) -> dict[int, Column]:
        fgmres, solved = self._fgmres, {}
        guesses = np.zeros_like(B) if X0 is None else X0
        b, x = self._to_panel(B), self._to_panel(guesses)
        fgmres.weights = None
        norms = fgmres.residual_norms(b, None if X0 is None else x)
        unsolved = {
            c: _Unsolved(check, norms[c], guesses[c])
            for c, check in enumerate(checks)
            if self.tolerances.calls_for_steps(norms[c], check.system.b_norm)
            and is_safe_square(norms[c] * norms[c])
        }
        while unsolved and not self.reducer.stop:
            for c, steps in fgmres.cycle(x, {c: each.tol for c, each in unsolved.items()}).items():
                unsolved[c].norms += steps or [math.inf]
                unsolved[c].products += len(steps) + 1
            norms, X = fgmres.residual_norms(b, x), self._from_panel(x)
            for c, column in list(unsolved.items()):
                column.norms[-1] = norms[c]
                has_passed = norms[c] <= column.tol and len(column.norms) <= self._most_steps + 1
                if has_passed and (final := self._review(c, column, X[c])):
                    del unsolved[c]
                    if outcome := self._conclude(column, final, X0 is not None):
                        solved[c] = outcome
                elif len(column.norms) > self._most_steps or not is_safe_square(
                    norms[c] * norms[c]
                ):
                    del unsolved[c]
            if fgmres.weights is not None:  # some may be new
                fgmres.residual_norms(b, x)
        return solved

    def _review(self, c: int, column: _Unsolved, x: NDArray) -> Approximation | None:
        """Return x if it is good enough. If not, the column gets its next tolerance."""
        system, fgmres = column.check.system, self._fgmres
        approximation = Approximation(system, x, column.norms[-1], column.weights)
        demand = column.check.review(approximation)
        if not demand:
            return approximation
        column.tol = demand.tol
        if demand.weights is not None:
            column.weights = demand.weights
            weights = system.to_ksp(demand.weights)
            if fgmres.weights is None:
                fgmres.weights = np.ones((len(weights), PANEL))
            fgmres.weights[:, c] = weights
        return None

    def _conclude(self, column: _Unsolved, x: Approximation, had_guess: bool) -> Column | None:
        check, system = column.check, column.check.system
        if check.conclude(x, True).failed:
            return None
        check.estimate_error(x, lambda r: system.to_user(self._cycle_on(system.to_ksp(r))))
        if check.error is not None and check.accuracy_warning(True):
            return None
        error = None if check.error is None else system.relative(check.error, x.x + check.error)
        norms = [*column.norms[:-1], x.residual_norm]
        products = had_guess + column.products + system.A.products
        notes = tuple(check.notes(True))
        return Column(x.x, system.b_norm, norms, products, x.backward_error, error, notes)

    def _system(self, b: NDArray, vector: PETSc.Vec) -> UserSystem:
        vectors.write(b, vector)
        A = Residuals(self._A, vector)
        A.entries = self._entries
        system = UserSystem(A, vector, self.tolerances, self._order)
        system.remember(self._known)
        system.preconditioner = self._preconditioner
        return system

    @cached_property
    def _fgmres(self) -> PanelFGMRES:
        entries, halos = (self._of_ksp, {}) if self._order else (self._entries, self._known.halos)
        A = self._held.enter_context(distributed_rows(entries, False, halos))
        like = np.empty((len(A.own), PANEL), A.dtype)
        return PanelFGMRES(A.times_panel, self.M.apply_panel, self.reducer, like, self._cycle)

    def _cycle_on(self, r: NDArray) -> NDArray:
        with Owner() as own:
            v, z = map(own, self._of_ksp.createVecs())
            vectors.write(r, v)
            self.M.set_usage(Usage(flexible=True))
            self.M.apply(v, z)
            self.M.set_usage(Usage())
            return vectors.local(z)

    def _to_panel(self, V: NDArray) -> NDArray:
        """The columns that are left over are zero."""
        rows = self._order.forward(V.T) if self._order else V.T
        panel = block(1, len(rows) * PANEL, V.dtype).reshape(-1, PANEL)
        panel[:, : len(V)] = rows
        return panel

    def _from_panel(self, panel: NDArray) -> NDArray:
        return (self._order.back(panel) if self._order else panel).T.copy()
