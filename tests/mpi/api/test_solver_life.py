"""A `Solver` in ordinary use: changes in place, other matrices, and ranks that disagree."""

import gc
import os

import coupled_systems as c
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator
from systems import WORLD, convection, norm, random, shuffled

from fastgmres_mpi import InputError, Solver, solve
from fastgmres_mpi.partition import policy

SEQUENCES = int(os.environ.get("FASTGMRES_RANDOM_CASES", 80)) // 8
SAME = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
IS_LAST = WORLD.rank == WORLD.size - 1
several_ranks = pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")


@pytest.fixture(autouse=True)
def small_systems_are_reordered_too(monkeypatch):
    monkeypatch.setattr(policy, "_LEAST_ROWS", (0, 1000))


def assert_solves(solver, A, seed=0, transpose=False, x0=None):
    result = solver.solve(b := random(A.shape[0], seed), x0, transpose)
    true = norm(b - (A.T if transpose else A) @ result.x) / norm(b)
    assert result.converged and true <= 1.001e-6
    assert result.relative_residual == pytest.approx(true, rel=1e-3, abs=1e-13)
    return result


def add_in_place(mat, A, factor):
    """PETSc 3.18 leaves the state of a parallel Mat as it is."""
    change = sp.diags(factor * A.diagonal() * np.linspace(0, 1, A.shape[0]))
    ones = sp.csr_matrix((np.zeros(A.nnz), A.indices, A.indptr), A.shape).tocoo()
    where = np.append(ones.row, np.arange(A.shape[0])), np.append(ones.col, np.arange(A.shape[0]))
    other = s.to_mat(sp.coo_matrix((np.append(ones.data, change.diagonal()), where), A.shape))
    mat.axpy(1, other, SAME)
    other.destroy()
    return sp.csr_matrix(A + change)


def shift_the_diagonal_block(mat, A, factor):
    mat.getDiagonalBlock().shift(factor)
    return sp.csr_matrix(A + factor * sp.identity(A.shape[0]))


def scale_in_place(mat, A, factor):
    mat.scale(1 + factor)
    return (1 + factor) * A


def with_dirichlet_rows(A, rows):
    free = sp.diags(1.0 * ~np.isin(np.arange(A.shape[0]), rows))
    return sp.csr_matrix(free @ A + sp.identity(A.shape[0]) - free)


CHANGES = add_in_place, shift_the_diagonal_block, scale_in_place


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("pc", ["auto", "multilevel", "direct", "ilu"])
def test_a_change_in_place_is_followed(change, pc):
    mat = s.to_mat(A := shuffled(s.poisson(70)))
    with Solver(mat, pc=pc) as solver:
        first = assert_solves(solver, A)
        assert pc != "multilevel" or WORLD.size == 1 or "reordered" in first.pc_notes[-1]
        second = assert_solves(solver, change(mat, A, 0.5))
    assert pc != "direct" or second.outer_iterations == 1


@pytest.mark.parametrize("seed", range(SEQUENCES))
def test_any_sequence_of_solves_changes_and_updates(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def new_matrix():
        A = pick(s.poisson, convection)(pick(12, 64, 64, 70))
        A = with_dirichlet_rows(A, rng.integers(A.shape[0], size=pick(0, 2)))
        return pick(shuffled, sp.csr_matrix)(A)

    mat, x = s.to_mat(A := new_matrix()), None
    pc = ("auto", "multilevel", "auto", "ilu", "direct")[seed % 5]
    with Solver(mat, pc=pc, rtol=pick(None, 1e-6)) as solver:
        for step in range(10):
            action = pick("solve", "change", "change", "values", "matrix")
            if action == "change" and mat:
                A = pick(*CHANGES)(mat, A, pick(1e-4, 0.05, 0.5))
            elif action != "solve":
                A = new_matrix() if action == "matrix" else A * rng.uniform(0.9, 1.1)
                mat.destroy()
                solver.update(mat := s.to_mat(A)) if pick(True, False) else solver.update(A)
            x0 = pick(None, x) if x is not None and len(x) == A.shape[0] else None
            x = assert_solves(solver, A, step, pick(False, False, True), x0).x
    mat.destroy()


@pytest.mark.parametrize("pc", ["auto", "multilevel", "ilu"])
def test_an_update_may_change_the_numbering_the_pattern_and_the_size(pc):
    good = s.poisson(70)
    poor = shuffled(good)
    with Solver(poor, pc=pc, comm=WORLD) as solver:
        for A in (poor, with_dirichlet_rows(poor, [5, 4000]), good, poor, convection(9), poor):
            solver.update(A)
            assert_solves(solver, A)


def test_an_update_that_the_hints_do_not_fit_is_refused_and_changes_nothing():
    beam = c.beam(3, 4)
    with Solver(beam.A, coordinates=beam.coordinates, comm=WORLD) as solver:
        with pytest.raises(InputError, match="coordinates must have a row for each node"):
            solver.update(c.beam(3, 5).A)
        assert_solves(solver, beam.A)


def test_operands_may_be_destroyed():
    mat = s.to_mat(A := convection(14))
    with Solver(mat) as solver:
        assert_solves(solver, A)
        b = s.to_vec(random(196), mat)
        mat.destroy()
        assert_solves(solver, A)
        with pytest.raises(InputError, match="destroyed"):
            solver.update(mat)
        solver.update(other := s.to_mat(2 * A))
        other.destroy()
        b.destroy()
        for arguments in ((b,), (random(196), b)):
            with pytest.raises(InputError, match="has been destroyed"):
                solver.solve(*arguments)
        assert_solves(solver, 2 * A)


def test_values_that_were_set_but_not_assembled_are_refused():
    mat = s.to_mat(A := convection(14))
    with Solver(mat) as solver:
        if IS_LAST:
            mat[195, 195] = A[195, 195]
        with pytest.raises(InputError, match="assembled"):
            solver.solve(random(196))
        mat.assemble()
        assert_solves(solver, A)


A14, B14 = convection(14), random(196)
DISAGREEMENTS = {
    "same whole b": {"b": random(196, 1)},
    "same whole x0": {"x0": 2 * B14},
    "same whole A": {"A": A14 + sp.diags(1e-3 * (np.arange(196) == 3))},
    "the size of A": {"A": convection(15), "b": random(225)},
    "A must be square": {"A": np.ones((2, 3))},
    "b must have 196": {"b": B14[1:]},
    "number of columns of b": {"b": np.c_[B14, B14]},
    "the type of x0": {"x0": None},
    "rtol must be the same": {"rtol": 1e-3},
    "pc must be the same": {"pc": "jacobi"},
    "other keywords": {"kmax": 7},
    "estimate_error": {"estimate_error": True},
    "coordinates must be given on all": {"coordinates": np.ones((98, 2))},
    "fields must hold finite": {"fields": np.full(196, np.nan)},
}


@several_ranks
@pytest.mark.parametrize("cause", DISAGREEMENTS)
def test_ranks_that_disagree_all_get_one_error(cause):
    arguments = {"A": A14, "b": B14, "x0": B14, "pc": "ilu", "fields": np.zeros(196)}
    with pytest.raises(InputError, match=cause) as caught:
        solve(**arguments | (DISAGREEMENTS[cause] if IS_LAST else {}), comm=WORLD)
    assert len(set(WORLD.allgather(str(caught.value)))) == 1


def test_ranks_may_differ_in_format_and_in_rounding():
    A, b = (sp.csc_matrix(A14 * (1 + 1e-15)), B14 * (1 - 1e-15)) if IS_LAST else (A14, B14)
    assert norm(b - A @ solve(A, b, comm=WORLD).x) <= 1e-6 * norm(b)


@pytest.mark.parametrize("pc", ["auto", "none"])
def test_an_interrupt_in_the_users_code_comes_out_as_one(pc):
    calls = []

    def interrupted_once(x):
        calls.append(1)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return A14 @ x

    with Solver(LinearOperator(A14.shape, interrupted_once, dtype=A14.dtype), pc=pc) as solver:
        with pytest.raises(KeyboardInterrupt):
            solver.solve(B14)
        assert_solves(solver, A14)


def test_dropped_solvers_let_go_of_their_matrix():
    mat = s.to_mat(A14)
    for k in range(6):
        solver = Solver(mat)
        assert_solves(solver, A14)
        kept = solver if k == 2 and IS_LAST else None  # ranks drop it at different times
        del solver
        gc.collect()
    assert kept is None
    Solver(mat).close()
    assert mat.getRefCount() == 1


def test_a_nan_in_a_curl_curl_matrix_is_named():
    system, G, vertices = c.eddy(4)
    A = system.A.tolil()
    A[200, 200] = np.nan
    result = solve(A, system.load(), pc="multilevel", gradient=G, coordinates=vertices, comm=WORLD)
    assert result.diagnosis.startswith("A has a NaN or an infinite entry in row 200 ")


@pytest.mark.parametrize("pc", ["auto", "none"])
def test_a_matrix_without_rows_has_a_result(pc):
    mat = s.to_mat(sp.csr_matrix((0, 0)))
    result = solve(mat, mat.createVecLeft(), pc=pc, estimate_error=True)
    assert result.converged and result.error_estimate == 0
