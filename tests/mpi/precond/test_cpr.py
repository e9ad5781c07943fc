"""Block ILU and CPR: against dense algebra and direct solves, and in counts of products."""

import json

import nodal_systems as d
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from manual import examples
from scipy.sparse.linalg import spsolve
from systems import WORLD, norm, random

from fastgmres_mpi import CPR, InputError, Solver, solve
from fastgmres_mpi.machine import memory
from fastgmres_mpi.precond.block_ilu import NodalILU

RESERVOIR = d.reservoir(12, wells=3)


def products(A, b, pc, **arguments):
    result = solve(A, b, pc=pc, rtol=1e-8, comm=WORLD, **arguments)
    assert result.converged and norm(b - A @ result.x) <= 1e-8 * norm(b)
    return result.matvecs


def assert_is_solution(system, A, b, x):
    exact = spsolve(sp.csc_matrix(A), b)
    for field in (system.is_pressure, ~system.is_pressure):
        assert norm((x - exact)[field]) < 1e-4 * norm(exact[field])


def dense_block_ilu(A, size):
    """Return L U, on the nonzero blocks of A."""
    n = len(A) // size
    F = A.reshape(n, size, n, size).swapaxes(1, 2).copy()
    pattern = F.any(axis=(2, 3))
    for i, k in np.argwhere(np.tril(pattern, -1)):
        F[i, k] = F[i, k] @ np.linalg.inv(F[k, k])
        later = pattern[i] & (np.arange(n) > k)
        F[i, later] -= F[i, k] @ F[k, later]
    F, below = F.swapaxes(1, 2).reshape(A.shape), np.kron(np.tri(n, k=-1), np.ones((size, size)))
    return (np.eye(len(A)) + F * below) @ (F * (1 - below))


def test_block_ilu_is_that_of_each_ranks_block_in_any_order_of_the_equations():
    system = d.reservoir(6)
    A = system.A[system.within_cells([2, 0, 1])] @ sp.diags(np.where(system.is_pressure, 1e6, 1))
    assert not A.diagonal().all()
    rank = np.arange(system.n) * WORLD.size // system.n
    LU, v = dense_block_ilu(A.toarray() * (rank[:, None] == rank), 3), random(system.n)
    M = NodalILU(ordering="natural")
    M.set_up(mat := s.to_mat(A))
    for transposed in (False, True):
        M.solve(s.to_vec(v, mat), y := mat.createVecRight(), transposed)
        assert np.allclose((LU.T if transposed else LU) @ s.whole(y), v)
    M.free()


def test_fill_and_overlap_save_products():
    A, b = RESERVOIR.A, RESERVOIR.load()
    plain = products(A, b, "block_ilu")
    assert products(A, b, {"type": "block_ilu", "levels": 1, "overlap": 1}) < 0.8 * plain


def test_scattered_rows_are_ordered():
    A = s.shuffled(s.convection(60))
    result = solve(A, b := random(3600), pc="block_ilu", rtol=1e-8, comm=WORLD)
    assert result.recipe["ordering"] == "rcm"
    natural = products(A, b, {"type": "block_ilu", "ordering": "natural", "overlap": 2})
    assert products(A, b, {"type": "block_ilu", "overlap": 2}) < natural


@pytest.mark.parametrize("overlap", [0, 1])
@pytest.mark.parametrize("numbering", ["by cell", "by field"])
def test_block_ilu_is_packed_faithfully_also_transposed_and_for_new_values(numbering, overlap):
    system = d.reservoir(20)
    system = system.by_field() if numbering == "by field" else system
    A = system.A @ sp.diags(np.where(system.is_pressure, 1e5, 1))
    with Solver(A, pc={"type": "block_ilu", "overlap": overlap}, rtol=1e-9, comm=WORLD) as solver:
        for M in (A, 1e-60 * sp.diags(np.linspace(1, 2, system.n)) @ A):
            solver.update(M)
            for transpose in (False, True):
                operator = M.T if transpose else M
                result = solver.solve(b := operator @ random(system.n), transpose=transpose)
                assert result.converged and norm(b - operator @ result.x) <= 1e-9 * norm(b)
                packed = [step for step in result.steps if step.packed]
                assert packed and packed[0].true_inner_residual < 2 * packed[0].inner_residual + 0.1


@pytest.mark.parametrize("pc", ["ilu", "block_ilu", {"type": "ilu", "levels": 1}, "asm"])
@pytest.mark.parametrize("unit", [2.0**-50, 2.0**-200, 2.0**100])
def test_ilu_does_not_depend_on_the_units(pc, unit):
    A, b = sp.diags([-1, 2.1, -1], [-1, 0, 1], (300, 300), format="csr"), random(300)
    assert products(unit * A, b, pc) == products(A, b, pc)


def test_a_singular_diagonal_block_is_left_to_the_fill():
    A = s.flow(12).tolil()
    A.setdiag(np.where(np.arange(432) % 30 == 17, 0, A.diagonal()))
    assert products(A.tocsr(), random(432), {"type": "block_ilu", "levels": 1}, block_size=3) < 200


@pytest.mark.parametrize("phases", [2, 3, 5])
@pytest.mark.parametrize("numbering", ["by cell", "by field"])
def test_cpr_agrees_with_a_direct_solve(phases, numbering):
    system = d.reservoir(10, phases, wells=3)
    system = system.by_field() if numbering == "by field" else system
    A = system.A * (1 + 0.5j if s.COMPLEX else 1)
    result = solve(A, b := system.load(), pc="cpr", rtol=1e-10, comm=WORLD)
    assert result.converged and result.matvecs < 25 and result.pc == "cpr"
    assert_is_solution(system, A, b, result.x)


def test_cpr_does_not_slow_with_the_mesh():
    small, large = (products(each.A, each.load(), "cpr") for each in map(d.reservoir, (12, 30)))
    assert large <= 1.5 * small


def test_cpr_does_not_depend_on_the_order_within_a_cell():
    b, rng = RESERVOIR.load(), np.random.default_rng(0)
    usual = products(RESERVOIR.A, b, "cpr")
    for shape in (3, 3, (864, 3)):
        rows, columns = (RESERVOIR.within_cells(rng.random(shape).argsort()) for _ in range(2))
        assert products(RESERVOIR.permuted(columns, rows).A, b[rows], "cpr") <= 1.3 * usual


def test_cpr_serves_transposed_solves_and_new_values_on_another_pattern():
    with Solver(RESERVOIR.A, pc="cpr", rtol=1e-10, comm=WORLD) as solver:
        for system in (RESERVOIR, d.reservoir(12, wells=3, seed=1)):
            solver.update(system.A)
            assert_is_solution(system, system.A, system.load(), solver.solve(system.load()).x)
            result = solver.solve(b := system.A.T @ random(system.n), transpose=True)
            assert result.matvecs < 40 and norm(b - system.A.T @ result.x) <= 1e-10 * norm(b)


def test_cpr_is_a_pc_for_petscs_gmres_and_follows_blocks_that_fill():
    system = RESERVOIR.by_field()
    A = system.A @ sp.diags(np.where(system.is_pressure, 1e5, 1))
    upper = sp.csr_matrix((A.data * (A.tocoo().col >= A.tocoo().row), A.indices, A.indptr))
    ksp = s.make_ksp(mat := s.to_mat(A), "right", ksp_type="gmres")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(CPR())
    for M in (A, upper, A):
        if M is upper:
            upper.data += (upper.tocoo().col == upper.tocoo().row) * 1e-3
        s.overwrite(mat, M)
        assert s.steps_to_solve(ksp, M, M @ random(system.n)) < 25
    ksp.destroy()


def test_the_recipe_of_cpr_replays_and_is_a_product_of_two_parts():
    A, b = RESERVOIR.A, RESERVOIR.load()
    first = solve(A, b, pc="cpr", rtol=1e-8, comm=WORLD)
    spelt_out = json.loads(examples("docs/nodes.md", "json")[0])
    correction, smoother = spelt_out["solver"]["parts"]
    assert correction["solver"] == first.recipe["pressure"]
    assert WORLD.size > 1 or smoother["type"] == first.recipe["smoother"]["type"]
    smoother.update(first.recipe["smoother"])  # which has an overlap on several ranks
    assert products(A, b, first.recipe) == first.matvecs
    assert abs(products(A, b, spelt_out) - first.matvecs) <= 2


def test_shuffled_cells_are_partitioned_with_their_unknowns():
    system = d.reservoir(34, wells=2)
    cells = np.append(np.random.default_rng(0).permutation(system.cell.max() + 1), system.n)
    system = system.permuted(np.argsort(cells[system.cell], kind="stable"))
    result = solve(system.A, system.load(), pc="cpr", rtol=1e-8, comm=WORLD)
    assert result.converged and result.matvecs < 25
    assert WORLD.size == 1 or result.recipe["type"] == "reordered"


@pytest.mark.parametrize("pc", ["cpr", "block_ilu"])
def test_each_has_a_bound_on_its_memory(pc, monkeypatch):
    monkeypatch.setattr(memory, "NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(memory, "touchable_bytes", lambda ranks: 1e5)
    with pytest.raises(InputError, match="needs about"):
        solve(RESERVOIR.A, RESERVOIR.load(), pc=pc, comm=WORLD)


@pytest.mark.parametrize("pc", ["cpr", "block_ilu"])
def test_a_nan_is_named(pc):
    A = RESERVOIR.A.copy()
    A.data[A.indptr[700]] = np.nan
    result = solve(A, np.ones(RESERVOIR.n), pc=pc, comm=WORLD)
    assert not result.converged and "row 700" in result.diagnosis


def test_block_ilu_without_overlap_serves_cg():
    A = d.frame((12, 4))[0]
    ksp = s.make_ksp(
        s.to_mat(A), pc="python", ksp_type="cg", pc_python_type="fastgmres_mpi.pc.BlockILU"
    )
    assert s.steps_to_solve(ksp, A) < 132
    ksp.destroy()
