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
    misfit: float
    residual: float
    ffom_residual: float = math.inf
    bound: float = math.inf
    recursive_bound: float = math.inf


class FGMRES:
    """x_m = x_0 + Z_m y, where y minimises ||beta e_1 - H y||."""

    monotone = True

    def __init__(self, system: System, space: SearchSpace, inner: InnerSolver) -> None:
        self._system, self._space, self._inner = system, space, inner
        self._hessenberg = space.hessenberg

    def open(self, r: NDArray, beta: float) -> None:
        """Begin a cycle from the residual r, of norm beta."""
        if not self._space.open(r, beta):
            self._space.deflate(0)
            self._space.open(r, beta)
        self._delta = 0.0

    def step(self, tol: float) -> Advance:
        system, space, hessenberg = self._system, self._space, self._hessenberg
        before, ffom_before = hessenberg.residual, hessenberg.fom_residual

        # C3 rests on the bound ||r_j|| <= ||FFOM's r_(j-1)|| ||v_j - A z_j||.
        inner = self._solve_inner(tol / ffom_before)  # z_j
        outcome = self._absorb()  # w = A z_j gives v_(j+1) and column j of H
        misfit = space.misfit
        if outcome in (Outcome.DEPENDENT, Outcome.NOT_FINITE):
            # The inner solve gave nothing. A step of plain GMRES still widens the space.
            system.precondition(space.v, space.z)
            outcome = self._absorb()
        self._inner.review(misfit, hessenberg.residual / before)
        return self._advance(outcome, inner, space.misfit, before, ffom_before)

    def step_by(self, run: Callable[[float], tuple[Outcome, InnerSolve]], tol: float) -> Advance:
        """A step that `run` takes in the space itself, with a column for each of its products."""
        hessenberg = self._hessenberg
        before, ffom_before = hessenberg.residual, hessenberg.fom_residual
        with self._system.phase("Inner"):
            outcome, inner = run(tol)
        if inner.k == 1:
            return self._advance(outcome, inner, self._space.misfit, before, ffom_before)
        # Together they act as one inner solve from the residual.
        advance = self._advance(outcome, inner, hessenberg.residual / before, before, ffom_before)
        last = hessenberg.residuals.item(max(hessenberg.m - 1, self._space.opened_at))
        self._delta = hessenberg.residual / last if last else 0.0
        return advance

    def iterate(self, x0: NDArray, x: NDArray) -> None:
        self._space.extend(self._hessenberg.solve(), x0, x)

    def _advance(
        self, outcome: Outcome, inner: InnerSolve, misfit: float, before: float, ffom_before: float
    ) -> Advance:
        delta = self._delta
        self._delta = misfit / math.sqrt(1 - delta * delta) if delta < 1 else math.inf
        bounds = ffom_before * misfit, before * self._delta
        ffom = self._hessenberg.fom_residual
        return Advance(outcome, inner, misfit, self._residual(), ffom, *bounds)

    def _residual(self) -> float:
        return self._hessenberg.residual

    def _solve_inner(self, target: float) -> InnerSolve:
        with self._system.phase("Inner"):
            return self._inner.solve(self._space.v, self._space.z, min(target, 0.5))

    def _absorb(self) -> Outcome:
        self._system.apply(self._space.z, self._space.w)
        with self._system.phase("Orthog"):
            return self._space.absorb()


class FFOM(FGMRES):
    """The same space, with y = H_m^-1 beta e_1. Where H_m is singular, the last iterate stands."""

    monotone = False

    def open(self, r: NDArray, beta: float) -> None:
        super().open(r, beta)
        self._last = self._hessenberg.residual

    def iterate(self, x0: NDArray, x: NDArray) -> None:
        self._space.extend(self._hessenberg.solve_fom(), x0, x)

    def _residual(self) -> float:
        if math.isfinite(self._hessenberg.fom_residual):
            self._last = self._hessenberg.fom_residual
        return self._last


class Restarted(FGMRES):
    """x_j = x_(j-1) + z_j. Its space holds one column, so every step ends a cycle."""

    monotone = False

    def step(self, tol: float) -> Advance:
        space = self._space
        self._beta = self._hessenberg.residual
        inner = self._solve_inner(tol / self._beta)
        outcome = self._absorb()
        self._inner.review(space.misfit, space.misfit)
        return Advance(outcome, inner, space.misfit, self._beta * space.misfit)

    def iterate(self, x0: NDArray, x: NDArray) -> None:
        self._space.extend(np.array([self._beta]), x0, x)


METHODS = {"fgmres": FGMRES, "ffom": FFOM, "restarted": Restarted}
