"""The Markdown page and its figures. All ranks build them, and rank 0 writes them."""

import io
import os
import platform
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from petsc4py import PETSc
from PIL import Image
from runs import WORLD, Problem, Run

import fastgmres_mpi

OUTER_STYLES = {
    "fgmres": {"label": "FGMRES", "color": "C0", "marker": "o", "markersize": 3},
    "ffom": {"label": "FFOM", "color": "C1", "marker": "x", "markersize": 4, "linewidth": 1},
    "restarted": {"label": "restarted", "color": "C2", "marker": "s", "markersize": 2.5},
}
BOUND_STYLE = {"label": "the paper's bound", "color": "black", "linestyle": "--", "linewidth": 1}


class Page:
    def __init__(self, folder: Path, problems: list[Problem]) -> None:
        self.path, self._figures = folder / "paper-results.md", folder / "figures"
        self._blocks: list[str] = []
        self._on_rank_0(self._check_folder)
        self.text("# The paper's experiments, rerun")
        self.text("This page is generated: rerun its command to change it.")
        self.table(["Run", ""], _circumstances().items())
        self.text(
            "Each time is from one solve, with the preconditioner's set-up. Each final residual is "
            "relative, and recomputed from x. Products are with A, inner and outer. The range of k "
            "leaves out inner solves that C3 cut short, unless there are no others."
        )
        if problems:
            self.records([_particulars(problem) for problem in problems])

    def text(self, text: str) -> None:
        self._blocks.append(text)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = (
            " | ".join(str(cell).replace("|", r"\|") for cell in row)
            for row in (header, ["---"] * len(header), *rows)
        )
        self.text("\n".join(f"| {line} |" for line in lines))

    def records(self, rows: list[dict[str, Any]]) -> None:
        self.table(list(rows[0]), [list(row.values()) for row in rows])

    def figure(
        self, name: str, shape: tuple[int, int], panel: tuple[float, float], draw: Callable
    ) -> None:
        """`draw` is given a 2-D array of axes, each `panel` inches wide and high."""

        def write() -> None:
            size = panel[0] * shape[1], panel[1] * shape[0]
            figure, png = Figure(size, dpi=80, layout="constrained"), io.BytesIO()
            draw(figure.subplots(*shape, squeeze=False))
            figure.savefig(png)
            small = Image.open(png).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            small.save(self._figures / f"paper-{name}.png", optimize=True)

        self._on_rank_0(write)
        self.text(f"![{name}](figures/paper-{name}.png)")

    def save(self) -> None:
        self._on_rank_0(lambda: self.path.write_text("\n\n".join(self._blocks) + "\n", "utf-8"))

    def _check_folder(self) -> None:
        self._figures.mkdir(parents=True, exist_ok=True)
        for folder in (self.path.parent, self._figures):
            tempfile.TemporaryFile(dir=folder).close()

    def _on_rank_0(self, write: Callable[[], object]) -> None:
        failure = None
        if WORLD.rank == 0:
            try:
                write()
            except OSError as error:
                failure = f"can't write to {self.path.parent}: {error.strerror}"
        if failure := WORLD.bcast(failure):
            raise fastgmres_mpi.InputError(failure)


def summary(run: Run) -> dict[str, Any]:
    """The columns that the tables of experiments 1 to 4 share."""
    return {
        "Outcome": run.outcome,
        "Outer steps": len(run.steps),
        "Products": run.products,
        "k": run.k_range,
        "Residual": f"{run.residual:.1e}",
        "Seconds": f"{run.seconds:.3f}",
    }


def bound_over_residual(run: Run, name: str) -> str:
    ratios = run.series(name) / np.array(run.history or [np.nan])
    ratios = ratios[np.isfinite(ratios)]
    return f"{ratios.min():.2f} to {ratios.max():.2f}" if len(ratios) else "-"


def finish_axes(axes: Any, title: str, across: str) -> None:
    axes.set(xlabel=across, yscale="log")
    axes.set_title(title, fontsize="medium", parse_math=False)
    axes.grid(color="0.9")
    if across == "outer step":
        axes.xaxis.get_major_locator().set_params(integer=True)
    if axes.get_subplotspec().is_first_col():
        axes.set_ylabel("relative residual")


def _particulars(problem: Problem) -> dict[str, Any]:
    return {
        "Problem": problem.name,
        "n": problem.A.getSize()[0],
        "Nonzeros": problem.nnz,
        "b": "its own" if problem.own_b else "random",
        "Time limit (s)": f"{problem.time_limit:g}",
    }


def _circumstances() -> dict[str, str]:
    words = ["mpiexec", "-n", str(WORLD.size), "python", "apps/paper", *sys.argv[1:]]
    vendor, release = MPI.get_vendor()
    stack = [
        f"fastgmres-mpi {fastgmres_mpi.__version__}",
        "PETSc {}.{}.{}".format(*PETSc.Sys.getVersion())
        + f" ({np.dtype(PETSc.ScalarType)}, {np.dtype(PETSc.IntType)})",
        f"{vendor} {'.'.join(map(str, release))}",
        f"NumPy {np.__version__}",
    ]
    ilu = "of the whole matrix" if WORLD.size == 1 else "of each rank's diagonal block"
    return {
        "Command": f"`{shlex.join(words)}`",
        "Stack": ", ".join(stack),
        "Ranks": str(WORLD.size),
        "Processor": f"{_processor()}, {os.cpu_count()} logical cores",
        "ILU": f"ILU(0) {ilu}",
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())
