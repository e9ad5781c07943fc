"""The manual: its tutorial runs, its links lead somewhere, and it lists every option."""

import importlib.util
import re

import pytest
from commands import ROOT
from tutorial import SECTIONS, follow

from fastgmres_mpi.adapters.options import OPTIONS, flag

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("title", [title for title in SECTIONS if "SLURM" not in title])
def test_tutorial(title, tmp_path):
    if "FEniCSx" in title and not importlib.util.find_spec("dolfinx"):
        pytest.skip("needs DOLFINx")
    follow(title, tmp_path)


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
