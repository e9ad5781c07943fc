"""Draw the residual histories in the JSON reports of solve and bench.

Solves share one panel. Each case of a bench report gets its own, with a curve for each method.
A cross marks the end of a run that did not converge. In a race of whole solvers each system
gets a panel, in which a thick bar is a solver's set-up.
"""

import argparse
import dataclasses
import json
import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from . import sizes

EXAMPLE = "fastgmres plot ilu.json none.json --against matvecs -o residuals.pdf"

_VERSION = 1
_AXES = {"seconds": "time (s)", "matvecs": "operator products"}
_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")
_DASHES = ("-", "--", ":", "-.")
_COLOURS = 10
_PANELS_ACROSS = 3
_MOST_PANELS = 120
_LEGEND_ROWS = 16
_LONGEST_LABEL = 48
_OUTCOMES_WIDTH = 2.2
_SAME = 0.999
_RANGE = 1e100
"""A logarithmic axis overflows near the ends of double precision."""


@dataclass(frozen=True)
class Curve:
    label: str
    """Curves with one label share a colour and a line of the legend."""
    x: list[float]
    residual: list[float]
    converged: bool
    setup: float = 0.0
    """Seconds before the first step."""
    outcome: str = ""
    """In a race of whole solvers, what the panel's own legend says of it."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reports", metavar="REPORT.json", nargs="+", help="written by --json")
    parser.add_argument(
        "-o", "--out", metavar="FILE", required=True, help="the picture: .png, .pdf, .svg, ..."
    )
    parser.add_argument(
        "--against",
        choices=(*_AXES, "rows"),
        default="seconds",
        help="the horizontal axis: time or operator products; or rows, for the time of whole "
        "solvers against size (default: seconds)",
    )


def run(args: argparse.Namespace) -> int:
    from ...io import atomic
    from ..outputs import refuse_overwriting

    refuse_overwriting([("a report", path) for path in args.reports], [("--out", args.out)])
    kind = os.path.splitext(args.out)[1][1:].lower()
    if kind not in _FORMATS and not atomic.is_stream(args.out):
        known = ", ".join(f".{name}" for name in _FORMATS)
        raise InputError(f"{args.out}: the extension must be one of {known}")
    with atomic.replacing(args.out) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        if args.against == "rows":
            families = sizes.collect({path: _read_report(path) for path in args.reports})
            figure = sizes.draw(families, _matplotlib().figure.Figure(layout="constrained"))
        else:
            figure = draw(read_panels(args.reports, args.against), args.against)
        figure.savefig(stream, format=kind if kind in _FORMATS else "png", dpi=150)
    return 0


def read_panels(paths: list[str], against: str) -> dict[str, list[Curve]]:
    """The curves under each panel's title. The panel of the solves has none."""
    names = [os.path.basename(path).removesuffix(".json") for path in paths]
    panels: dict[str, list[Curve]] = {}
    for path, name in zip(paths, names, strict=True):
        name = name if names.count(name) == 1 else path.removesuffix(".json")
        report = _read_report(path)
        try:
            if "cases" not in report:
                panels.setdefault("", []).extend(_solve_curves(report, name, against))
            elif report.get("whole"):
                if against != "seconds":
                    raise InputError(f"{path}: whole solvers are compared only in seconds")
                panels |= _whole_panels(report["cases"], f"{name}: " if len(paths) > 1 else "")
                continue
            for case in report.get("cases", []):
                title = f"{os.path.basename(case['matrix'])}, pc {case['pc']}"
                if title in panels or len(paths) > 1:
                    title = f"{name}: {case['matrix']}, pc {case['pc']}"
                panels.setdefault(title, []).extend(_bench_curve(r, against) for r in case["runs"])
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(f"{path}: not a report of solve or bench: {cause}") from None
    if not 0 < len(panels) <= _MOST_PANELS:
        raise InputError(f"{', '.join(paths)}: {len(panels)} cases; 1 to {_MOST_PANELS} are drawn")
    return panels


def _read_report(path: str) -> dict[str, Any]:
    from ...io.source import decode, open_source

    source = open_source(path)
    try:
        report = json.loads(decode(source.read_all()))
    except json.JSONDecodeError as error:
        raise source.error(f"not a JSON report: {error.msg}", error.lineno) from None
    except RecursionError:
        report = None
    if not isinstance(report, dict) or "version" not in report:
        raise source.error("not a report of solve or bench: it has no 'version'")
    if report["version"] != _VERSION:
        raise source.error(f"report version {report['version']!r}; this program reads {_VERSION}")
    return report


def _numbers(values: list[Any]) -> list[float]:
    return [math.nan if value is None else float(value) for value in values]


def _curve(label: str, x: list[Any], residual: list[Any], result: Any) -> Curve:
    if len(x) != len(residual):
        raise ValueError(f"{len(residual)} residuals for {len(x)} points")
    values, (true,) = _numbers(residual), _numbers([result.get("relative_residual")])
    # A recurrence may claim more than its x gives.
    if values and math.isfinite(true) and not all(value >= _SAME * true for value in values):
        values = [*(max(value, min(true, values[0])) for value in values[:-1]), true]
    return Curve(label, _numbers(x), values, bool(result["converged"]))


def _solve_curves(report: dict[str, Any], name: str, against: str) -> list[Curve]:
    solves = report.get("solves") or [report]
    apart = 1 < len(solves) <= _COLOURS
    curves = []
    for number, solve in enumerate(solves, 1):
        label = f"{name}, b{number}" if apart else name
        x = [0, *(step[against] for step in solve["steps"])]
        history = solve["history"] or [solve["relative_residual"]]
        curves.append(_curve(label, x, history, solve))
    return curves


def _bench_curve(result: dict[str, Any], against: str) -> Curve:
    method, curve = str(result["method"]), result["curve"]
    return _curve(method, curve[against], curve["residual"], result)


def _whole_panels(cases: list[Any], prefix: str) -> dict[str, list[Curve]]:
    """A system has a case for each of our preconditioners, and the same peers in all of them."""
    size = len({case["pc"] for case in cases})
    panels: dict[str, list[Curve]] = {}
    for first in range(0, len(cases), size or 1):
        group = cases[first : first + size]
        runs = [case["runs"][0] | {"method": f"fastgmres:{case['pc']}"} for case in group]
        runs += group[0]["runs"][1:]
        best = min((run["seconds"] for run in runs if run["converged"]), default=None)
        title = prefix + os.path.basename(group[0]["matrix"])
        if title in panels:
            title += f" ({len(panels) + 1})"
        panels[title] = [_whole_curve(run, best) for run in runs]
    return panels


def _whole_curve(run: dict[str, Any], best: float | None) -> Curve:
    curve, outcome = _bench_curve(run, "seconds"), "absent" if run["absent"] else "failed"
    if curve.converged:
        outcome = f"{run['seconds']:.3g} s" + (", best" if run["seconds"] == best else "")
    # One that never took a step spent all of its time in set-up.
    setup = float(run["setup_seconds"] or (0 if curve.x else run["seconds"] or 0))
    points = [point for point in zip(curve.x, curve.residual, strict=True) if point[0] >= setup]
    points = [] if run["absent"] else [(setup, 1.0), *points]
    x, residual = [point[0] for point in points], [point[1] for point in points]
    return dataclasses.replace(curve, x=x, residual=residual, setup=setup, outcome=outcome)


def _plain(text: str) -> str:
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    return text if len(text) <= _LONGEST_LABEL else "..." + text[3 - _LONGEST_LABEL :]


def _matplotlib() -> Any:
    try:
        import matplotlib.figure
    except ImportError:
        raise InputError("plot needs matplotlib: pip install matplotlib") from None
    return matplotlib


def draw(panels: dict[str, list[Curve]], against: str) -> Any:
    matplotlib = _matplotlib()
    across = min(len(panels), 2 if len(panels) == 4 else _PANELS_ACROSS)
    down = math.ceil(len(panels) / across)
    width, height = (6.0, 4.2) if len(panels) == 1 else (4.2, 3.2)
    if any(curve.outcome for curves in panels.values() for curve in curves):
        width += _OUTCOMES_WIDTH
    labels = list(dict.fromkeys(curve.label for curves in panels.values() for curve in curves))
    # File names are not TeX, whatever they hold and whatever the user's matplotlibrc says.
    with matplotlib.rc_context({"text.usetex": False}):
        size = width * across, height * down
        figure = matplotlib.figure.Figure(figsize=size, layout="constrained")
        lines: dict[str, Any] = {}
        for position, (title, curves) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(down, across, position, yscale="log")
            drawn = [_draw_curve(axes, curve, labels.index(curve.label)) for curve in curves]
            axes.set_title(_plain(title), parse_math=False, fontsize="medium")
            axes.set(xlabel=_AXES[against], ylabel="relative residual")
            axes.set_xlim(left=0)
            axes.grid(alpha=0.3)
            if any(curve.outcome for curve in curves):
                _add_outcomes(axes, curves, drawn)
            else:
                lines.update(zip((curve.label for curve in curves), drawn, strict=True))
        if lines:
            _add_legend(figure, lines, math.ceil(len(lines) / (_LEGEND_ROWS * down)))
    return figure


def _add_outcomes(axes: Any, curves: list[Curve], lines: list[Any]) -> None:
    """A bar for each set-up above the curves, and a legend with each solver's time."""
    ends = [curve.x[-1] for curve in curves if curve.converged and curve.x]
    if ends:  # those that ran into the limit would squeeze the rest against the axis
        axes.set_xlim(0, min(axes.get_xlim()[1], 1.3 * max(ends)))
    # So would a diverging one flatten them.
    bottom, top = axes.get_ylim()[0], min(axes.get_ylim()[1], 1e3)
    bottom, lane = min(bottom, top / 10), 0.03
    axes.set_ylim(bottom, top * (top / bottom) ** (1.6 * lane * min(len(curves), _COLOURS)))
    for number, (curve, line) in enumerate(zip(curves, lines, strict=True)):
        height = [1 - lane * (1 + number % _COLOURS)] * 2
        style = {"color": line.get_color(), "linewidth": 4, "solid_capstyle": "butt"}
        axes.plot([0, curve.setup], height, transform=axes.get_xaxis_transform(), **style)
    axes.set_xlabel(f"{_AXES['seconds']}; bars are set-up")
    legend = axes.legend(
        lines, ["-"] * len(lines), loc="upper left", bbox_to_anchor=(1, 1), fontsize="small"
    )
    for text, curve in zip(legend.get_texts(), curves, strict=True):
        text.set(text=f"{_plain(curve.label)}: {curve.outcome}", parse_math=False)
        text.set(color="black" if curve.converged else "grey")
        text.set(weight="bold" if curve.outcome.endswith("best") else "normal")


def _add_legend(figure: Any, lines: dict[str, Any], columns: int) -> None:
    """To the right of the panels, in room that is added for it."""
    # The names go in afterwards: matplotlib would drop one that starts with "_".
    legend = figure.legend(lines.values(), ["-"] * len(lines), loc="upper right", ncols=columns)
    for text, label in zip(legend.get_texts(), lines, strict=True):
        text.set(text=_plain(label), parse_math=False)
    panels = figure.get_figwidth()
    figure.set_figwidth(panels + legend.get_window_extent().width / figure.dpi + 0.15)
    figure.get_layout_engine().set(rect=(0, 0, panels / figure.get_figwidth(), 1))


def _draw_curve(axes: Any, curve: Curve, style: int) -> Any:
    points = [
        (x, min(residual, _RANGE))
        for x, residual in zip(curve.x, curve.residual, strict=True)
        if 0 <= x < _RANGE and 0 <= residual < math.inf
    ]
    # An exact zero has no logarithm: it is drawn at rounding level, or with the smallest value.
    floor = max(min([1e-16, *(residual for _, residual in points if residual)]), 1 / _RANGE)
    x, y = [point[0] for point in points], [max(point[1], floor) for point in points]
    colour = f"C{style % _COLOURS}"
    (line,) = axes.plot(x, y, color=colour, linestyle=_DASHES[style // _COLOURS % len(_DASHES)])
    marker = "." if curve.converged else "x"
    axes.plot(x[-1:], y[-1:], marker, color=colour, clip_on=bool(curve.outcome))
    return line
