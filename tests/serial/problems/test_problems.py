"""The model problems' rows, against their definitions."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from fastgmres_mpi import problems
from fastgmres_mpi.problems.rows import stencil_rows
from fastgmres_mpi.problems.stencils import MODELS

DEFINITIONS = Path(__file__).parents[4] / "shared/tools/problems.py"


def whole(name, m):
    return stencil_rows(MODELS[name], m, 0, m ** MODELS[name].dimensions)


@pytest.mark.skipif(not DEFINITIONS.exists(), reason="needs ../shared/tools/problems.py")
@pytest.mark.parametrize("name", ["convdiff3d", "recirculating", "helmholtz", "oseen"])
def test_rows_equal_the_kronecker_definition(name):
    define = runpy.run_path(str(DEFINITIONS))[name]
    assert define.__defaults__[0] == MODELS[name].default_size
    # At 4 and 24 the wind cancels a diffusion term. The last size spans several chunks.
    for m in (2, 3, 4, 24, 30 if name == "convdiff3d" else 140):
        expected, A = define(m).tocsr(), whole(name, m)
        expected.eliminate_zeros()
        assert A.nnz == expected.nnz
        assert abs(A - expected).max() < 1e-14
        assert A.has_canonical_format and A.data.all()


def test_convdiff3d_differentiates_a_quadratic_exactly():
    m = 6
    z, y, x = np.indices((m, m, m))
    applied = (whole("convdiff3d", m) @ (x * x + 3 * y - z).ravel()).reshape(m, m, m)
    expected = -2 + 50 / (m + 1) * (2 * x + 3 - 1)
    inside = (slice(1, -1),) * 3
    np.testing.assert_allclose(applied[inside], expected[inside])


@pytest.mark.parametrize("m", [6, 37])  # one box, and sixteen of unlike sizes
def test_stokes_is_a_symmetric_saddle_point_that_a_linear_flow_satisfies(m):
    A, (x, y, z) = whole("stokes", m), MODELS["stokes"].numbering(m, 3).position(np.arange(m**3))
    assert len({*zip(x, y, z, strict=True)}) == m**3 and A.has_canonical_format
    assert abs(A - A.T).max() == 0 and A[3::4, 3::4].nnz == 0
    unknowns = np.stack([x + z, 2 * y, -3 * z, 5 * x - y], axis=-1)
    inside = (np.minimum.reduce([x, y, z]) > 0) & (np.maximum.reduce([x, y, z]) < m - 1)
    applied = (A @ unknowns.ravel()).reshape(-1, 4)[inside]
    assert (applied == [5, -1, 0, 0]).all()  # the pressure's gradient, and no divergence


@pytest.mark.parametrize("name", MODELS)
def test_any_split_gives_the_same_rows(name):
    cuts = [0, 0, 1, 17, 5 ** MODELS[name].dimensions]
    parts = [stencil_rows(MODELS[name], 5, *cuts[i : i + 2]) for i in range(4)]
    assert (sp.vstack(parts) != whole(name, 5)).nnz == 0


def test_random_vector_is_standard_normal_on_any_split():
    b = problems.random_vector(0, 70_000)
    cuts = [0, 0, 5, 16_384, 16_385, 50_000, 50_000, 70_000]
    parts = [problems.random_vector(*cuts[i : i + 2]) for i in range(7)]
    np.testing.assert_array_equal(np.concatenate(parts), b)
    assert abs(b.mean()) < 0.02 and abs(b.std() - 1) < 0.02
    assert len(np.unique(b)) == len(b)
    assert not np.array_equal(problems.random_vector(0, 9, seed=1), b[:9])


def test_files_are_not_taken_for_models():
    assert all(map(problems.is_model, ["oseen", "oseen:20", "oseen(20)", "oseen:x"]))
    assert not any(map(problems.is_model, ["oseen.mtx", "./oseen", "oseen(2).mtx", "oseen:2/A"]))
