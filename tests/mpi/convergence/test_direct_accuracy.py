"""A direct solve is as accurate as SciPy's, and calls only a singular matrix singular."""

import hard_systems as h
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from scipy.sparse.linalg import spsolve
from systems import WORLD

from fastgmres_mpi import solve
from fastgmres_mpi.precond.direct import libraries


@pytest.fixture(params=["SuperLU", "MUMPS"], autouse=True)
def library(request, monkeypatch):
    if request.param == "MUMPS" and not libraries.has("mumps"):
        pytest.skip("this PETSc has no MUMPS")
    s.without_methods(monkeypatch, "mumps" if request.param == "SuperLU" else "superlu")


@pytest.mark.parametrize("rtol", [None, 1e-6])
@pytest.mark.parametrize(
    "m, mu, seed, share", [(40, 1e-12, 1, 0.58), (45, 1e-10, 0, 0.58), (30, 1e-8, 2, 0.3)]
)
def test_a_badly_scaled_kkt_system(m, mu, seed, share, rtol):
    A, x, primal = h.interior_point(m, mu, seed, share)
    result = solve(A, b := A @ x, pc="direct", rtol=rtol, comm=WORLD)
    theirs = spsolve(sp.csc_matrix(A), b)
    assert result.converged and not any("singular" in note for note in result.pc_notes)
    for rows in (primal, slice(primal.stop, None)):
        assert h.error(result.x[rows], x[rows]) < 100 * h.error(theirs[rows], x[rows])


@pytest.mark.parametrize("pc", ["auto", "direct"])
@pytest.mark.parametrize("n, units", [(20000, 1), (12000, 1e-9), (16000, 1e12)])
def test_a_long_beam_is_ill_conditioned_and_not_singular(n, units, pc):
    """Under an even load, its moments and its deflection are polynomials."""
    A, t = units * s.laplacian(n) @ s.laplacian(n), np.arange(1.0, n + 1)
    moment = t * (n + 1 - t) / 2
    x = moment * ((n + 1) ** 2 + 1 + 2 * moment) / 12 / units
    result = solve(A, b := np.ones(n), pc=pc, comm=WORLD)
    assert h.error(result.x, x) <= max(h.error(spsolve(sp.csc_matrix(A), b), x), 1e-8)
    assert not result.converged and "ill-conditioned" in result.diagnosis
    assert "singular" not in " ".join([*result.pc_notes, result.diagnosis])


@pytest.mark.parametrize("spread", [1, 1e10])
def test_a_singular_matrix_is_named_in_any_units(spread):
    A = s.convection(20).tolil()
    A[77] = 2 * A[78] - A[200]
    columns = sp.diags(spread ** np.random.default_rng(0).random(400))
    result = solve(A @ columns, s.random(400), pc="direct", comm=WORLD)
    assert not result.converged and result.diagnosis.startswith("A is singular, and b is not in")
