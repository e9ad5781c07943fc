"""Whether a small ||b - A x|| speaks for all rows. Every function is collective.

It does not beside a penalty, or between fields whose units differ.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..fields.roles import Role
from ..petsc.algebra import diagonal_of
from .system import Approximation, UserSystem

# With each row scaled to unit size, the relative residual may be this many times the tolerance.
_SLACK, _ROW_BY_ROW_SLACK = 10, 2
# Nor is it asked to be below this, which rounding may forbid.
_LEAST_RTOL = 1e-11
_LARGEST_WEIGHT = 1e280
# A shell is probed only if a share of b's entries is this far below the usual, as those of small
# rows are.
_SHARE, _TINY = 0.01, 1e-3


def excess(x: Approximation, tol: float) -> tuple[float, NDArray | None]:
    """Return by what factor the scaled residual is too large, and the weights that scale it.

    The weights are at least one, and ||W r|| <= tol solves all rows. Where they could make no
    difference, the factor is zero and there are none.
    """
    system = x.system
    if not _may_hide_rows(system, tol):
        return 0.0, None
    by_rows = _excess(x, tol, system.row_sizes)
    if not system.may_have_fields or (by_rows[0] <= 1 and _passes_row_by_row(x, tol)):
        return by_rows
    roles = system.roles
    return by_rows if roles is None else _excess(x, tol, _sizes_by_field(system, roles, x.x))


def _may_hide_rows(system: UserSystem, tol: float) -> bool:
    A, b_norm = system.A, system.b_norm
    if not (0 < b_norm < math.inf and tol > 0):
        return False
    if A.stored:
        return True
    tiny = int(np.count_nonzero(np.abs(system.b) < _TINY * b_norm / math.sqrt(A.n)))
    return A.reducer.totals(tiny)[0] > _SHARE * A.n


def _excess(x: Approximation, tol: float, sizes: NDArray) -> tuple[float, NDArray | None]:
    A, b_norm = x.system.A, x.system.b_norm
    scaled = A.norm(np.abs(x.system.b) / b_norm / sizes)
    if not 0 < scaled < math.inf:
        return 0.0, None
    W = min(tol / b_norm / _LEAST_RTOL, 1) / scaled / sizes
    if A.reducer.everywhere(W.max(initial=0) <= _SLACK):
        return 0.0, None
    np.clip(W, 1, _LARGEST_WEIGHT, out=W)
    return A.norm(W * x.residual) / (_SLACK * tol), W


def _passes_row_by_row(x: Approximation, tol: float) -> bool:
    """Return whether the residual passes, with little slack, when each row is scaled by its terms.

    That holds for any units too, and so the fields need not be sought. It is too strict a test to
    be the only one, as x may be rounding error in some rows.
    """
    system, sizes = x.system, np.where(x.sizes > 0, x.sizes, np.inf)
    residual, b = (system.A.norm(each / sizes) for each in (x.terms.residual, system.b))
    return residual <= _ROW_BY_ROW_SLACK * tol / system.b_norm * b


def _sizes_by_field(system: UserSystem, roles: NDArray, x: NDArray) -> NDArray:
    """Return |A| y, where y is the mean size of x in each field. That holds for any units.

    The primal field may be zero, as in a fluid at rest. So its y is at least a Jacobi step.
    Dirichlet rows count as a part of it, since their own x may be mere rounding error.
    """
    A, b = system.A, system.b
    diagonal = diagonal_of(A.entries)
    steps = np.abs(b / np.where((roles != Role.DUAL) & (diagonal != 0), diagonal, np.inf))
    local = (np.bincount(roles, values, len(Role)) for values in (np.abs(x) + steps, None))
    sums, counts = np.reshape(A.reducer.totals(*np.concatenate([*local])), (2, -1))
    y = sums / np.maximum(counts, 1)
    y[Role.DIAGONAL] = max(y[Role.DIAGONAL], y[Role.PRIMAL])
    sizes = A.terms(0 * b, y[roles]).sizes
    return np.where(sizes > 0, sizes, np.inf)
