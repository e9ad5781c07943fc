"""Experiments 1 and 2: the paper's section 2, with ordinary GMRES as the inner solver."""

from typing import Any

import numpy as np
import runs
import scipy.sparse as sp
from page import BOUND_STYLE, OUTER_STYLES, Page, bound_over_residual, finish_axes, summary

RTOL = 1e-10
# The paper's colours, by the distance of a Ritz value from the nearest eigenvalue.
COLOURS = {
    "0.1 or more": (0.1, np.inf, "tab:blue"),
    "0.01 to 0.1": (0.01, 0.1, "tab:green"),
    "0.001 to 0.01": (0.001, 0.01, "gold"),
    "below 0.001": (0, 0.001, "tab:red"),
}


def bounds(page: Page, quick: bool) -> None:
    n, shift, k, most = (100, 10, 10, 8) if quick else (1000, 30, 100, 40)
    matrix = np.random.default_rng(0).standard_normal((n, n)) + shift * np.eye(n)
    problem = runs.from_matrix(f"randn({n}) + {shift} I", matrix)
    results = {outer: _run(problem, outer, k, most) for outer in OUTER_STYLES}
    fgmres = results["fgmres"]

    def draw(grid: Any) -> None:
        axes = grid[0, 0]
        _plot_histories(axes, results, f"{problem.name}, inner GMRES({k})")
        axes.plot(fgmres.series("bound"), **BOUND_STYLE)
        axes.plot(fgmres.series("recursive_bound"), "^:", color="C3", label="recursive bound")
        axes.legend()

    page.text("## 1. The residual bounds")
    _tabulate(page, problem, k, most, results)
    page.records(
        [
            {
                "Bound": label,
                "Defined at steps": np.isfinite(fgmres.series(name)).sum(),
                "Over FGMRES's residual": bound_over_residual(fgmres, name),
            }
            for label, name in (("The paper's", "bound"), ("Recursive", "recursive_bound"))
        ]
    )
    page.figure("bounds", (1, 1), (7.5, 4.5), draw)


def deflation(page: Page, quick: bool) -> None:
    n, k, most = (100, 5, 10) if quick else (1000, 5, 70)
    eigenvalues = np.arange(1.0, n + 1)
    problem = runs.from_matrix(f"diag(1..{n})", sp.diags(eigenvalues))
    ritz: list[np.ndarray] = []
    results = {
        "fgmres": _run(problem, "fgmres", k, most, watch=lambda c: ritz.append(c.ritz_values())),
        "restarted": _run(problem, "restarted", k, most),
    }
    values = np.concatenate(ritz)
    steps = np.repeat(np.arange(1, len(ritz) + 1), [len(found) for found in ritz])
    distances = np.abs(values[:, None] - eigenvalues).min(axis=1)
    classes = {
        name: (low <= distances) & (distances < high) for name, (low, high, _) in COLOURS.items()
    }

    def draw(grid: Any) -> None:
        left, right = grid[0]
        _plot_histories(left, results, f"{problem.name}, inner GMRES({k})")
        left.legend()
        for name, chosen in classes.items():
            right.scatter(steps[chosen], values[chosen].real, 7, COLOURS[name][2], label=name)
        finish_axes(right, "Ritz values of span(Z), by distance from an eigenvalue", "outer step")
        right.legend(loc="upper left", bbox_to_anchor=(1, 1), markerscale=2)

    page.text("## 2. Spectral deflation")
    _tabulate(page, problem, k, most, results)
    page.text("Ritz values, counted by their distance from the nearest eigenvalue:")
    page.records(
        [
            {"Outer step": j}
            | {name: (steps[chosen] == j).sum() for name, chosen in classes.items()}
            for j in (*range(10, len(ritz), 10), len(ritz))
        ]
    )
    page.figure("deflation", (1, 2), (6, 4.2), draw)


def _run(problem: runs.Problem, outer: str, k: int, most: int, **more: Any) -> runs.Run:
    options = {"outer": outer, "inner": "gmres", "kmax": k}
    return runs.fastgmres(problem, options, rtol=RTOL, max_it=most, trace=True, **more)


def _tabulate(
    page: Page, problem: runs.Problem, k: int, most: int, results: dict[str, runs.Run]
) -> None:
    page.text(
        f"`{problem.name}` with inner GMRES({k}), to {RTOL:g} or {most} outer steps. "
        "The residual of every step is recomputed from its iterate."
    )
    page.records([{"Outer": OUTER_STYLES[o]["label"]} | summary(r) for o, r in results.items()])


def _plot_histories(axes: Any, results: dict[str, runs.Run], title: str) -> None:
    for outer, run in results.items():
        axes.plot(run.history, **OUTER_STYLES[outer])
    finish_axes(axes, title, "outer step")
