"""`linalg` beside SciPy's own functions. Each rank solves alone."""

import doctest
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as scipys
import systems
from numpy.linalg import LinAlgError
from systems import convection, norm, poisson

from fastgmres_mpi import InputError, linalg

RNG = np.random.default_rng(0)
A = sp.csc_matrix(convection(12).real)
Z = sp.csc_matrix(A + 0.4j * A.T)
B = RNG.standard_normal((144, 3))


def backward_error(matrix, b, x):
    return (abs(b - matrix @ x) / (abs(matrix) @ abs(x) + abs(b))).max()


MATRICES = {
    "csc": A,
    "csr array": sp.csr_array(A),
    "coo": A.tocoo(),
    "single": A.astype(np.float32),
    "integer": (10 * A).astype(np.int64),
    "complex": Z,
    "single complex": Z.astype(np.complex64),
}
SIDES = {
    "vector": B[:, 0],
    "column": B[:, :1],
    "columns": B,
    "complex": B[:, 0] + 1j * B[:, 1],
    "complex columns": B * (1 - 2j),
    "complex in type": B[:, 0] + 0j,
    "single": B[:, 0].astype(np.float32),
    "integer": np.arange(144),
    "zero": np.zeros((144, 2)),
    "sparse column": sp.csc_matrix(B[:, :1] * (B[:, :1] > 1)),
    "sparse columns": sp.csc_matrix(B * (B > 1)),
}


@pytest.mark.parametrize("matrix", MATRICES.values(), ids=MATRICES)
def test_spsolve_returns_what_scipys_does(matrix):
    for name, b in SIDES.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = scipys.spsolve(matrix, b)
        ours = linalg.spsolve(matrix, b)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        assert getattr(ours, "format", None) == getattr(theirs, "format", None), name
        eps = max(np.finfo(ours.dtype).eps, 1e-15)
        assert abs(ours - theirs).max() <= 100 * eps * abs(theirs).max(), name


@pytest.mark.parametrize("method", ["ilu", "jacobi", "multilevel", "direct"])
@pytest.mark.parametrize("kind", ["plain", "units", "point source"])
def test_any_method_reaches_the_level_of_rounding(method, kind):
    matrix, b = sp.csr_matrix(convection(60).real), RNG.standard_normal(3600)
    if kind == "units":
        rows = 10.0 ** RNG.uniform(-4, 4, 3600)
        matrix, b = sp.diags(rows) @ matrix, rows * b
    if kind == "point source":
        matrix, b = matrix + sp.identity(3600) / 100, np.eye(1, 3600, 1830)[0]
    others = {"ilu", "jacobi", "multilevel", "direct", "none", "schur", "block_ilu", "cpr"}
    with systems.options({"pc_fastgmres_exclude": ",".join(others - {method})}):
        x = linalg.spsolve(matrix, b)
    exact = scipys.spsolve(matrix.tocsc(), b)
    assert norm(x - exact) <= 1e-10 * norm(exact)
    assert kind == "point source" or backward_error(matrix, b, x) < 2e-15


def test_an_ill_conditioned_system_is_solved_as_scipy_solves_it():
    T = systems.laplacian(3000)
    matrix, b = sp.csc_matrix(T @ T), np.ones(3000)
    assert backward_error(matrix, b, linalg.spsolve(matrix, b)) < 1e-15


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (systems.grid_laplacian(12), "singular"),
        (sp.diags(1.0 * (np.arange(144) != 7)) @ A, "row 7"),
        (sp.vstack([A[:-1], A[0] + A[1]]), "singular"),
        (A + sp.diags(np.where(np.arange(144) == 3, np.nan, 0)), "NaN|finite"),
    ],
    ids=["Neumann", "empty row", "dependent row", "NaN"],
)
def test_a_failure_is_raised_with_its_diagnosis(matrix, cause):
    with pytest.raises(LinAlgError, match=cause):
        linalg.spsolve(matrix, 1 + abs(B[:, 0]))


@pytest.mark.parametrize(
    "arguments", [(A[:5], B[:5]), (A, B[:5]), (scipys.aslinearoperator(A), B), (A, "b")]
)
def test_what_cannot_be_solved_is_a_value_error(arguments):
    with pytest.raises(InputError):
        linalg.spsolve(*arguments)


@pytest.mark.parametrize("matrix", [A, Z], ids=["real", "complex"])
def test_factorized_and_inverse_keep_their_own_matrix(matrix):
    given, dense = matrix.copy(), np.linalg.inv(matrix.toarray())
    solve, inverse = linalg.factorized(given), linalg.inverse(given)
    given.data[:] = 0
    assert inverse.dtype == matrix.dtype
    for b in (B[:, 0], B[:, :1], B, B * (2 + 1j), B[:, 1] * 1j):
        for ours, theirs in (
            (solve(b), dense),
            (inverse @ b, dense),
            (inverse.H @ b, dense.conj().T),
        ):
            assert ours.shape == b.shape and ours.dtype == (theirs @ b).dtype
            assert abs(ours - theirs @ b).max() < 1e-12


SYMMETRIC = {
    "diffusion": poisson(150),
    "small": poisson(20),
    "indefinite": poisson(40) - 0.3 * sp.identity(1600),
    "negative": -poisson(40),
    "Hermitian": poisson(100) + sp.diags([0.01j, 0.1, -0.01j], [-1, 0, 1], (10000, 10000)),
}


@pytest.mark.parametrize("matrix", SYMMETRIC.values(), ids=SYMMETRIC)
def test_a_symmetric_preconditioner_is_positive_definite(matrix):
    M = linalg.preconditioner(matrix, symmetric=True)
    u, v = RNG.standard_normal((2, matrix.shape[0]))
    energies = np.vdot(u, M @ u).real, np.vdot(v, M @ v).real
    assert min(energies) > 0
    assert abs(np.vdot(u, M @ v) - np.vdot(M @ u, v)) < 1e-6 * np.sqrt(np.prod(energies))


@pytest.mark.parametrize("shift", [0, 0.05j])
def test_a_preconditioner_is_linear_and_serves_gmres(shift):
    matrix = convection(150, 0.02).real + shift * sp.identity(22500)
    M, (u, v) = linalg.preconditioner(matrix), RNG.standard_normal((2, 22500))
    assert norm(M @ (u + 3j * v) - M @ u - 3j * (M @ v)) < 1e-10 * norm(M @ u)
    assert np.isclose(np.vdot(u, M @ v), np.vdot(M.H @ u, v), rtol=1e-4)
    x, info = scipys.gmres(matrix, u, M=M, atol=0, restart=60, maxiter=120)
    assert info == 0 and norm(u - matrix @ x) < 1e-3 * norm(u)


def test_the_example_in_the_docstring():
    failed, tried = doctest.testmod(linalg)
    assert tried and not failed
