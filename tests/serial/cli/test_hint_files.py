"""`fastgmres solve` on coupled systems, with and without the files of hints."""

import shutil

import coupled_systems as c
import nodal_systems as d
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from commands import fastgmres, read_report, refusal

pytestmark = pytest.mark.long

OUTPUTS = ["-b", "b.npy", "--out", "x.npy", "--json", "r.json", "--rtol", 1e-10]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solved(system, *words, matrix="A.npz", ranks=3):
    sp.save_npz("A.npz", system.A)
    np.save("b.npy", b := system.load())
    done = fastgmres("solve", matrix, *OUTPUTS, *words, ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    assert max(system.errors(b, np.load("x.npy").ravel())) < 1e-5
    return done.stdout, read_report("r.json")


def test_the_summary_and_the_report_show_the_fields_and_the_tree():
    system = c.stokes().numbered("by field")
    text, report = solved(system, "--pc", "schur")
    rows = np.bincount(system.roles).tolist()
    assert f"fields  primal ({rows[0]} rows), dual ({rows[1]} rows), diagonal (" in text
    assert "parts   schur\n          block triangular\n            multilevel on F\n" in text
    assert report["pc"] == "schur" and [field["rows"] for field in report["fields"]] == rows
    (blocks,) = report["pc_tree"]["parts"]
    assert blocks["parts"][0] == {"name": "multilevel", "on": "F", "parts": []}


@pytest.mark.parametrize("ranks", [1, 3])
def test_fields_and_coordinates_are_read_from_text(ranks):
    system = c.biot()
    np.savetxt("fields.txt", system.field, "%d")
    np.savetxt("nodes.csv", system.coordinates, delimiter=",", header="x,y,z", comments="")
    hints = "--fields", "fields.txt", "--coordinates", "nodes.csv"
    _, report = solved(system, "--pc", "schur", *hints, ranks=ranks)
    assert report["levels"][1]["rows"] % 6 == 0 and "not used" not in str(report["pc_notes"])


@pytest.mark.parametrize("form", ["separate files", "one MATLAB file"])
def test_a_gradient_and_its_vertices_are_read(form):
    system, G, vertices = c.eddy(sigma=1)
    scipy.io.mmwrite("G.mtx", G)
    np.save("nodes.npy", vertices)
    scipy.io.savemat("all.mat", {"A": system.A, "G": G, "coordinates": vertices})
    names = ["A.npz", "G.mtx", "nodes.npy"] if form == "separate files" else ["all.mat"] * 3
    hints = "--gradient", names[1], "--coordinates", names[2]
    text, report = solved(system, "--pc", "multilevel", *hints, matrix=names[0])
    assert "multilevel on Pi_z^T A Pi_z" in text and report["matvecs"] < 40


@pytest.mark.parametrize(
    "flag, shape, cause",
    [
        ("--fields", (35,), "hint.npy: sizes disagree: fields has 35 values"),
        ("--fields", (36, 2), "fields must have an integer for each"),
        ("--coordinates", (18, 4), "hint.npy: coordinates must have a row for each node, and 2 or"),
        ("--coordinates", (17, 2), "coordinates must have a row for each node of a vector field"),
        ("--gradient", (35, 9), "hint.npy: gradient must have a row for each of the 36 rows"),
    ],
)
def test_a_hint_of_the_wrong_shape_is_refused_by_name(flag, shape, cause):
    np.save("hint.npy", np.ones(shape))
    assert cause in refusal(fastgmres("solve", "recirculating:6", flag, "hint.npy", ranks=2))


def test_an_output_may_not_replace_a_hint():
    np.save("hint.npy", np.zeros(36))
    done = fastgmres("solve", "recirculating:6", "--fields", "hint.npy", "--out", "hint.npy")
    assert "--fields" in refusal(done)


def test_a_stopped_solve_resumes_with_the_block_preconditioner():
    words = "solve", "stokes:20", "--checkpoint", "saved", "--json", "r.json"
    words += "-pc_fastgmres_exclude", "ilu,block_ilu,jacobi,none"
    assert fastgmres(*words, "-ksp_max_it", 12, ranks=2).returncode == 1
    left = read_report("r.json")["relative_residual"]
    assert fastgmres(*words, ranks=3).returncode == 0
    report = read_report("r.json")
    assert report["pc"] == "schur" and report["history"][0] == pytest.approx(left)


@pytest.mark.parametrize("form", ["components", "near-nullspace"])
def test_a_solid_takes_its_modes_from_files(form):
    free = d.solid((20, 3, 3))
    system = d.without(free, d.clamp(free) | (d.roller(free) & (form == "components")))
    np.savetxt("components.txt", system.component, "%d")
    np.savetxt("points.csv", system.points, delimiter=",")
    np.save("modes.npy", d.rigid_motions(system))
    hints = {
        "components": ("--components", "components.txt", "--coordinates", "points.csv"),
        "near-nullspace": ("--near-nullspace", "modes.npy", "--block-size", 3),
    }
    _, report = solved(system, "--pc", "multilevel", *hints[form])
    assert report["levels"][1]["rows"] % 6 == 0 and report["matvecs"] < 60


def test_a_block_size_that_does_not_divide_the_rows_is_refused():
    sp.save_npz("A.npz", d.reservoir(4, wells=1).A)
    done = fastgmres("solve", "A.npz", "--block-size", 3, ranks=2)
    assert "divides the 97 rows of A, not 3" in refusal(done)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_reservoir_is_solved_by_cpr_and_its_report_replays(ranks):
    system = d.reservoir(12, wells=2).by_field()
    scipy.io.mmwrite("A.mtx", system.A)
    np.save("b.npy", b := system.load())
    counts = []
    for pc in ("cpr", "first.json"):
        done = fastgmres("solve", "A.mtx", *OUTPUTS, "--pc", pc, ranks=ranks)
        assert (done.returncode, done.stderr) == (0, "")
        assert np.linalg.norm(b - system.A @ np.load("x.npy").ravel()) < 2e-10 * np.linalg.norm(b)
        counts.append(read_report("r.json")["matvecs"])
        shutil.copy("r.json", "first.json")
    assert counts[0] == counts[1] < 25
