"""Fits the coefficients of `auto`'s model: a ridge regression, and a logistic one."""

import math
from collections import Counter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fastgmres_mpi.auto import coefficients, model

from .curves import Curve
from .records import ITERATIVE, Record, facts_of

Table = dict[str, tuple[float, ...]]
"""For each feature, a coefficient for each of the iterative methods."""

# A method has failed if it needs more products than these.
_MOST_CYCLES, _MOST_PRODUCTS = 250, 6000
_MULTILEVEL = "multilevel", "schur", "cpr"
# The penalties on the coefficients of the standardised features: for the steps, and for the odds.
_RIDGE = 10.0, 4.0
# The penalty draws the steps towards this power of the rows: for one level, and for several.
_GROWTH = 1 / 3, 0
_NEWTON_STEPS = 25


def steps_of(record: Record, method: str) -> float | None:
    """It is infinite for a failure, and None where `auto` would not set the method up."""
    run, facts = record["runs"].get(method), record["facts"]
    is_barred = {
        "multilevel": facts["zeros"],
        "schur": not (facts["may_be_coupled"] and facts["has_second_field"]),
    }
    if not run or is_barred.get(method):
        return None
    if not run.get("history") or run["ending"] == "failed":
        return math.inf
    curve = Curve(run)
    steps = curve.products_for(curve.goal)
    return (
        steps if steps < (_MOST_CYCLES if method in _MULTILEVEL else _MOST_PRODUCTS) else math.inf
    )


def fit(records: list[Record]) -> dict[str, Table]:
    """Return the tables of `coefficients.py`, by their names."""
    rows = [model.features(facts_of(record)) for record in records]
    X = np.array([list(row.values()) for row in rows], float)
    weights = _weights(records)
    of_steps, of_odds = [], []
    for method in ITERATIVE:
        steps = np.array([steps_of(record, method) for record in records], float)
        ran, solved = ~np.isnan(steps), np.isfinite(steps)
        prior = np.array([name == "log_rows" for name in rows[0]]) * _GROWTH[method in _MULTILEVEL]
        rest = np.log(np.where(solved, steps, 1)) - X @ prior
        of_steps.append(prior + _regression(X, weights * solved, rest, False))
        of_odds.append(_regression(X, weights * ran, 1.0 * ~solved, True))
    tables = {"LOG_STEPS": of_steps, "LOG_ODDS_OF_FAILURE": of_odds}
    return {
        name: dict(zip(rows[0], map(tuple, np.round(columns, 3).T.tolist()), strict=True))
        for name, columns in tables.items()
    }


def _weights(records: list[Record]) -> NDArray:
    """The sizes and copies of one system are much alike, so that each counts for less."""
    kinds = [record["name"].partition(":")[0] for record in records]
    counts = Counter(kinds)
    return np.array([counts[kind] ** -0.5 for kind in kinds])


def _regression(X: NDArray, weights: NDArray, y: NDArray, is_logistic: bool) -> NDArray:
    """The first column of X is the constant, and is not penalised."""
    means, spreads = X.mean(axis=0), X.std(axis=0)
    means[0] = 0
    spreads[spreads == 0] = 1
    Z = (X - means) / spreads
    penalty = np.diag([1e-3] + [_RIDGE[is_logistic]] * (X.shape[1] - 1))
    c = np.zeros(X.shape[1])
    for _ in range(_NEWTON_STEPS if is_logistic else 1):
        fitted = 1 / (1 + np.exp(-Z @ c)) if is_logistic else Z @ c
        slopes = weights * (fitted * (1 - fitted) if is_logistic else 1)
        gradient = Z.T @ (weights * (fitted - y)) + penalty @ c
        c -= np.linalg.solve(Z.T @ (slopes[:, None] * Z) + penalty, gradient)
    c /= spreads
    c[0] -= c @ means
    return c


def write(tables: dict[str, Table]) -> None:
    lines = [
        '"""The coefficients of `model.py`. `apps/benchmark/choose.py fit` writes this file."""'
    ]
    lines += ["", "# fmt: off", f"METHODS = {ITERATIVE}".replace("'", '"')]
    for name, table in tables.items():
        lines += ["", f"{name} = {{"]
        for feature, row in table.items():
            key = f'"{feature}":'
            lines.append(f"    {key:22}({', '.join(f'{value:7.3f}' for value in row)}),")
        lines.append("}")
    Path(coefficients.__file__).write_text("\n".join(lines) + "\n")
