"""Reports and checkpoints that earlier releases wrote still open."""

import json
import shutil
import sys
from functools import cache

import numpy as np
import pytest
from commands import ROOT, fastgmres, model_matrix, read_report, refusal, run

from fastgmres_mpi import problems
from fastgmres_mpi.cli import plot

pytestmark = pytest.mark.long

DATA = ROOT / "tests" / "data"
SPEC, N = "recirculating:8", 64
SHORT = ["-ksp_fastgmres_kmax", 6]
BENCH = ["bench", SPEC, "--peers", "bcgs", "--mat-types", "aij", "--repeat", 1]
REPORTS = {
    "23e3084/solve": ["solve", SPEC, *SHORT],
    "23e3084/columns": ["solve", SPEC, *SHORT, "--rhs", DATA / "23e3084/columns.npy", "--ritz"],
    "23e3084/bench": BENCH,
    "4d90e22/auto": ["solve", SPEC],
    "4d90e22/multilevel": ["solve", "recirculating:16", "--pc", "multilevel"],
    "4d90e22/bench": BENCH,
    "37bcf1b/auto": ["solve", SPEC],
    "37bcf1b/schur": ["solve", "stokes:4", "--pc", "schur", "--estimate-error"],
    "37bcf1b/bench": BENCH,
}
WHOLE = dict.fromkeys(
    ("4d90e22/whole", "37bcf1b/whole"), ("bench", "--whole", SPEC, "--peers", "ilu", "--repeat", 1)
)
# The preconditioner, the tolerance and the column in hand. Two ranks wrote them all.
CHECKPOINTS = {
    "23e3084/stopped": ("jacobi", 1e-10, 0),
    "23e3084/finished": ("none", 1e-8, 0),
    "23e3084/columns": ("none", 1e-9, 1),
    "23e3084/complex": ("jacobi", 1e-9, 0),
    "4d90e22/auto": ("direct", 1e-8, 0),
    "4d90e22/multilevel": ("multilevel", 1e-10, 0),
    "4d90e22/ilu": ("ilu", 1e-10, 0),
    "37bcf1b/finished": ("jacobi", 1e-6, 0),
    "37bcf1b/stopped": ("ilu", 1e-6, 0),
}
FINISHED = "23e3084/finished", "4d90e22/auto", "37bcf1b/finished"
# `auto` begins with the stored preconditioner, and may then find a faster one.
SWITCHED = ("4d90e22/multilevel",)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def curves(report, against):
    """For each panel, the points of each of its curves."""
    if "cases" in report:
        panels = [[part["curve"] for part in case["runs"]] for case in report["cases"]]
        return [[(curve[against], curve["residual"]) for curve in panel] for panel in panels]
    solves = report.get("solves", [report])
    return [[([0, *(step[against] for step in s["steps"])], s["history"]) for s in solves]]


@pytest.mark.parametrize("against", ["seconds", "matvecs"])
@pytest.mark.parametrize("name", REPORTS)
def test_plot_draws_a_report_with_its_own_numbers(name, against):
    pytest.importorskip("matplotlib")
    path = DATA / f"{name}.json"
    figure = plot.draw(plot.read_panels([str(path)], against), against)
    drawn = [  # every other line marks the end of a curve
        [(list(line.get_xdata()), list(line.get_ydata())) for line in axes.lines[::2]]
        for axes in figure.axes
    ]
    assert drawn == curves(read_report(path), against)


@pytest.mark.parametrize(("names", "against"), [(REPORTS | WHOLE, "seconds"), (WHOLE, "rows")])
def test_the_plot_command_takes_them_together(names, against, tmp_path):
    pytest.importorskip("matplotlib")
    paths = (DATA / f"{name}.json" for name in names)
    done = fastgmres("plot", *paths, "--against", against, "-o", "all.png")
    assert done.returncode == 0, done
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")


def keys(value, above=()):
    """The path to every key, at any depth."""
    paths = {above}
    if isinstance(value, list):
        return paths.union(*(keys(item, above) for item in value))
    if isinstance(value, dict):
        return paths.union(*(keys(item, (*above, key)) for key, item in value.items()))
    return paths


@pytest.mark.parametrize("name", REPORTS | WHOLE)
def test_a_report_still_has_every_key(name):
    done = fastgmres(*(REPORTS | WHOLE)[name], "--json", "r.json")
    assert done.returncode == 0, done
    assert not keys(read_report(DATA / f"{name}.json")) - keys(read_report("r.json"))


@cache
def petsc_is_complex():
    code = "from petsc4py import PETSc; print(PETSc.ScalarType(0).dtype.kind)"
    return run([sys.executable, "-c", code]).stdout.strip() == "c"


def stored(name):
    """x and the deflation vectors, as columns, read without the code under test."""
    data = (DATA / f"{name}.checkpoint").read_bytes()
    end = 32 + int.from_bytes(data[24:28], "little")
    header = json.loads(data[32:end])
    vectors = np.frombuffer(data[end:-8], header["scalar"]).reshape(-1, N).T
    return np.hsplit(vectors, [header["columns"]])


def resume(name, *words, ranks):
    """On a copy, and told neither the preconditioner nor the tolerance."""
    shutil.copyfile(DATA / f"{name}.checkpoint", "state")
    rhs = ["--rhs", DATA / f"{name}.npy"] if (DATA / f"{name}.npy").exists() else []
    files = ["--checkpoint", "state", "--out", "x.npy", "--json", "r.json"]
    return fastgmres("solve", SPEC, *rhs, *files, *words, ranks=ranks)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes_whole(name):
    if name.endswith("complex") and not petsc_is_complex():
        assert "needs a complex PETSc" in refusal(resume(name, ranks=1))
        return
    (pc, rtol, column), (x, Z), A = CHECKPOINTS[name], stored(name), model_matrix(SPEC)
    rhs = DATA / f"{name}.npy"
    b = (np.load(rhs) if rhs.exists() else problems.random_vector(0, N)).reshape(N, -1)

    def residuals(x):
        return np.linalg.norm(b - A @ x.reshape(N, -1), axis=0) / np.linalg.norm(b, axis=0)

    # With no step allowed, x and the search space are the file's.
    done = resume(name, "-ksp_max_it", 0, "--ritz", ranks=3)
    assert done.returncode == (0 if name in FINISHED else 1), done
    assert np.array_equal(np.load("x.npy").reshape(N, -1), x)
    report = read_report("r.json")
    ritz = np.array(report.get("solves", [report])[column]["ritz_values"]) @ [1, 1j]
    expected = np.linalg.eigvals(np.linalg.lstsq(Z, A @ Z, rcond=None)[0])
    assert len(ritz) == Z.shape[1] > 0
    assert np.abs(ritz - expected[:, None]).min(axis=1).max() < 1e-6 * np.abs(expected).max()

    done = resume(name, ranks=1)
    assert done.returncode == 0, done
    report = read_report("r.json")
    solves = report.get("solves", [report])
    first_pc = report["pc_notes"][0].split(":")[0] if name in SWITCHED else solves[column]["pc"]
    assert (report["resumed"], first_pc, report["settings"]["rtol"]) == (True, pc, rtol)
    assert [s["history"][0] for s in solves] == pytest.approx(residuals(x), rel=1e-6, abs=1e-14)
    assert (report["outer_iterations"] == 0) == (name in FINISHED)
    assert residuals(np.load("x.npy")).max() <= rtol
