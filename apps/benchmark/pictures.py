"""Draws seconds against rows or ranks."""

import math
from pathlib import Path

from matplotlib.figure import Figure

Panels = dict[str, dict[str, dict[int, float]]]
"""The seconds at each size, by panel and by solver. The first solver is ours."""


def draw(panels: Panels, against: str, path: Path) -> None:
    figure = Figure(figsize=(3.8 * len(panels), 3.2), layout="constrained")
    solvers = list(dict.fromkeys(solver for curves in panels.values() for solver in curves))
    for axes, (title, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for solver, curve in curves.items():
            sizes, k = [size for size in curve if math.isfinite(curve[size])], solvers.index(solver)
            style = {"color": f"C{k}", "linewidth": 1.2 if k else 2.5}
            label = solver if sizes else f"{solver} (unsolved)"
            axes.loglog(sizes, [curve[size] for size in sizes], ".-", label=label, **style)
        axes.set_title(title, fontsize="medium")
        axes.set(xlabel=against, ylabel="seconds, with set-up")
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
