"""Application matrices from the SuiteSparse collection, solved with no options."""

import sys

import numpy as np
import pytest
import scipy.io
from commands import ROOT, fastgmres, run

FOLDER = ROOT.parent / "shared" / "matrices"
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared/matrices is missing")


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize(
    "name", ["wang4.mat", "epb3.mat", "bratu3d.mtx", "orsirr_1.mtx", "e40r0100.mat", "gemat11.mtx"]
)
def test_scipy_confirms_the_written_x(tmp_path, name, ranks):
    path = FOLDER / name
    if path.suffix == ".mat":
        A = scipy.io.loadmat(path)["Problem"]["A"][0, 0]
    else:
        A = scipy.io.mmread(path)
    b = np.random.default_rng(ranks).standard_normal(A.shape[0])
    np.save(tmp_path / "b.npy", b)
    done = fastgmres("solve", path, "--rhs", "b.npy", "--out", "x.npy", ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0, done
    assert np.linalg.norm(b - A @ np.load(tmp_path / "x.npy")) <= 1e-6 * np.linalg.norm(b)


BESIDE_SCIPY = """
import sys, numpy, scipy.sparse.linalg
from fastgmres_mpi import linalg
from fastgmres_mpi.io.reading import read_whole
for path in sys.argv[1:]:
    A = read_whole(path)[0]
    b = numpy.random.default_rng(0).standard_normal(A.shape[0])
    ours, theirs = linalg.spsolve(A, b), scipy.sparse.linalg.spsolve(A, b)
    assert ours.dtype == theirs.dtype and abs(ours - theirs).max() < 1e-9 * abs(theirs).max(), path
    assert (abs(b - A @ ours) < 1e-14 * (abs(A) @ abs(ours) + abs(b))).all(), path
"""


def test_spsolve_agrees_with_scipys():
    names = "epb3.mat", "e40r0100.mat", "gemat11.mtx", "tuma1.mtx", "memplus.mat", "young1c.mtx"
    done = run([sys.executable, "-c", BESIDE_SCIPY, *(FOLDER / name for name in names)])
    assert done.returncode == 0, done.stderr
