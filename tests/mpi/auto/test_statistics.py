"""The facts that the fitted model reads, against what is known of simple matrices."""

import nodal_systems
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s

from fastgmres_mpi.auto import coefficients, model
from fastgmres_mpi.facts.record import Facts
from fastgmres_mpi.sparse.rows import CSR


def statistics(A):
    return Facts(s.to_mat(A)).statistics


def ring(lower, diagonal, upper, n=3000):
    return sp.diags([upper, lower, diagonal, upper, lower], [1 - n, -1, 0, 1, n - 1], (n, n))


def test_entries_are_found_as_in_a_dense_matrix():
    A = sp.random(60, 60, 0.1, "csr", random_state=0).tolil()
    A[[0, 17, 59]] = 0
    A = A.tocsr().sorted_indices()
    rows, columns = np.indices(A.shape).reshape(2, -1)
    found = CSR.of(np.diff(A.indptr), A.indices, A.data).at(rows, columns)
    assert np.array_equal(found, A.toarray().ravel())


def test_a_row_is_compared_with_its_diagonal_and_its_mirror_image():
    found = statistics(ring(-3.0, 8.0, -1.0))
    assert found.off_diagonal == pytest.approx(np.log(4 / 8))
    assert found.row_sum == pytest.approx(np.log(4 / 12))
    assert (found.asymmetry, found.one_sided) == pytest.approx((0.5, 0.5), abs=0.02)
    assert (found.dominant, found.mirrored, found.skew, found.contrast) == (1, 1, 0, 0)
    assert statistics(ring(-1.0, 2.0, 1.0)).skew == 1
    assert statistics(ring(-1.0, 2.0, 0.0)).mirrored == 0


def test_dominance_and_skewness_do_not_depend_on_the_units():
    A, rng = s.flow(30), np.random.default_rng(0)
    left, right = (sp.diags(10 ** rng.uniform(-6, 6, A.shape[0])) for _ in range(2))
    plain, scaled = statistics(A), statistics(left @ A @ right)
    assert 0 < plain.skew == pytest.approx(scaled.skew) and plain.dominant == scaled.dominant
    assert scaled.contrast > plain.contrast + 2


def test_a_reservoir_is_of_mixed_type_and_a_plain_flow_is_not():
    reservoir, flow = nodal_systems.reservoir(10).A, s.flow(30)
    assert Facts(s.to_mat(reservoir)).mixed_type > 0.6 > 0.1 > Facts(s.to_mat(flow)).mixed_type


@pytest.mark.parametrize(
    "A",
    [sp.identity(5), sp.eye(40, k=1), 1e-300 * s.poisson(9), 1e300 * s.flow(5), np.nan * s.cube(4)],
    ids=["diagonal", "no diagonal", "tiny", "huge", "not finite"],
)
def test_any_matrix_gets_finite_forecasts_that_all_ranks_share(A):
    facts = Facts(s.to_mat(A))
    with np.errstate(all="ignore"):
        forecasts = [model.forecast(name, facts) for name in coefficients.METHODS]
    assert np.isfinite(forecasts).all() and np.min(forecasts) >= 1
    assert s.WORLD.bcast(forecasts) == forecasts
