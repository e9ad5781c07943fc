"""Poorly numbered systems: when they are reordered, and that the user sees only their own order."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from systems import WORLD, convection, cube, elasticity, norm, random, shuffled

import fastgmres_mpi
from fastgmres_mpi.driver.hooks import Hooks
from fastgmres_mpi.driver.solve import Driver
from fastgmres_mpi.partition import policy

pytestmark = pytest.mark.skipif(WORLD.size == 1, reason="one rank has no partition")
PLANE = shuffled(convection(90))
N = PLANE.shape[0]


@pytest.fixture(autouse=True)
def small_systems_too(monkeypatch):
    monkeypatch.setattr(policy, "_LEAST_ROWS", (0, 1000))


def was_reordered(result):
    return any("reordered" in note for note in result.pc_notes)


def cut(mat):
    _, columns, _ = mat.getValuesCSR()
    first, end = mat.getOwnershipRange()
    outside = np.count_nonzero((columns < first) | (columns >= end))
    return WORLD.allreduce(outside) / WORLD.allreduce(len(columns))


def by_node(count, block):
    nodes = np.random.default_rng(0).permutation(count // block)
    return (block * nodes[:, None] + np.arange(block)).reshape(-1)


@pytest.mark.parametrize(
    "A",
    [
        PLANE,
        shuffled(cube(22)),
        shuffled(sp.block_diag([convection(60), convection(45), convection(20)], "csr")),
        shuffled(sp.block_diag([convection(80), sp.identity(500)], "csr")),
        shuffled(sp.csr_matrix(sp.tril(convection(80), 1))),
    ],
    ids=["plane", "solid", "three pieces", "rows of the identity", "unsymmetric pattern"],
)
@pytest.mark.parametrize("idle_rank", [False, True])
def test_the_copy_is_a_permutation_with_a_small_cut(A, idle_rank):
    n, counts = A.shape[0], None
    if idle_rank and WORLD.size == 3:
        counts = [n // 2, 0, n - n // 2]
    mat = s.to_mat(A, counts=counts)
    order, _ = policy.reordered(mat)
    own, v = slice(*mat.getOwnershipRange()), random(n)
    old = np.concatenate(WORLD.allgather(order.forward(np.arange(n)[own])))
    assert sorted(old) == list(range(n))
    assert np.allclose(s.whole(order.A * s.to_vec(v[old], order.A)), (A @ v)[old])
    assert np.array_equal(order.back(order.forward(v[own])), v[own])
    assert cut(order.A) < 0.3 * cut(mat)
    assert order.A.getLocalSize()[0] < 1.25 * n / WORLD.size


def test_x_and_the_guess_are_in_the_users_order():
    exact = spsolve(sp.csc_matrix(PLANE), b := random(N))
    result = fastgmres_mpi.solve(PLANE, b, comm=WORLD, rtol=1e-10, pc="multilevel")
    assert result.converged and was_reordered(result)
    assert norm(result.x - exact) <= 1e-7 * norm(exact)
    again = fastgmres_mpi.solve(PLANE, b, exact, comm=WORLD)
    assert was_reordered(again) and again.outer_iterations == 0


def test_snapshots_are_in_the_users_order():
    class Saver(Hooks):
        saves = True

        def save(self, snapshot):
            self.last = snapshot.mapped(np.copy)
            self.directions = list(self.last.deflation)

    mat, saver = s.to_mat(PLANE), Saver()
    b, x = s.to_vec(random(N), mat), mat.createVecRight()
    driver = Driver(mat, pc="multilevel", max_it=4)
    stopped = driver.solve(b, x, hooks=saver)
    driver.destroy()
    assert was_reordered(stopped) and not stopped.converged
    assert np.array_equal(saver.last.x, x.array)
    assert len(saver.directions) == saver.last.deflation_count
    driver = Driver(mat, pc="multilevel")
    x.set(0)
    resumed = driver.solve(b, x, resume=saver.last)
    driver.destroy()
    assert resumed.history[0] == pytest.approx(stopped.relative_residual)
    assert norm(s.whole(b) - PLANE @ s.whole(x)) <= 1e-6 * b.norm()


@pytest.mark.parametrize("stated", [False, True])
def test_nodes_and_modes_move_with_their_rows(stated):
    A, modes = elasticity(162 if stated else 161, 21)
    cycles = []
    for p in (np.arange(A.shape[0]), by_node(A.shape[0], 2)):
        mat = s.to_mat(A[p][:, p])
        if stated:  # or else it is found, and a node lies on two ranks
            mat.setBlockSize(2)
        basis = [s.to_vec(column, mat) for column in np.linalg.qr(modes[p])[0].T]
        mat.setNearNullSpace(PETSc.NullSpace().create(vectors=basis, comm=WORLD))
        result = fastgmres_mpi.solve(mat, b := random(len(p)), pc="multilevel")
        assert norm(b - A[p][:, p] @ result.x) <= 1e-6 * norm(b)
        cycles.append(result.outer_iterations)
    assert was_reordered(result)
    assert cycles[1] <= 1.5 * cycles[0]


def test_a_null_space_moves_too():
    A = shuffled(s.grid_laplacian(80))
    mat, b = s.to_mat(A), A @ random(A.shape[0])
    constant = PETSc.NullSpace().create(constant=True, comm=WORLD)
    mat.setNullSpace(constant)
    mat.setTransposeNullSpace(constant)
    result = fastgmres_mpi.solve(mat, b + 1, pc="multilevel")
    assert was_reordered(result) and any("projected" in note for note in result.pc_notes)
    assert norm(b - A @ result.x) <= 2e-6 * norm(b + 1)


def expander():
    i, j = np.random.default_rng(0).integers(N, size=(2, 6 * N))
    W = sp.csr_matrix((np.ones(len(i)), (i, j)), (N, N))
    return sp.csr_matrix(40 * sp.identity(N) - W - W.T)


@pytest.mark.parametrize(
    "A, pc",
    [
        (convection(90), "auto"),
        (expander(), "auto"),
        (PLANE, "ilu"),
        (sp.csr_matrix(PLANE - sp.diags(PLANE.diagonal() * (np.arange(N) == 7))), "auto"),
    ],
    ids=["well numbered", "no mesh", "the user's choice", "a zero on the diagonal"],
)
def test_other_systems_are_left_alone(A, pc):
    assert not was_reordered(fastgmres_mpi.solve(A, random(N), comm=WORLD, pc=pc, max_it=2))


def test_a_diagnosis_names_the_users_row():
    b = np.where(np.arange(N) == 812, np.nan, 1.0)
    result = fastgmres_mpi.solve(PLANE, b, comm=WORLD)
    assert was_reordered(result) and "b has a NaN" in result.diagnosis
    assert "row 812 " in result.diagnosis
