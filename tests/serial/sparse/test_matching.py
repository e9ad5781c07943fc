"""The matching that precedes SuperLU, against SciPy's dense assignment."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from fastgmres_mpi.sparse.matching import matched


@pytest.mark.parametrize("seed", range(40))
def test_the_diagonal_has_the_largest_product_and_scales_to_one(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 60))
    sizes = rng.integers(1, 3, (n, n)) if seed % 2 else 10 ** rng.uniform(-8, 8, (n, n))
    kept = rng.random((n, n)) < 4 / n
    if seed % 4:
        kept[np.arange(n), rng.permutation(n)] = True
    A = kept * sizes * rng.choice([-1.0, 1.0], (n, n))
    costs = np.where(kept, -np.log(sizes), 1e6)
    least = costs[linear_sum_assignment(costs)].sum()
    found = matched(sp.csr_matrix(A))
    assert (found is None) == (least > 1e5)
    if found:
        order, left, right = found
        assert sorted(order) == list(range(n))
        assert np.trace(costs[order]) == pytest.approx(least, abs=1e-9)
        scaled = np.abs(left[:, None] * A * right)[order]
        assert np.allclose(scaled.diagonal(), 1) and scaled.max() < 1 + 1e-9
