"""apps/paper, in its quick mode."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from commands import ROOT, command, run

pytestmark = pytest.mark.long

Image = pytest.importorskip("PIL.Image")
pytest.importorskip("matplotlib")


def paper(*words, ranks=None):
    return run(command("--quick", *words, ranks=ranks, program=[ROOT / "apps/paper"]), timeout=200)


def tables(folder):
    """Each as a list of rows, keyed by the header."""
    found = []
    for block in (folder / "paper-results.md").read_text().split("\n\n"):
        if block.startswith("|"):
            header, _, *rows = (line[2:-2].split(" | ") for line in block.splitlines())
            found.append([dict(zip(header, row, strict=True)) for row in rows])
    return found


def test_all_experiments_on_a_file_and_two_ranks(tmp_path):
    """GMRES needs three steps for three distinct eigenvalues, and their ILU is exact."""
    sp.save_npz(tmp_path / "three.npz", sp.diags(np.tile([1.0, 2, 5], 20)).tocsr())
    done = paper(tmp_path / "three.npz", "--out", tmp_path, "--time-limit", 60, ranks=2)
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "paper-results.md").read_text()
    assert re.findall(r"^## (\d)", page, re.MULTILINE) == list("12345")
    assert "| Ranks | 2 |" in page and "mpiexec -n 2 python apps/paper --quick" in page
    figures = re.findall(r"!\[.*\]\((.*)\)", page)
    assert len(figures) == 4
    for figure in figures:
        with Image.open(tmp_path / figure) as image:
            assert len(image.getcolors()) > 10

    *_, outer_methods, sweep, seconds, products = tables(tmp_path)
    assert len(outer_methods) == 2 * 6
    assert all(row["Outcome"] == "solved" for row in outer_methods + sweep)
    ks = {(row["ILU"], row["k"]) for row in sweep if row["Problem"] == "three.npz"}
    assert ks == {("left", "1"), ("none", "3")}
    assert [row["GMRES(50)"].strip("*") for row in products[2:]] == ["3", "1"]
    if "complex128" not in page:
        deflated, plain = (int(products[0][m].strip("*")) for m in ("DGMRES(50, 10)", "GMRES(50)"))
        assert deflated < plain
    residuals = re.findall(r"\(([^)]*)\)", str([list(row.values()) for row in seconds]))
    assert len(residuals) >= 20 and max(map(float, residuals)) <= 1e-6


def test_no_method_is_said_to_solve_what_has_no_solution(tmp_path):
    sp.save_npz(tmp_path / "singular.npz", sp.diags(np.arange(50.0)).tocsr())
    words = "--only", 5, "--time-limit", 0.05, "--models", "recirculating:6"
    done = paper(tmp_path / "singular.npz", "--out", tmp_path, *words)
    assert done.returncode == 0, done.stderr
    rows = tables(tmp_path)[-1]
    assert [row.pop("Problem") for row in rows] == ["recirculating:6"] * 2 + ["singular.npz"] * 2
    for row in rows[2:]:
        del row["ILU"]
        assert all(cell.startswith(("failed", "time limit")) for cell in row.values()), row


def test_a_missing_file_is_refused_before_any_work(tmp_path):
    done = paper(tmp_path / "absent.mtx", "--out", tmp_path / "out", ranks=2)
    assert done.returncode == 2 and done.stderr.count("absent.mtx") == 1, done.stderr
    assert not done.stdout and not (tmp_path / "out").exists()
