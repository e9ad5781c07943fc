"""The outer methods: the paper's Algorithm 1 (FGMRES, FFOM) and Algorithm 2 (restarting)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..system import System
from .arnoldi import Outcome
from .inner import InnerSolve, InnerSolver
from .space import SearchSpace


class Advance(NamedTuple):
    """One outer step, by the recurrence's own account."""

    outcome: Outcome
    inner: InnerSolve
    inner_residual: float
    residual: float
    ffom_residual: float = math.inf
    bound: float = math.inf
    recursive_bound: float = math.inf


class FGMRES:
    """x_m = x_0 + Z_m y, where y minimises ||beta e_1 - H y||."""

    monotone = True

    def __init__(self, system: System, space: SearchSpace, inner: InnerSolver) -> None:
        self._system, self.space, self._inner = system, space, inner
        self._hessenberg = space.hessenberg

    def open(self, r: NDArray, beta: float) -> None:
        """Begin a cycle from the residual r, of norm beta."""
        if not self.space.open(r, beta):
            self.space.deflate(0)
            self.space.open(r, beta)
        self._delta = 0.0

    def step(self, tol: float) -> Advance:
        system, space, hessenberg = self._system, self.space, self._hessenberg
        before, ffom_before = hessenberg.residual, hessenberg.fom_residual

        # C3 rests on the bound ||r_j|| <= ||FFOM's r_(j-1)|| ||v_j - A z_j||.
        inner = self._solve_inner(tol / ffom_before)  # z_j
        outcome = self._arnoldi_step()  # w = A z_j gives v_(j+1) and column j of H
        inner_residual = space.inner_residual
        if outcome in (Outcome.DEPENDENT, Outcome.NOT_FINITE):
            # The inner solve gave nothing. The step z = R v still widens the space.
            system.precondition(space.v, space.z)
            outcome = self._arnoldi_step()
        self._inner.review(inner_residual)
        return self._advance(outcome, inner, space.inner_residual, before, ffom_before)

    def step_by(self, run: Callable[[float], tuple[Outcome, InnerSolve]], tol: float) -> Advance:
        """A step that `run` takes in the space itself, with a column for each of its products."""
        hessenberg = self._hessenberg
        before, ffom_before = hessenberg.residual, hessenberg.fom_residual
        with self._system.phase("Inner"):
            outcome, inner = run(tol)
        if inner.k == 1:
            return self._advance(outcome, inner, self.space.inner_residual, before, ffom_before)
        # Together they act as one inner solve from the residual.
        advance = self._advance(outcome, inner, hessenberg.residual / before, before, ffom_before)
        last = hessenberg.residuals.item(max(hessenberg.m - 1, self.space.opened_at))
        self._delta = hessenberg.residual / last if last else 0.0
        return advance

    def iterate(self, x0: NDArray, x: NDArray) -> None:
        self.space.extend(self._hessenberg.solve(), x0, x)

    def _advance(
        self,
        outcome: Outcome,
        inner: InnerSolve,
        inner_residual: float,
        before: float,
        ffom_before: float,
    ) -> Advance:
        delta = self._delta
        self._delta = inner_residual / math.sqrt(1 - delta * delta) if delta < 1 else math.inf
        bounds = ffom_before * inner_residual, before * self._delta
        ffom = self._hessenberg.fom_residual
        return Advance(outcome, inner, inner_residual, self._residual(), ffom, *bounds)

    def _residual(self) -> float:
        return self._hessenberg.residual

    def _solve_inner(self, target: float) -> InnerSolve:
        with self._system.phase("Inner"):
            return self._inner.solve(self.space.v, self.space.z, min(target, 0.5))

    def _arnoldi_step(self) -> Outcome:
        self._system.apply(self.space.z, self.space.w)
        with self._system.phase("Orthog"):
            return self.space.step()


class FFOM(FGMRES):
    """The same space, with y = H_m^-1 beta e_1. Where H_m is singular, the last iterate stands."""

    monotone = False

    def open(self, r: NDArray, beta: float) -> None:
        super().open(r, beta)
        self._last = self._hessenberg.residual

    def iterate(self, x0: NDArray, x: NDArray) -> None:
        self.space.extend(self._hessenberg.solve_fom(), x0, x)

    def _residual(self) -> float:
        if math.isfinite(self._hessenberg.fom_residual):
            self._last = self._hessenberg.fom_residual
        return self._last


class Restarted(FGMRES):
    """x_j = x_(j-1) + z_j. Its space holds one column, so every step ends a cycle."""

    monotone = False

    def step(self, tol: float) -> Advance:
        space = self.space
        self._beta = self._hessenberg.residual
        inner = self._solve_inner(tol / self._beta)
        outcome = self._arnoldi_step()
        self._inner.review(space.inner_residual)
        return Advance(outcome, inner, space.inner_residual, self._beta * space.inner_residual)

    def iterate(self, x0: NDArray, x: NDArray) -> None:
        self.space.extend(np.array([self._beta]), x0, x)


METHODS = {"fgmres": FGMRES, "ffom": FFOM, "restarted": Restarted}
