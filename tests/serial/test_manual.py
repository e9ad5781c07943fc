"""The manual: its examples run, its links lead somewhere, and it lists every option."""

import importlib.util
import re

import numpy as np
import pytest
import scipy.io
from commands import ROOT, command, model_residual, read_report, run
from manual import SECTIONS, examples, follow, write_system

from fastgmres_mpi.adapters.options import OPTIONS, flag

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("title", [title for title in SECTIONS if "SLURM" not in title])
def test_tutorial(title, tmp_path):
    if "FEniCSx" in title and not importlib.util.find_spec("dolfinx"):
        pytest.skip("needs DOLFINx")
    follow(title, tmp_path)


def run_examples(page, folder):
    done = run(["bash", "-e", "-c", "".join(examples(page, "sh"))], cwd=folder, timeout=200)
    assert done.returncode == 0 and "warning" not in done.stderr, done
    return done


@pytest.mark.long
def test_the_commands_of_the_command_line_page(tmp_path):
    A, b = write_system(tmp_path)
    assert "mine" in run_examples("docs/command-line.md", tmp_path).stdout
    assert np.linalg.norm(b - A @ np.load(tmp_path / "x.npy")) <= 1e-6 * np.linalg.norm(b)
    for report in ("whole.json", "methods.json"):
        assert all(case["runs"][0]["converged"] for case in read_report(tmp_path / report)["cases"])


@pytest.mark.long
def test_the_commands_of_the_files_page(tmp_path):
    A, b = write_system(tmp_path)
    run_examples("docs/files.md", tmp_path)
    assert np.array_equal(np.load(tmp_path / "load.npy"), b)
    assert abs(scipy.io.mmread(tmp_path / "A.mtx.gz") - A).max() < 1e-14 * abs(A).max()
    assert (tmp_path / "residuals.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.long
def test_the_checkpoint_of_the_cluster_page(tmp_path):
    for line in examples("docs/cluster.md", "sh")[1].splitlines():
        words, status = line.split("# status")
        assert run(words.split(), cwd=tmp_path).returncode == int(status)
    assert model_residual("helmholtz:300", tmp_path / "x.npy") <= 1e-6


def test_the_options_of_the_readme():
    options = examples("README.md", "sh")[1].split()
    done = run(command(*options, "-ksp_view", program=[ROOT / "apps/dmda.py"]))
    assert done.returncode == 0 and "chosen by auto" in done.stdout, done


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_every_option_is_listed():
    page = (ROOT / "docs" / "options.md").read_text()
    assert re.findall(r"^\| `(-ksp_fastgmres_\w+)`", page, re.M) == list(map(flag, OPTIONS))
