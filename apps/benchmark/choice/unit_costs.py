"""Fits the entries of `fastgmres_mpi/costs.py` that only `auto` reads to the recorded seconds."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy.optimize import least_squares

from fastgmres_mpi.costs import COSTS

from .curves import Curve
from .records import Record

_SET_UPS = {"ilu": "ilu", "block_ilu": "block_ilu"}
_CYCLES = {"multilevel": "multigrid", "schur": "schur", "cpr": "cpr"}
_ORDERINGS = {"amd": "lu_analysis", "automatic": "lu_dissection"}


def _samples(record: Record) -> Iterator[tuple[str, float, float, float]]:
    """Yield the name of a cost, the rows, the entries and the seconds."""
    facts, analyses = record["facts"], record["analyses"]
    n, nnz, ranks = facts["n"], facts["nnz"], facts["ranks"]
    for method, run in record["runs"].items():
        if not run.get("history"):
            continue
        if method in _SET_UPS:
            yield _SET_UPS[method], n / ranks, nnz / ranks, run["set_up"]
        if method in _CYCLES:
            products = run["history"][-1][0]
            step = Curve(run).seconds(products) / products
            yield f"{_CYCLES[method]}_set_up", n / ranks, nnz / ranks, run["set_up"]
            yield f"{_CYCLES[method]}_step", n / ranks, nnz / ranks, step
            yield "counted_step", n / ranks, run["counted"], step
        if method == "mumps":
            used = analyses[analyses["used"]]
            rest = (
                ranks * (run["set_up"] - used["seconds"]) - COSTS.lu_flop.call * used["operations"]
            )
            yield "lu", n, nnz, rest
    for ordering, name in _ORDERINGS.items():
        if ordering in analyses:
            yield name, n, nnz, analyses[ordering]["seconds"]


def report(records: list[Record]) -> None:
    samples = defaultdict(list)
    for record in records:
        for name, *sample in _samples(record):
            if sample[-1] > 0:
                samples[name].append(sample)
    print(f"{'Seconds for':18}{'a call, a row and an entry':30}In use")
    for name, found in samples.items():
        costs = _fitted(*np.array(found).T), getattr(COSTS, name)[:3]
        cells = ("".join(f"{value:<9.2g}" for value in cost) for cost in costs)
        print("{:18}{:30}{}".format(name, *cells))


def _fitted(rows: np.ndarray, entries: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """By the errors of the logarithms. Outliers count for less."""
    terms = np.stack([np.ones_like(rows), rows, entries], axis=1)
    scales = np.median(seconds) / np.median(terms, axis=0)

    def errors(shares: np.ndarray) -> np.ndarray:
        return np.log(terms @ (shares * scales) / seconds)

    fit = least_squares(errors, np.ones(3) / 3, bounds=(0, np.inf), loss="soft_l1", f_scale=0.3)
    return np.round(fit.x, 3) * scales
