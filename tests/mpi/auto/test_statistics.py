"""The facts that the fitted model reads, against what is known of simple matrices."""

import nodal_systems
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from mpi4py import MPI
from scipy.sparse.csgraph import shortest_path

from fastgmres_mpi.auto import coefficients, model
from fastgmres_mpi.facts.neighbourhood import Neighbourhood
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


def test_the_statistics_are_those_of_dense_arithmetic():
    A = sp.random(100, 100, 0.08, random_state=1).toarray() - 0.3 * sp.eye(100, k=1).toarray()
    A = A * np.where(s.random((100, 100)).real > 0.8, -1, 1) + np.diag(np.logspace(-1, 2, 100))
    facts = Facts(s.to_mat(sp.csr_matrix(A), MPI.COMM_SELF))
    d, off = np.diag(A), A - np.diag(np.diag(A))
    sizes, stored, c = np.abs(off), off != 0, off * off.T / np.outer(d, d)
    roots, (i, j) = np.sqrt(np.abs(c)), np.indices(A.shape)

    def share(terms, weights):
        whole = weights.sum(axis=1)
        return ((terms * weights).sum(axis=1) / np.where(whole > 0, whole, 1)).mean()

    expected = {
        "off_diagonal": np.log(np.clip(sizes.sum(axis=1) / np.abs(d), 0.1, 100)).mean(),
        "row_sum": np.log(np.clip(np.abs(A.sum(axis=1)) / np.abs(A).sum(axis=1), 1e-4, 1)).mean(),
        "dominant": (roots.sum(axis=1) < 0.8).mean(),
        "skew": share(c < 0, roots),
        "asymmetry": share(
            abs(sizes - sizes.T) / (sizes + sizes.T + ~stored), (sizes + sizes.T) * stored
        ),
        "mirrored": share(stored.T, stored),
        "contrast": share(np.minimum(np.abs(np.log(np.abs(d[i] / d[j]))), 5), stored),
        "one_sided": abs(share(np.sign(j - i), sizes)),
        "irregularity": np.log(stored.sum(axis=1)).std(),
    }
    assert facts.statistics._asdict() == pytest.approx(expected)
    shares = off / d[:, None]
    assert facts.signs == (pytest.approx(shares[shares > 0].sum() / np.abs(shares).sum()), True)


@pytest.mark.parametrize("A", [s.poisson(70), s.shuffled(s.cube(20)), s.convection(60, 1.0)])
def test_a_neighbourhood_grows_as_the_distances_in_the_graph_say(A):
    A, seed = sp.csr_matrix(A), 1234
    mat = s.to_mat(A)
    first, end = mat.getOwnershipRange()
    with Facts(mat).unknowns.rows() as (rows, halo):
        sizes = Neighbourhood(rows, halo, seed - first if first <= seed < end else -1, None)._sizes
    distances = shortest_path(A != 0, unweighted=True, indices=seed)
    assert len(sizes) > 6
    assert sizes == [np.count_nonzero(distances <= radius) for radius in range(len(sizes))]
