"""Forecasts a method's steps and its chance of failing, by two linear models of a few features.

`apps/benchmark/choose.py fit` finds the coefficients from the records of other programs' systems.
"""

import math
from typing import NamedTuple

from ..facts.record import Facts
from ..machine.alike import exp, log
from . import coefficients

# No method is so sure, or so hopeless, on a matrix that the records may not resemble.
_LOG_ODDS = -4.0, 3.0
_LEAST_STEPS = 5
# On diffusion, a one-level method is forecast at least so many steps for each root of the rows. The
# fit is up to ten times too low in the plane, and has not seen ILU's small blocks on many ranks.
_FOR_EACH_ROOT = {"ilu": 2, "block_ilu": 2, "jacobi": 5, "none": 5}
# Diffusion has its row sums, its entries off the diagonal and its one-sidedness below these.
_BALANCED, _NEAR_M_MATRIX, _LITTLE_FLOW = -6, 0.5, 0.15
# Below this asymmetry, the entries are symmetric in size but for those of a few boundary rows.
_SYMMETRIC = 0.01
# It takes a dozen products to tell a plane from a solid. That changes the choice only where the
# entries off the diagonal outweigh it, by this logarithm, and there a solve is long anyway.
_UNLIKE_M_MATRIX = 0.1


class Forecast(NamedTuple):
    steps: float
    """The products for six digits, if it does not fail."""
    risk: float
    """The expected trials for one success: 1 / (1 - p), where p is the chance of failing."""


def features(A: Facts) -> dict[str, float]:
    n, zeros, found = max(A.n, 1), A.zeros, A.statistics
    return {
        "constant": 1,
        "log_rows": log(n),
        "log_row_length": log(max(A.nnz / n, 1)),
        "zeros": zeros / n,
        "symmetric_saddle": zeros > 0 and found.asymmetry < _SYMMETRIC,
        "plane": found.off_diagonal > _UNLIKE_M_MATRIX and not A.solid,
        "coupled": A.may_be_coupled,
        "indefinite": A.indefinite,
        "mixed_type": A.mixed_type,
        "dominance": math.sqrt(max(-found.off_diagonal, 0)),
        **found._asdict(),
    }


def forecast(method: str, A: Facts) -> Forecast:
    column, log_steps, log_odds = coefficients.METHODS.index(method), 0.0, 0.0
    for name, value in features(A).items():
        log_steps += coefficients.LOG_STEPS[name][column] * value
        log_odds += coefficients.LOG_ODDS_OF_FAILURE[name][column] * value
    log_odds = min(max(log_odds, _LOG_ODDS[0]), _LOG_ODDS[1])
    return Forecast(max(exp(log_steps), _least_steps(method, A)), 1 + exp(log_odds))


def _least_steps(method: str, A: Facts) -> float:
    found = A.statistics
    is_balanced = found.row_sum < _BALANCED and found.off_diagonal < _NEAR_M_MATRIX
    is_diffusion = is_balanced and found.one_sided < _LITTLE_FLOW
    return max(is_diffusion * _FOR_EACH_ROOT.get(method, 0) * math.sqrt(A.n), _LEAST_STEPS)
