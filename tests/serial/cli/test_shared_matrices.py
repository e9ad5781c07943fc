"""Application matrices from the SuiteSparse collection, solved with no options."""

import numpy as np
import pytest
import scipy.io
from commands import ROOT, fastgmres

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
