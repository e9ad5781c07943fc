"""A rank's own numbers for global indices, against NumPy."""

import numpy as np
import pytest

from fastgmres_mpi.sparse.numbering import Numbering


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("owned", [0, 40])
def test_owned_indices_come_first_and_each_batch_of_others_is_sorted(seed, owned):
    rng, numbering = np.random.default_rng(seed), Numbering(3 * 2**32, owned)
    for count in (0, 300, 700):
        indices = rng.integers(-1, 6, count) * 2**32 + rng.integers(0, 90, count)
        before = numbering.indices()
        numbering, numbers = numbering.extended(indices)
        new = np.setdiff1d(indices[indices >= 0], before)
        assert np.array_equal(numbering.indices(), np.append(before, new))
        assert np.array_equal(np.append(numbering.indices(), -1)[numbers], indices.clip(-1))
