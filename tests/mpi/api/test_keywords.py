"""The time limit, the callback, a user's preconditioner, and a tolerance for one call."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from scipy.sparse.linalg import LinearOperator, spilu
from systems import convection, norm, random

from fastgmres_mpi import InputError, Solver, solve

A, b = sp.csc_matrix(convection(40, 0.05)), random(1600)
ILU = spilu(A)


def residual(x, matrix=A):
    return norm(b - matrix @ x) / norm(b)


def test_a_solve_without_time_returns_its_guess(comm):
    result = solve(A, np.column_stack([b, b]), b, time_limit=0, pc="none", comm=comm)
    assert result.reason == "STOPPED" and not result.converged and "time_limit" in result.diagnosis
    assert all(residual(x) <= residual(b) * (1 + 1e-12) for x in result.x.T)
    assert solve(A, b, time_limit=600, comm=comm).converged


def test_the_callback_sees_each_step_of_each_column(comm):
    seen = []
    result = solve(
        A, random((1600, 6)), pc="multilevel", rtol=1e-8, callback=seen.append, comm=comm
    )
    assert len(seen) == result.outer_iterations > 6
    assert np.isclose(seen[-1], result.solves[-1].relative_residual, rtol=1e-3)


def test_an_error_in_one_ranks_callback_ends_the_solve_on_all(comm):
    failures = [ZeroDivisionError("mine")]

    def fail_once(_):
        if failures:
            raise failures.pop()

    with Solver(A, pc="multilevel", callback=None if comm.rank else fail_once, comm=comm) as solver:
        with pytest.raises(InputError if comm.size > 1 else ZeroDivisionError, match="mine"):
            solver.solve(b)
        assert residual(solver.solve(b).x) <= 1e-6


@pytest.mark.parametrize("pc", [ILU.solve, LinearOperator(A.shape, ILU.solve)], ids=["f", "op"])
def test_a_users_preconditioner(comm, pc):
    result = solve(A, b, pc=pc, rtol=1e-9, comm=comm)
    assert residual(result.x) <= 1e-9 and result.matvecs < 15
    assert (result.pc, result.recipe) == ("user", None)
    with Solver(A, pc=pc, comm=comm) as solver, pytest.raises(InputError, match="no transpose"):
        solver.solve(b, transpose=True)


@pytest.mark.parametrize("matrix", [A, sp.csc_matrix(A + 0.5j * A.T)], ids=["real", "complex"])
def test_its_adjoint_serves_a_transposed_solve(comm, matrix):
    factors = spilu(matrix)
    M = LinearOperator(A.shape, factors.solve, lambda v: factors.solve(v, "H"), dtype=matrix.dtype)
    with Solver(matrix, pc=M, rtol=1e-9, comm=comm) as solver:
        for transpose in (False, True):
            result = solver.solve(b, transpose=transpose)
            assert residual(result.x, matrix.T if transpose else matrix) <= 1e-9
            assert result.matvecs < 15


def test_an_error_in_a_users_preconditioner_comes_out_as_it_is(comm):
    with pytest.raises(ZeroDivisionError):
        solve(A, b, pc=lambda v: 1 // 0, comm=comm)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"tol": 1e-3}, "called rtol"),
        ({"maxiter": 3}, "called max_it"),
        ({"M": sp.identity(1600)}, "called pc"),
        ({"pc": sp.identity(1600)}, "pc must be a name"),
        ({"pc": lambda v: v[:5]}, "must return 1600 numbers"),
        ({"pc": lambda v: None}, "must return 1600 numbers"),
        ({"pc": LinearOperator((5, 5), np.copy, dtype=float)}, "must be 1600 x 1600"),
        ({"time_limit": -1}, "time_limit"),
        ({"time_limit": "1h"}, "time_limit"),
        ({"callback": 3}, "callback"),
    ],
)
def test_a_bad_keyword_is_named(comm, keywords, cause):
    with pytest.raises(InputError, match=cause):
        solve(A, b, comm=comm, **keywords)


@pytest.mark.parametrize("pc", ["multilevel", "direct"])
def test_a_tolerance_holds_for_its_call_alone(comm, pc):
    with Solver(A, pc=pc, comm=comm) as solver:
        for rtol in (1e-2, 1e-11, None, 1e-11):
            result = solver.solve(np.column_stack([b] * 6), rtol=rtol)
            assert max(map(residual, result.x.T)) <= result.settings["rtol"] == (rtol or 1e-6)
            assert (result.error_estimate is None) == bool(rtol)
            assert rtol != 1e-2 or pc == "direct" or result.relative_residual > 1e-5
        with pytest.raises(InputError, match="rtol"):
            solver.solve(b, rtol=2)
    with systems.options({"ksp_rtol": 1e-9}), Solver(A, pc=pc, comm=comm) as solver:
        assert residual(solver.solve(b, rtol=0.1).x) <= 1e-9
