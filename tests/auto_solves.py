"""Systems and checked solves for the tests of `auto` and `direct`."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from systems import WORLD, convection, norm, random

import fastgmres_mpi
from fastgmres_mpi.driver.solve import Driver

AUTO = {"pc_type": "python", "pc_python_type": "fastgmres_mpi.Auto"}


def saddle(m):
    """Mixed Poisson, with a zero block."""
    step = sp.diags([-1.0, 1.0], [-1, 0], (m + 1, m))
    G = sp.vstack([sp.kron(step, sp.identity(m)), sp.kron(sp.identity(m), step)])
    return sp.bmat([[sp.identity(G.shape[0]), G], [G.T, None]], "csr")


def plant(m):
    """Rows in no order and of every scale, so that the diagonal is all but empty."""
    rng = np.random.default_rng(0)
    A = sp.diags(10 ** rng.uniform(-2, 2, m * m)) @ convection(m)
    return sp.csr_matrix(A)[rng.permutation(m * m)]


def solved(A, b=None, **arguments):
    b = random(A.shape[0]) if b is None else b
    result = fastgmres_mpi.solve(A, b, comm=WORLD, **arguments)
    assert result.converged, result
    assert norm(b - A @ result.x) <= 1e-6 * norm(b)
    # The steps keep the norms as the iteration gave them. Only a true residual may show a rise.
    raw = np.array([1, *(step.residual / norm(b) for step in result.steps)])
    assert all(result.steps[k].recomputed for k in np.flatnonzero(np.diff(raw) > 1e-9))
    changed = ~np.isclose(result.history, raw, rtol=0.01, atol=0)
    assert result.history_corrected == np.flatnonzero(changed).tolist()
    checked = [step.residual / norm(b) for step in result.steps if step.recomputed]
    assert (np.diff([1, *checked]) <= 1e-9).all()
    assert checked[-1] == pytest.approx(norm(b - A @ result.x) / norm(b), rel=0.01, abs=1e-12)
    return result


def drive(A, pc="auto", **arguments):
    driver = Driver(mat := s.to_mat(A), pc=pc)
    result = driver.solve(s.to_vec(random(A.shape[0]), mat), mat.createVecRight(), **arguments)
    driver.destroy()
    return result


def make_ksp(mat, side, **petsc):
    return s.make_ksp(mat, side, **AUTO, **petsc)
