"""`fastgmres plot`."""

import json
import sys

import pytest

from fastgmres_mpi.cli import plot
from fastgmres_mpi.cli.main import parse
from fastgmres_mpi.cli.plot import sizes
from fastgmres_mpi.errors import InputError

pytest.importorskip("matplotlib")


def solve(history, converged=True):
    steps = [{"seconds": k / 4, "matvecs": 20 * k} for k in range(1, len(history))]
    return {"version": 1, "converged": converged, "history": history, "steps": steps}


def bench(*methods):
    curve = {"seconds": [0, 1, 2], "matvecs": [0, 5, 9], "residual": [1, 0.1, None]}
    runs = [{"method": method, "converged": False, "curve": curve} for method in methods]
    cases = [{"matrix": "in/A.mtx", "pc": "none", "runs": runs}]
    return {"version": 1, "cases": [*cases, {**cases[0], "pc": "ilu", "runs": runs[::-1]}]}


def write(folder, name, report):
    (folder / name).write_text(report if isinstance(report, str) else json.dumps(report))
    return str(folder / name)


def run(*words):
    args = parse(["plot", *map(str, words)])
    return args.module.run(args)


@pytest.mark.parametrize(("against", "x"), [("seconds", [0, 0.25, 0.5]), ("matvecs", [0, 20, 40])])
def test_the_curves_are_the_reports(tmp_path, against, x):
    report = {"version": 1, "solves": [solve([1, 0.1, 1e-3]), solve([1, 0.5, 0.4], False)]}
    figure = plot.draw(plot.read_panels([write(tmp_path, "r.json", report)], against), against)
    first, _, second, end = figure.axes[0].lines
    assert (list(first.get_xdata()), list(first.get_ydata())) == (x, [1, 0.1, 1e-3])
    assert (list(second.get_ydata()), end.get_marker()) == ([1, 0.5, 0.4], "x")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["r, b1", "r, b2"]


def test_a_method_keeps_its_colour_across_cases(tmp_path):
    panels = plot.read_panels([write(tmp_path, "b.json", bench("bcgs", "gmres"))], "seconds")
    left, right = plot.draw(panels, "seconds").axes
    assert (left.get_title(), right.get_title()) == ("A.mtx, pc none", "A.mtx, pc ilu")
    assert left.lines[0].get_color() == right.lines[2].get_color() != right.lines[0].get_color()


def test_file_names_stay_plain_text_and_odd_residuals_are_drawn(tmp_path):
    import matplotlib

    names = {r"_a$\bad{$": solve([1, None, 1e308, 0]), "zero": solve([0])}
    paths = [write(tmp_path, name + ".json", report) for name, report in names.items()]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert run(*paths, "-o", tmp_path / "p.svg") == 0
    assert r">_a$\bad{$<" in (tmp_path / "p.svg").read_text()


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ("{\n nonsense", "line 2: not a JSON report"),
        ([1], "no 'version'"),
        ({"version": 2}, "report version 2"),
        ({"version": 1}, "no 'steps'"),
        ({**solve([1, 0.1]), "steps": []}, "2 residuals for 1 points"),
        ({"version": 1, "cases": []}, "0 cases"),
    ],
)
def test_other_files_are_refused(tmp_path, report, cause):
    with pytest.raises(InputError, match=cause):
        run(write(tmp_path, "r.json", report), "-o", tmp_path / "p.png")
    assert not (tmp_path / "p.png").exists()


def test_an_unknown_extension_and_a_missing_matplotlib(tmp_path, monkeypatch):
    path = write(tmp_path, "r.json", solve([1, 0.1]))
    with pytest.raises(InputError, match="extension must be"):
        run(path, "-o", tmp_path / "p.doc")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match="pip install matplotlib"):
        run(path, "-o", tmp_path / "p.png")


def test_whole_solvers_share_a_panel_that_shows_set_up_and_outcomes(tmp_path):
    def entry(method, seconds, setup=None, absent=False):
        x, residual = ([setup, seconds], [1, 1e-7]) if setup else ([], [])
        keys = {"method": method, "converged": bool(setup), "absent": absent, "seconds": seconds}
        return keys | {"setup_seconds": setup, "curve": {"seconds": x, "residual": residual}}

    peers = [entry("lu", 2, 1.5), entry("hung", 20), entry("hypre", None, absent=True)]
    cases = [
        {"matrix": "in/A.mtx", "pc": pc, "runs": [entry("fastgmres", seconds, 0.5), *peers]}
        for pc, seconds in (("auto", 3), ("none", 4))
    ]
    path = write(tmp_path, "w.json", {"version": 1, "whole": True, "cases": cases})
    (axes,) = plot.draw(plot.read_panels([path], "seconds"), "seconds").axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == [
        "fastgmres:auto: 3 s",
        "fastgmres:none: 4 s",
        "lu: 2 s, best",
        "hung: failed",
        "hypre: absent",
    ]
    assert [bar.get_xdata()[1] for bar in axes.lines[-5:]] == [0.5, 0.5, 1.5, 20, 0]
    assert run(path, "-o", tmp_path / "w.png") == 0
    with pytest.raises(InputError, match="only in seconds"):
        run(path, "--against", "matvecs", "-o", tmp_path / "w.png")


def test_no_curve_is_below_its_true_residual(tmp_path):
    report = bench("dgmres")
    report["cases"][0]["runs"][0]["relative_residual"] = 0.32
    curves = plot.read_panels([write(tmp_path, "b.json", report)], "seconds")["A.mtx, pc none"]
    assert curves[0].residual == [1, 0.32, 0.32]


def test_time_against_size(tmp_path):
    def case(m):
        runs = [("fastgmres", True, m / 100), ("mumps", m < 20, m / 10)]
        runs = [dict(zip(("method", "converged", "seconds"), r, strict=True)) for r in runs]
        return {"matrix": f"oseen:{m}", "n": m * m, "pc": "auto", "runs": runs}

    report = {"version": 1, "whole": True, "cases": [case(20), case(10)]}
    assert sizes.collect({"r": report}) == {
        "oseen": {"fastgmres": {100: 0.1, 400: 0.2}, "mumps": {100: 1}}
    }
    assert (
        run(write(tmp_path, "r.json", report), "--against", "rows", "-o", tmp_path / "p.png") == 0
    )
    with pytest.raises(InputError, match="bench --whole"):
        run(write(tmp_path, "s.json", solve([1])), "--against", "rows", "-o", tmp_path / "p.png")
