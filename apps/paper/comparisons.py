"""Experiments 3 to 5: the paper's section 4, on any problems."""

from collections.abc import Callable
from itertools import product, zip_longest
from typing import Any

import numpy as np
import runs
from page import BOUND_STYLE, OUTER_STYLES, Page, bound_over_residual, finish_axes, summary
from petsc4py import PETSc
from runs import PAPER, Problem, Run

from fastgmres_mpi.bench import methods
from fastgmres_mpi.bench import runs as raced
from fastgmres_mpi.bench.rules import Rules
from fastgmres_mpi.bench.runs import Case, Method

RTOL = 1e-6
TRUNCATIONS = 0, 1, 2, 3, 5
OURS = {"Paper's settings": Method("paper", PAPER), "Our defaults": Method("defaults")}
PEERS = {
    "BiCGSTAB": Method("bcgs"),
    "GMRES(50)": Method("gmres(50)"),
    "GMRES(100)": Method("gmres(100)"),
}
DEFLATED_PEERS = {
    f"DGMRES({m}, {most})": Method(
        f"dgmres({m})", {"ksp_dgmres_eigen": most // 5, "ksp_dgmres_max_eigen": most}
    )
    for m, most in ((50, 10), (100, 20))
}


def outer_methods(page: Page, problems: list[Problem]) -> None:
    rtol, most, truncations = 1e-10, 30, (2, 5)
    results, rows = {}, []
    for (i, problem), t, outer in product(enumerate(problems), truncations, OUTER_STYLES):
        options = PAPER | {"outer": outer, "truncation": t}
        run = runs.fastgmres(problem, options, rtol=rtol, ilu="left", max_it=most, trace=True)
        results[i, t, outer] = _announced(run, problem, f"t = {t}, {outer}")
        ratio = bound_over_residual(run, "bound") if outer == "fgmres" else "-"
        rows.append(
            {"Problem": problem.name, "t": t, "Outer": OUTER_STYLES[outer]["label"]}
            | summary(run)
            | {"Unpreconditioned": f"{run.unpreconditioned:.1e}", "Bound over residual": ratio}
        )

    def plot(i: int, t: int, by_step: Any, by_time: Any) -> None:
        for outer, style in OUTER_STYLES.items():
            run = results[i, t, outer]
            by_step.plot(run.history, **style)
            by_time.plot(run.times, run.history, **style)
        by_step.plot(results[i, t, "fgmres"].series("bound"), **BOUND_STYLE)

    page.text("## 3. FGMRES, FFOM and restarting around sketched GMRES")
    page.text(
        f"The paper's settings with left ILU, to a preconditioned residual of {rtol:g} or {most} "
        "outer steps. The residual of every step is recomputed from its iterate, off the clock."
    )
    page.records(rows)
    _figure(
        page, "outer-methods", problems, {t: f"t = {t}" for t in truncations}, "outer step", plot
    )


def truncation(page: Page, problems: list[Problem]) -> None:
    sides = {"left": "left ILU", None: "no preconditioner"}
    results, rows = {}, []
    for (i, problem), ilu, t in product(enumerate(problems), sides, TRUNCATIONS):
        run = runs.fastgmres(problem, PAPER | {"truncation": t}, rtol=RTOL, ilu=ilu)
        results[i, ilu, t] = _announced(run, problem, f"t = {t}, {sides[ilu]}")
        rows.append(
            {"Problem": problem.name, "ILU": ilu or "none", "t": t}
            | summary(run)
            | {"Unpreconditioned": f"{run.unpreconditioned:.1e}"}
        )

    def plot(i: int, ilu: str | None, by_product: Any, by_time: Any) -> None:
        for t in TRUNCATIONS:
            run = results[i, ilu, t]
            products = [0] + [step.matvecs for step in run.steps]
            by_product.plot(products[: len(run.history)], run.history, label=f"t = {t}")
            by_time.plot(run.times, run.history)

    page.text("## 4. The truncation parameter")
    page.text(
        f"The paper's settings, to {RTOL:g}; with ILU that is the preconditioned residual. "
        "The curves are the solver's own history."
    )
    page.records(rows)
    _figure(page, "truncation", problems, sides, "products", plot)


def classical_solvers(page: Page, problems: list[Problem]) -> None:
    real = not np.issubdtype(PETSc.ScalarType, np.complexfloating)
    peers = PEERS | (DEFLATED_PEERS if real else {})
    results = []
    for problem, ilu in product(problems, (None, "right")):
        case = Case(problem.A, problem.b, "ilu" if ilu else "none", RTOL)
        field = list(OURS.values()), list(peers.values())
        outcomes = methods.compare(case, *field, Rules(problem.time_limit))
        row = {}
        for name, outcome in zip_longest(OURS | peers, outcomes):
            run = _as_run(outcome, problem)
            row[name] = _announced(run, problem, f"{name}, ILU {ilu or 'none'}")
        results.append(({"Problem": problem.name, "ILU": ilu or "none"}, row))

    page.text("## 5. Against classical solvers")
    page.text(
        f"To a true residual of {RTOL:g}. PETSc has no GMRES-SDR, RGS-GMRES-MDR or GMRES-DR. "
        + (
            "DGMRES(m, d) is its deflated GMRES, which restarts after m steps and deflates d / 5 "
            "more eigenvalues each time, up to d."
            if real
            else "Its deflated GMRES is left out, since it needs real scalars."
        )
    )
    page.text("Seconds, with the residual in brackets. The least that solved is in bold:")
    page.records([case | _cells(row, "seconds", ".3f", True) for case, row in results])
    page.text("Products:")
    page.records([case | _cells(row, "products", "d", False) for case, row in results])


def _as_run(run: raced.Run | None, problem: Problem) -> Run:
    """No peer is run if the preconditioner has failed."""
    if not run:
        return Run()
    failure = "time limit" if run.seconds > problem.time_limit else "failed"
    outcome = "solved" if run.converged else failure
    return Run(outcome, run.seconds, run.matvecs or 0, run.relative_residual)


def _figure(
    page: Page, name: str, problems: list[Problem], cases: dict, count: str, plot: Callable
) -> None:
    """A row for each problem: its cases by `count`, then the same by time."""

    def draw(grid: Any) -> None:
        for (i, problem), (j, case) in product(enumerate(problems), enumerate(cases)):
            pair = grid[i, j :: len(cases)]
            plot(i, case, *pair)
            for axes, across in zip(pair, (count, "seconds"), strict=True):
                finish_axes(axes, f"{problem.name}, {cases[case]}", across)
        lines = grid[0, 0].lines
        grid[0, 0].figure.legend(handles=lines, loc="outside upper center", ncols=len(lines))

    page.figure(name, (len(problems), 2 * len(cases)), (3.2, 2.6), draw)


def _cells(row: dict[str, Run], measure: str, form: str, with_residual: bool) -> dict[str, str]:
    solved = [getattr(run, measure) for run in row.values() if run.outcome == "solved"]
    cells = {}
    for name, run in row.items():
        value = getattr(run, measure)
        text = format(value, form)
        if run.outcome != "solved":
            text = f"{run.outcome} at {text}"
        elif value == min(solved):
            text = f"**{text}**"
        cells[name] = text + (f" ({run.residual:.1e})" if with_residual else "")
    return cells


def _announced(run: Run, problem: Problem, method: str) -> Run:
    runs.say(f"  {problem.name}, {method}: {run.outcome}, {run.residual:.1e}, {run.seconds:.2f} s")
    return run
