from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from fastgmres_mpi.sparse import compensated
from fastgmres_mpi.sparse.rows import CSR


def exact_sum(first, products):
    return float(Fraction(first) - sum(Fraction(a) * Fraction(x) for a, x in products))


@pytest.mark.parametrize("scale", [1, 1e-200, 1e290])
@pytest.mark.parametrize("unit", [0, 1j], ids=["real", "complex"])
def test_a_residual_of_pure_rounding_error_matches_rational_arithmetic(unit, scale, monkeypatch):
    monkeypatch.setattr(compensated, "_ROWS", 7)
    rng = np.random.default_rng(0)
    real, imaginary = (sp.random(30, 40, 0.1, random_state=seed).toarray() for seed in (0, 1))
    dense = (real + unit * imaginary) * 10 ** rng.uniform(-8, 8, (30, 1))
    x = scale * (rng.standard_normal(40) + unit * rng.standard_normal(40))
    b, sizes = dense @ x, 2 * abs(dense) @ abs(x)
    halves = [(sp.csr_matrix(dense[:, part]), x[part]) for part in (slice(25), slice(25, None))]
    parts = [(CSR(A.indptr, A.indices, A.data), entries) for A, entries in halves]
    found = compensated.residual(b, parts, sizes)
    expected = [
        exact_sum(
            first.real, [*zip(row.real, x.real, strict=True), *zip(row.imag, -x.imag, strict=True)]
        )
        + 1j
        * exact_sum(
            first.imag, [*zip(row.real, x.imag, strict=True), *zip(row.imag, x.real, strict=True)]
        )
        for first, row in zip(b, dense, strict=True)
    ]
    assert np.any(expected) and (abs(found - expected) <= 1e-29 * sizes).all()
