"""`fastgmres_mpi.solve`, and the examples in the manual."""

import doctest

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from manual import examples
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from systems import norm

from fastgmres_mpi import FastGMRES, InputError, api, solve
from fastgmres_mpi.adapters.options import OPTIONS

A, b = systems.convection(6), systems.random(36)
FORMS = sp.csr_matrix, sp.coo_array, sp.dia_matrix, aslinearoperator, sp.csr_matrix.toarray


@pytest.mark.parametrize("form", FORMS)
def test_scipy_and_numpy_operators(form):
    result = solve(form(A), b, rtol=1e-9, kmax=3)
    assert result.converged and result.reason == "CONVERGED_RTOL"
    assert result.relative_residual == pytest.approx(norm(b - A @ result.x) / norm(b), rel=1e-3)
    assert result.history[0] == 1 and result.history[-1] == result.relative_residual <= 1e-9
    assert len(result.history) - 1 == len(result.steps) == result.outer_iterations
    assert result.matvecs > result.outer_iterations and result.reductions > 0


@pytest.mark.parametrize("guess", [None, 2 * b], ids=["from zero", "from a guess"])
@pytest.mark.parametrize("rhs", [b, np.eye(36)[0]], ids=["full", "with rows to probe"])
def test_every_product_is_counted(rhs, guess):
    calls = []
    counting = LinearOperator(A.shape, lambda x: calls.append(1) or A @ x, dtype=A.dtype)
    assert solve(counting, rhs, guess, pc="none").matvecs == len(calls)


def test_petsc_objects_are_left_as_they_were():
    mat = systems.to_mat(A)
    rhs, guess = systems.to_vec(b, mat), systems.to_vec(2 * b, mat)
    result = solve(mat, rhs, guess)
    assert norm(b - A @ systems.whole(result.x)) <= 1e-6 * norm(b)
    assert result.history[0] == pytest.approx(norm(b - 2 * A @ b) / norm(b))
    assert (systems.whole(rhs) == b).all() and (systems.whole(guess) == 2 * b).all()
    assert mat.getRefCount() == rhs.getRefCount() == result.x.getRefCount() == 1


@pytest.mark.parametrize("m", [1, 6])
def test_ranks_share_a_scipy_matrix(m, comm):
    A, b = systems.convection(m), systems.random((m * m, 1))
    x = solve(A, b, comm=comm).x
    assert x.shape == b.shape and norm(b - A @ x) <= 1e-6 * norm(b)


def test_integers_and_duplicate_entries():
    twice = sp.csr_matrix(([1, 1, 3], [0, 0, 1], [0, 2, 3]))
    np.testing.assert_allclose(solve(twice, [4, 9]).x, [2, 3])
    assert twice.nnz == 3


def test_failure_is_a_result(comm):
    result = solve(np.diag([1.0, 2, 3, 0]), np.ones(4), comm=comm)
    assert not result.converged and result.reason.startswith("DIVERGED")
    assert 0.5 <= result.relative_residual <= 1 and np.isfinite(result.x).all()
    assert solve(A, b * np.nan, comm=comm).reason == "DIVERGED_NANORINF"


def test_every_option_has_a_python_spelling():
    defaults = {name: option.default for name, option in OPTIONS.items()}
    assert FastGMRES(**defaults).settings == FastGMRES().settings
    chosen = {"outer": "ffom", "truncation": 2, "kmax": np.int64(9), "cond_limit": 1e9}
    assert chosen.items() <= solve(A, b, **chosen).settings.items()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"A": "matrix.mtx"}, "A must hold numbers"),
        ({"A": PETSc.Mat()}, "A must be assembled"),
        ({"b": np.ones(5)}, "b must have 36 entries"),
        ({"x0": np.ones((6, 6))}, "x0 must have 36 entries"),
        ({"rtol": -1}, "rtol"),
        ({"max_it": 2.5}, "max_it"),
        ({"pc": "magic"}, "magic"),
        ({"kmax": 0}, "kmax"),
        ({"tolerance": 1e-3}, "no option -ksp_fastgmres_tolerance"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments_are_named(change, cause, comm):
    with pytest.raises(InputError, match=cause):
        solve(**{"A": A, "b": b, "comm": comm} | change)


def test_documented_examples():
    failed, tried = doctest.testmod(api)
    assert tried and not failed


@pytest.mark.parametrize(
    "page", ["README.md", "docs/petsc.md", "docs/python.md", "docs/scipy.md", "docs/recipes.md"]
)
def test_the_examples_of_the_manual(page):
    for example in examples(page, "python"):
        exec(example, {})
