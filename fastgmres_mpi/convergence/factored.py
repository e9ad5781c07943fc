"""The check of `check.py` where the factors of A leave no doubt, for many x at once.

It accepts an x only if `ConvergenceCheck` would accept it at its first review. It leaves any other
to that class. Every method is collective.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..machine.reductions import Reducer, is_safe_square
from ..native.storage import noise
from ..sparse.residual import DistributedRows, Measures
from .check import OF_GUESS, USUAL_BACKWARD_ERROR
from .refinement import SMALL
from .system import RESIDUAL_ROUNDING, STABLE, Tolerances


class Accepted(NamedTuple):
    b_norm: float
    first_norm: float
    """Of the residual of the guess."""
    norm: float
    backward_error: float
    error_estimate: float | None


class FactoredCheck:
    def __init__(
        self,
        A: DistributedRows,
        reducer: Reducer,
        tolerances: Tolerances,
        solve: Callable[[NDArray], NDArray],
        fields: Callable[[], list[NDArray]],
    ) -> None:
        """Arrays have a vector in each row. `fields` returns those of the `UserSystem`."""
        self._A, self._reducer, self._tolerances = A, reducer, tolerances
        self._solve, self._fields = solve, fields
        self.passes = 0
        """Over A, for each vector of the last call."""

    def verdicts(
        self, B: NDArray, X: NDArray, guesses: NDArray | None, aims_at_error: bool
    ) -> list[Accepted | None]:
        """X is what the factors have made of B. One step of refinement may change it."""
        self.passes = 0
        before = None if guesses is None else self._measure(B, guesses)[1]
        R, measured = self._measure(B, X)
        least = STABLE if aims_at_error else USUAL_BACKWARD_ERROR
        unstable = [k for k, each in enumerate(measured) if each.backward_error >= least]
        errors = [(0.0, 0.0)] * len(B)
        if unstable:
            corrections = self._solve(R)
            errors = self._relative_errors(corrections, X, [1.0] * len(B))
            X[unstable] += corrections[unstable]
            measured = self._measure(B, X)[1]
        elif aims_at_error:
            errors = self._bounds_on_errors(R, X, measured)
        verdicts = []
        for k, (error, in_a_field) in enumerate(errors):
            first = before[k].r if before else None
            verdict = self._verdict(measured[k], first, error if aims_at_error else None)
            verdicts.append(verdict if in_a_field <= SMALL else None)
        return verdicts

    def _verdict(self, x: Measures, first: float | None, error: float | None) -> Accepted | None:
        """`first` is the square of the residual of a guess."""
        if not (is_safe_square(x.b) and is_safe_square(x.x) and x.backward_error < math.inf):
            return None
        b_norm, norm = math.sqrt(x.b), math.sqrt(x.r)
        first_norm = b_norm if first is None else math.sqrt(first)
        tol = self._tolerances.on_residual(b_norm)
        if not self._tolerances.calls_for_steps(first_norm, b_norm):
            return None
        if error is not None and norm > OF_GUESS * first_norm:
            return None
        if not (norm <= tol and RESIDUAL_ROUNDING * math.sqrt(x.sizes) < tol):
            return None
        return Accepted(b_norm, first_norm, norm, x.backward_error, error)

    def _measure(self, B: NDArray, X: NDArray) -> tuple[NDArray, list[Measures]]:
        self.passes += 1
        R, local = self._A.residuals(B, X)
        rows = local.tolist()
        sums = self._reducer.totals(*(square for row in rows for square in row[:-1]))
        largest = self._reducer.maxima(*(row[-1] for row in rows))
        return R, [
            Measures._make([*sums[4 * k : 4 * k + 4], each]) for k, each in enumerate(largest)
        ]

    def _bounds_on_errors(
        self, R: NDArray, X: NDArray, measured: list[Measures]
    ) -> list[tuple[float, float]]:
        """One solve gives a random sum of all the corrections, in which none of them is lost."""
        draws = noise()[: len(R)].tolist()
        weights = [
            math.copysign(1 + abs(draw), draw) / math.sqrt(x.x) if is_safe_square(x.x) else 0.0
            for draw, x in zip(draws, measured, strict=True)
        ]
        total = np.einsum("k,ki->i", weights, R)
        return self._relative_errors(self._solve(total[None]), X, weights)

    def _relative_errors(
        self, D: NDArray, X: NDArray, weights: list[float]
    ) -> list[tuple[float, float]]:
        """Return ||d|| / ||w x|| for each x, and the largest of that and its like in each field."""
        parts = [(D, X), *((D[:, rows], X[:, rows]) for rows in self._fields())]
        local = np.empty((len(X), len(parts), 2))
        for k, (corrections, solutions) in enumerate(parts):
            local[:, k, 0], local[:, k, 1] = _squares(corrections), _squares(solutions)
        errors = []
        for w, squares in zip(weights, self._reducer.sum(local).tolist(), strict=True):
            each = [_relative(error, w * w * whole) for error, whole in squares]
            errors.append((each[0], max(each)))
        return errors


def _squares(V: NDArray) -> NDArray:
    parts = np.ascontiguousarray(V).view(V.real.dtype)
    return np.einsum("ki,ki->k", parts, parts)


def _relative(error: float, whole: float) -> float:
    return math.sqrt(error / whole) if is_safe_square(whole) and error < math.inf else math.inf
