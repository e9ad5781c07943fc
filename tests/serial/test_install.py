"""A wheel, an sdist and a git install each work away from the checkout."""

import os
import re
import shutil
import sys

import pytest
from commands import ROOT, run

pytestmark = pytest.mark.long

PROBE = """
import fastgmres_mpi, fastgmres_mpi.native, scipy.sparse, numpy
A = scipy.sparse.diags([-1, 3, -1.5], [-1, 0, 1], (1500, 1500))
x = fastgmres_mpi.solve(A, numpy.ones(1500), pc="none").x
assert numpy.abs(A @ x - 1).max() < 1e-4
print(fastgmres_mpi.__file__, fastgmres_mpi.native.describe())
"""


def succeed(words, **options):
    done = run(words, timeout=200, **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    skipped = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "fastgmres_mpi", copy / "fastgmres_mpi", ignore=skipped)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    return copy


def install_and_probe(what, folder, env=None):
    site = folder / "site"
    succeed([sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, what], env=env)
    path = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    done = succeed([sys.executable, "-c", PROBE], cwd=folder, env={"PYTHONPATH": path})
    assert done.stdout.startswith(str(site))
    requires = next(site.glob("*.dist-info/METADATA")).read_text()
    assert not re.search("Requires-Dist: (petsc|mpi)", requires)
    return done


def test_a_wheel_carries_the_c_kernels(source, tmp_path):
    succeed([sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, source])
    assert " C, " in install_and_probe(next(tmp_path.glob("*-abi3-*.whl")), tmp_path).stdout


def test_an_sdist_carries_all_that_the_kernels_need(source, tmp_path):
    tools = tmp_path / "tools"
    succeed([sys.executable, "-m", "pip", "install", "--target", tools, "setuptools>=74.1"])
    build = f"from setuptools import build_meta; build_meta.build_sdist({str(tmp_path)!r})"
    succeed([sys.executable, "-c", build], cwd=source, env={"PYTHONPATH": str(tools)})
    assert " C, " in install_and_probe(next(tmp_path.glob("*.tar.gz")), tmp_path).stdout


def test_a_changed_header_is_compiled_again_and_a_failure_is_told(source, tmp_path):
    words = [sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, source]
    succeed(words)
    with open(source / "fastgmres_mpi/native/c/common.h", "a") as header:
        header.write("#error this header has changed\n")
    done = run(words, timeout=200)
    assert done.returncode and "this header has changed" in done.stderr and "CC=none" in done.stderr


def test_a_git_install_without_a_compiler_says_that_it_uses_numpy(source, tmp_path):
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "-m", "Source"]):
        succeed([*git, *words])
    done = install_and_probe(f"git+file://{source}", tmp_path, {"CC": "none"})
    assert "NumPy" in done.stdout and "were not built" in done.stderr
