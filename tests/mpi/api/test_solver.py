"""`Solver`, and blocks of right-hand sides."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve
from systems import WORLD, convection, norm, random

from fastgmres_mpi import InputError, Solver, solve
from fastgmres_mpi.precond.multilevel.multigrid import Multigrid

A, B = convection(14), random((196, 3))


def assert_near(x, M, b):
    assert norm(x - spsolve(sp.csc_matrix(M), b)) <= 1e-4 * norm(x)


@pytest.mark.parametrize("pc", ["auto", "none", "ilu", "multilevel", "direct", "jacobi"])
def test_it_solves_both_ways_and_follows_new_values_and_patterns(pc):
    with Solver(A, pc=pc, rtol=1e-8, comm=WORLD) as solver:
        for M in (A, A + sp.identity(196), A + sp.eye(196, k=30) / 5, 1.001 * A, A.toarray()):
            if M is not A:
                solver.update(M)
            for transpose in (False, True, False):
                result = solver.solve(B[:, 0], transpose=transpose)
                assert result.converged and result.relative_residual <= 1e-8
                assert_near(result.x, M.T if transpose else M, B[:, 0])


def test_the_set_up_is_kept(monkeypatch):
    calls = []

    def counted(method):
        return lambda self, P: (calls.append(method.__name__), method(self, P))

    for method in (Multigrid.set_up, Multigrid.refresh):
        monkeypatch.setattr(Multigrid, method.__name__, counted(method))
    with Solver(A, pc="multilevel", comm=WORLD) as solver:
        assert solver.solve(B).converged and solver.solve(B[:, 0]).converged
        solver.update(2 * A)
        assert solver.solve(B).converged
    assert calls == ["set_up", "refresh"]


def test_it_keeps_its_own_copy_of_a_scipy_matrix():
    with Solver(M := A.copy(), comm=WORLD) as solver:
        M.data[:] = 0
        assert_near(solver.solve(B).x, A, B)


def test_it_follows_a_mat_and_leaves_it_to_its_owner():
    b = s.to_vec(B[:, 0], mat := s.to_mat(A))
    with Solver(mat) as solver:
        assert_near(s.whole(solver.solve(b).x), A, B[:, 0])
        mat.shift(1)
        assert_near(s.whole(solver.solve(b).x), A + sp.identity(196), B[:, 0])
        solver.update(other := s.to_mat(3 * A))
        assert_near(s.whole(solver.solve(b).x), 3 * A, B[:, 0])
    assert mat.norm() > 0 and other.norm() > 0


def test_a_refusal_leaves_it_usable_until_it_is_closed():
    solver = Solver(A, comm=WORLD)
    with pytest.raises(InputError, match="A must be square"):
        solver.update(convection(5)[1:])
    with pytest.raises(InputError, match="x0 has 2 columns, but b has 3"):
        solver.solve(B, B[:, :2])
    with pytest.raises(InputError, match="b has no columns"):
        solver.solve(B[:, :0])
    assert_near(solver.solve(B).x, A, B)
    solver.close()
    solver.close()
    with pytest.raises(InputError, match="closed"):
        solver.solve(B)


def test_a_transposed_solve_of_an_operator_needs_its_adjoint():
    with Solver(aslinearoperator(A), rtol=1e-8) as solver:
        assert_near(solver.solve(B[:, 0], transpose=True).x, A.T, B[:, 0])
    one_way = LinearOperator(A.shape, A.dot, dtype=A.dtype)
    with Solver(one_way) as solver, pytest.raises(InputError, match="rmatvec"):
        solver.solve(B[:, 0], transpose=True)


@pytest.mark.parametrize("form", [np.array, np.asfortranarray, sp.csc_matrix, np.ndarray.tolist])
def test_a_block_is_solved_column_by_column(form):
    result = solve(A, form(B), pc="ilu", rtol=1e-8, comm=WORLD)
    assert_near(result.x, A, B)
    assert len(result.solves) == 3 and result.matvecs == sum(r.matvecs for r in result.solves)
    assert result.relative_residual == max(r.relative_residual for r in result.solves)


def test_a_dense_mat_comes_back_as_one():
    first, end = (mat := s.to_mat(A)).getOwnershipRange()
    block = PETSc.Mat().createDense(((end - first, 196), (None, 3)), comm=WORLD)
    block.setUp()
    block.getDenseArray()[:] = B[first:end]
    block.assemble()
    X = solve(mat, block, rtol=1e-8).x
    assert_near(np.concatenate(WORLD.allgather(X.getDenseArray())), A, B)


def test_a_block_has_guesses_and_converges_only_if_each_column_does():
    X = spsolve(A.tocsc(), B)
    assert solve(A, B, X, comm=WORLD).outer_iterations == 0
    spoilt = B.copy()
    spoilt[7, 1] = np.nan
    result = solve(A, spoilt, comm=WORLD)
    assert not result.converged and [r.converged for r in result.solves] == [True, False, True]
    assert_near(result.x[:, ::2], A, B[:, ::2])
