"""Solves to a backward error at the level of rounding, by iterative refinement of `Solver`."""

from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import NDArray

from ..adapters.diagnosis import SINGULAR
from ..convergence.system import STABLE
from ..driver.result import Result
from .solver import Solver

_EPSILON = float(np.finfo(float).eps)
# Two solves to this tolerance reach the level of rounding, and few matrices forbid it.
_RTOL = 1e-8
_MOST_SOLVES = 6
# A backward error that needs no further step, and the factor by which a useful step lowers it.
_GOAL, _GAIN = 4 * _EPSILON, 2
# Below this share of their bound, a row's terms are too small to measure its residual by.
_TINY = 1e3 * _EPSILON


class RefinedSolver:
    """For one process, and a CSR matrix in double precision that is its own."""

    def __init__(self, A: Any) -> None:
        self._A, self._sizes = A, abs(A)
        self._solver = Solver(A, rtol=_RTOL)

    def solve(self, B: NDArray, transposed: bool = False) -> NDArray:
        """Return a column for each of B's, or raise LinAlgError."""
        A, sizes = (self._A.T, self._sizes.T) if transposed else (self._A, self._sizes)
        X = np.zeros(B.shape, np.result_type(A.dtype, B.dtype))
        R, errors = B.astype(X.dtype), np.full((2, B.shape[1]), np.inf)
        unsolved, diagnosis = np.arange(B.shape[1]), None
        for step in range(_MOST_SOLVES):
            if not len(unsolved):
                break
            result = self._solver.solve(R[:, unsolved], transpose=transposed)
            diagnosis = diagnosis or result.diagnosis
            if not (step or all(map(_is_of_use, result.solves or [result]))):
                raise LinAlgError(diagnosis)
            better = X[:, unsolved] + (result.x if X.dtype.kind == "c" else result.x.real)
            residuals = B[:, unsolved] - A @ better
            new = _backward_errors(sizes, B[:, unsolved], better, residuals)
            has_gained = (_GAIN * new < errors[:, unsolved]).any(axis=0)
            is_taken = has_gained & (new[0] <= np.maximum(errors[0, unsolved], STABLE))
            taken = unsolved[is_taken]
            X[:, taken], R[:, taken] = better[:, is_taken], residuals[:, is_taken]
            errors[:, taken] = new[:, is_taken]
            unsolved = taken[errors[1, taken] > _GOAL]
        worst = errors[0].max(initial=0)
        if not worst <= STABLE:
            raise LinAlgError(diagnosis or f"refinement stalled at a backward error of {worst:.0e}")
        return X

    def close(self) -> None:
        self._solver.close()


def _is_of_use(result: Result) -> bool:
    """Rounding may forbid the tolerance. A singular A gives small backward errors to any huge x."""
    is_singular = (result.diagnosis or "").startswith(SINGULAR)
    return result.converged or (result.relative_residual < 1 / _GAIN and not is_singular)


def _backward_errors(sizes: Any, B: NDArray, X: NDArray, R: NDArray) -> NDArray:
    """Return each column's row-wise one, and its componentwise one (Arioli, Demmel, Duff 1989)."""
    terms = sizes @ abs(X) + abs(B)
    bounds = np.outer(sizes @ np.ones(len(X)), abs(X).max(axis=0)) + abs(B)
    scales = np.array([bounds, np.where(terms > _TINY * bounds, terms, bounds)])
    with np.errstate(all="ignore"):
        return np.where(R == 0, 0, abs(R) / scales).max(axis=1)
