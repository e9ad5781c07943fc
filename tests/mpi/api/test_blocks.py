"""Several right-hand sides at once, and repeated solves with factors, against SciPy's LU."""

import dataclasses
import pickle
from ctypes import c_void_p

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu
from systems import convection, cube, elasticity, flow, options, random, shuffled, to_mat

import fastgmres_mpi
from fastgmres_mpi import Solver, solve
from fastgmres_mpi.driver.solve import Driver
from fastgmres_mpi.krylov.method.panel import PanelFGMRES
from fastgmres_mpi.native import PANEL
from fastgmres_mpi.petsc import compat
from fastgmres_mpi.precond.direct.libraries import has

SUPERLU = {"type": "direct", "library": "superlu"}
MUMPS = {"type": "direct", "library": "mumps"}
needs_mumps = pytest.mark.skipif(not has("mumps"), reason="this PETSc has no MUMPS")
FACTORS = [SUPERLU, pytest.param(MUMPS, marks=needs_mumps)]
METHODS = [*FACTORS, "multilevel"]
A = convection(40)
N = A.shape[0]


@pytest.fixture
def alone(monkeypatch):
    """It gets an entry for each column that is solved by itself."""
    calls, whole_solve = [], Driver.solve

    def counted(driver, *arguments, **keywords):
        calls.append(keywords.get("solves"))
        return whole_solve(driver, *arguments, **keywords)

    monkeypatch.setattr(Driver, "solve", counted)
    return calls


def exact(matrix, B):
    return splu(sp.csc_matrix(matrix, dtype=B.dtype)).solve(B)


def norms(B):
    return np.linalg.norm(B, axis=0)


def assert_each_is_reported_truly(matrix, B, result, rtol):
    residuals = norms(B - matrix @ result.x) / norms(B)
    assert result.converged and (residuals <= rtol).all()
    reported = [each.relative_residual for each in result.solves]
    np.testing.assert_allclose(reported, residuals, rtol=1e-3, atol=1e-12)
    assert [each.history[-1] for each in result.solves] == reported
    assert all(len(each.steps) == each.outer_iterations > 0 for each in result.solves)


@pytest.mark.parametrize("pc", METHODS)
@pytest.mark.parametrize("rtol", [1e-6, 1e-11])
def test_all_columns_but_the_first_are_solved_together(pc, rtol, alone, comm):
    B = random((N, 38)) * np.logspace(-30, 30, 38)
    result = solve(A, B, rtol=rtol, pc=pc, comm=comm)
    assert_each_is_reported_truly(A, B, result, rtol)
    assert alone == [38]
    first, *rest = result.solves
    assert max(each.matvecs for each in rest) <= first.matvecs + 4
    assert sum(each.reductions for each in rest) < 0.6 * len(rest) * first.reductions


@pytest.mark.parametrize("pc", METHODS)
def test_without_a_tolerance_each_column_has_a_sound_estimate_of_its_error(pc, alone, comm):
    B = random((N, 9))
    B[:, 3], B[:, 4], B[:, 5] = 1, np.arange(N) == 777, -B[:, 6]
    result, X = solve(A, B, pc=pc, comm=comm), exact(A, B)
    errors = norms(result.x - X) / norms(X)
    estimates = np.array([each.error_estimate for each in result.solves])
    assert len(alone) <= 2 and (estimates <= 1e-4).all()
    assert (errors <= 10 * estimates + 1e-13).all()


@pytest.mark.parametrize("pc", METHODS)
def test_each_column_keeps_its_own_verdict(pc, comm):
    B = random((N, 9))
    B[:, 2] = 0
    B[5, 4] = np.nan
    B[:, 6] *= 1e-200
    B[:, 7] *= 1e200
    result = solve(A, B, rtol=1e-8, pc=pc, comm=comm)
    assert [each.converged for each in result.solves] == [k != 4 for k in range(9)]
    assert "row 5" in result.solves[4].diagnosis == result.diagnosis
    assert not result.x[:, 2].any()
    for k in (0, 1, 3, 5, 6, 7, 8):
        scale = np.abs(B[:, k]).max()
        assert norms((B[:, k] - A @ result.x[:, k]) / scale) <= 1e-8 * norms(B[:, k] / scale)


@pytest.mark.parametrize("pc", METHODS)
def test_each_guess_is_treated_as_it_would_be_alone(pc, comm):
    B = random((N, 9))
    X0 = exact(A, B) * (1 + 1e-3 * random((N, 9), 1))
    X0[:, 3], X0[:, 5] = exact(A, B)[:, 3], 1e30
    result = solve(A, B, X0, rtol=1e-8, pc=pc, comm=comm)
    assert (norms(B - A @ result.x) <= 1e-8 * norms(B)).all()
    assert result.solves[3].outer_iterations == 0
    assert ["x0" in " ".join(s.pc_notes) for s in result.solves] == [k == 5 for k in range(9)]
    first = norms(B - A @ X0)[1] / norms(B)[1]
    assert result.solves[1].history[0] == pytest.approx(first)


def with_small_rows(matrix):
    scales = np.where(np.arange(matrix.shape[0]) < matrix.shape[0] // 2, 1e-9, 1.0)
    return (sp.diags(scales) @ matrix).tocsr()


@pytest.mark.parametrize("pc", METHODS)
def test_small_rows_are_solved_in_every_column(pc, alone, comm):
    matrix, X = with_small_rows(A), random((N, 9))
    result = solve(matrix, matrix @ X, rtol=1e-8, pc=pc, comm=comm)
    assert result.converged and (norms(result.x - X) < 1e-4 * norms(X)).all()
    assert len(alone) < 5


@pytest.mark.parametrize(
    "pc", ["multilevel", {"type": "reordered", "solver": {"type": "multilevel"}}]
)
@pytest.mark.parametrize("matrix", [cube(14), shuffled(cube(14)), flow(24), -convection(70, 0.9)])
def test_a_panel_takes_the_cycles_that_each_column_takes_alone(matrix, pc, alone, comm):
    B = random((matrix.shape[0], 1 + PANEL))
    result = solve(matrix, B, rtol=1e-6, pc=pc, comm=comm)
    assert_each_is_reported_truly(matrix, B, result, 1e-6)
    assert len(alone) == 1
    last = solve(matrix, B[:, -1], rtol=1e-6, pc=pc, comm=comm)
    np.testing.assert_allclose(result.solves[-1].history[:6], last.history[:6], rtol=1e-4)


def test_a_panel_on_a_solid_with_its_modes(alone, comm):
    matrix, modes = elasticity(60, 12)
    B = random((matrix.shape[0], 6))
    hints = {"block_size": 2, "near_nullspace": modes}
    result = solve(matrix, B, rtol=1e-6, pc="multilevel", comm=comm, **hints)
    assert_each_is_reported_truly(matrix, B, result, 1e-6)
    assert len(alone) == 1


@pytest.mark.parametrize("cap", [100, 180, 300])
def test_panels_stay_within_max_vectors(cap, monkeypatch, comm):
    cycles, make = [], PanelFGMRES.__init__
    monkeypatch.setattr(PanelFGMRES, "__init__", lambda *a: (cycles.append(a[-1]), make(*a))[1])
    B = random((N, 9))
    result = solve(A, B, rtol=1e-8, pc="multilevel", max_vectors=cap, comm=comm)
    assert_each_is_reported_truly(A, B, result, 1e-8)
    assert bool(cycles) == (cap > 100)
    assert all((2 * steps + 12) * PANEL <= cap for steps in cycles)


def test_no_column_takes_more_than_max_it(comm):
    B = random((N, 9))
    X0 = np.zeros_like(B)
    X0[:, 0] = exact(A, B)[:, 0] * (1 + 1e-7)
    result = solve(A, B, X0, rtol=1e-8, pc="multilevel", max_it=5, comm=comm)
    assert [each.reason for each in result.solves] == ["CONVERGED_RTOL"] + ["DIVERGED_MAX_IT"] * 8


@pytest.mark.parametrize("pc", METHODS)
def test_new_values_and_transposes_between_blocks(pc, comm):
    B, other = random((N, 6)), (A + 0.5 * sp.identity(N)).tocsr()
    with Solver(A, rtol=1e-9, pc=pc, comm=comm) as solver:
        for matrix in (A, other, convection(40, -0.6), A):
            solver.update(matrix)
            for transpose in (False, True, False, True):
                result = solver.solve(B, transpose=transpose)
                assert_each_is_reported_truly(matrix.T if transpose else matrix, B, result, 1e-9)


@pytest.mark.parametrize("pc", FACTORS)
def test_a_repeated_solve_with_factors_needs_no_ksp_until_the_mat_changes(pc, alone):
    mat, B = to_mat(A), random((N, 6))
    with Solver(mat, pc=pc) as solver:
        for k, b in enumerate(B.T):
            if k == 4:
                mat.scale(2)
            error = solver.solve(b).x * (2 if k >= 4 else 1) - exact(A, b)
            assert norms(error) < 1e-12 * norms(exact(A, b))
    assert len(alone) == 2


def test_results_share_nothing_that_can_be_changed(comm):
    with Solver(A, pc="direct", comm=comm) as solver:
        first, second, third = (solver.solve(b) for b in random((3, N)))
        recipe = dict(first.recipe)
        for result in (first, second):
            result.recipe.clear()
            result.settings.clear()
        solver.solve(random(N))
    assert third.recipe == recipe and third.settings["pc"] == "direct"
    products = [sum(trial["products"] for trial in each.trials) for each in (first, second, third)]
    assert products == sorted(set(products))
    unread = pickle.loads(pickle.dumps(second))
    assert dataclasses.asdict(unread).keys() == dataclasses.asdict(first).keys()
    assert (unread.pc_tree, unread.pc_notes) == (first.pc_tree, first.pc_notes)


def test_a_monitor_still_sees_every_column(alone, comm):
    with options({"ksp_converged_reason": "ascii:/dev/null"}):
        assert solve(A, random((N, 3)), pc="direct", comm=comm).converged
    assert len(alone) == 3


def test_an_ill_conditioned_matrix_is_refined_in_every_column(comm):
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (3000, 3000))
    matrix = (line @ line).tocsr()
    X = np.random.default_rng(0).integers(-9, 9, (3000, 4)).astype(float)  # so that B is exact
    result = solve(matrix, matrix @ X, pc="direct", comm=comm)
    assert (norms(result.x - X) < 1e-7 * norms(X)).all()


@pytest.mark.parametrize("pc", [*FACTORS, {"type": "multilevel"}])
def test_ksp_mat_solve_under_preonly_gives_what_each_column_gives(pc, comm):
    mat, whole = to_mat(A), random((N, 35))
    rows = slice(*mat.getOwnershipRange())
    B = PETSc.Mat().createDense((mat.getSizes()[0], (None, 35)), comm=comm).setUp()
    B.getDenseArray()[:] = whole[rows]
    B.assemble()
    ksp = PETSc.KSP().create(comm)
    ksp.setType("preonly")
    ksp.setOperators(mat)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(fastgmres_mpi.Auto(recipe=pc))
    X = B.duplicate()
    compat.call("KSPMatSolve", *(c_void_p(each.handle) for each in (ksp, B, X)))
    ksp.solve(B.getColumnVector(33), x := mat.createVecRight())
    np.testing.assert_allclose(X.getDenseArray()[:, 33], x.array_r, rtol=1e-9, atol=1e-9)
    if pc["type"] == "direct":
        np.testing.assert_allclose(X.getDenseArray(), exact(A, whole)[rows], rtol=1e-9, atol=1e-9)
    ksp.destroy()


@pytest.mark.parametrize("pc", METHODS)
def test_a_dense_mat_of_columns_with_a_rank_that_has_no_rows(pc, alone, comm):
    counts = [N] + [0] * (comm.size - 1)
    mat, whole = to_mat(A, counts=counts[::-1]), random((N, 7))
    rows = slice(*mat.getOwnershipRange())
    B = PETSc.Mat().createDense((mat.getSizes()[0], (None, 7)), comm=comm).setUp()
    B.getDenseArray()[:] = whole[rows]
    B.assemble()
    X = solve(mat, B, rtol=1e-10, pc=pc).x
    np.testing.assert_allclose(X.getDenseArray(), exact(A, whole)[rows], atol=1e-6)
    assert len(alone) == 1
