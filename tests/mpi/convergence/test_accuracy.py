"""Systems on which "converged", the reported residual or the returned x could mislead."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator, spsolve
from systems import SIDES, WORLD, Reason, make_ksp, norm, random, run, to_mat, to_vec, whole

from fastgmres_mpi import InputError, solve

hypre = pytest.param(
    "hypre",
    marks=pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="needs hypre"),
)


def grid(m):
    return sp.kronsum(systems.laplacian(m), systems.laplacian(m), format="csr")


def neumann(m, mean):
    b = random(m * m)
    return systems.grid_laplacian(m), b - b.mean() + mean


def checked(A, b, result, rtol=1e-6):
    """The true relative residual."""
    true = norm(b - A @ result.x) / norm(b)
    assert result.relative_residual == pytest.approx(true, rel=1e-3, abs=1e-15)
    assert true <= 1.001 * rtol or not result.converged
    return true


@pytest.mark.parametrize("pc", ["auto", "none"])
@pytest.mark.parametrize("guess", [1, 1e-300, 1e300])
@pytest.mark.parametrize("size", [1e154, 1e-162, 1e307, 1e-305])
def test_norms_hold_over_the_range_of_doubles(size, guess, pc):
    result = solve(2 * sp.eye(2), [size, size], [guess, guess], pc=pc, comm=WORLD)
    assert result.converged
    np.testing.assert_allclose(result.x, size / 2, rtol=1e-6)


def test_a_residual_that_is_small_by_luck_does_not_count(monkeypatch):
    """x is near 1e13, so that rounding in b - A x is as large as the tolerance."""
    monkeypatch.setattr(np, "longdouble", np.float64)  # as on Apple's processors
    rational, successes = np.vectorize(Fraction), 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(3, 2)) @ rng.normal(size=(2, 3))
        b = A @ rng.normal(size=3) + 3e-3 * rng.normal(size=3)
        result = solve(A, b, pc="direct", rtol=1e-3, max_it=9, comm=WORLD)
        exact = rational(b) - rational(A) @ rational(result.x.real)
        assert not result.converged or norm(exact.astype(float)) <= 1.51e-3 * norm(b)
        successes += result.converged
    assert 50 < successes < 250


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij", "sell", "dense"])
def test_a_ksp_does_not_accept_a_residual_that_rounding_has_erased(kind, side):
    """The guess is so far along a null vector that its first entry is lost in each sum."""
    A = sp.block_diag([3.0 * np.outer([1, 1, -1], [1, 1, -1])] * WORLD.size, format="csr")
    mat = to_mat(A, counts=[3] * WORLD.size)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp = make_ksp(mat.convert(kind), side, "jacobi", ksp_atol=1e-3)
    for first in (0, 1):
        solved = run(ksp, np.zeros(A.shape[0]), np.tile([first, 2.0**57, 2.0**57], WORLD.size))
        assert (solved.reason > 0) == (first == 0) == (solved.norm < 1e-3)


@pytest.mark.parametrize("mean", [1e-3, 0.9e-6, 0])
def test_a_projected_right_hand_side_is_judged_whole(mean):
    A, b = neumann(8, 0)
    b = b * 8 / norm(b) + mean
    mat, constants = to_mat(A), PETSc.NullSpace().create(constant=True, comm=WORLD)
    mat.setNullSpace(constants)
    mat.setTransposeNullSpace(constants)
    result = solve(mat, b, pc="jacobi")
    assert checked(A, b, result) < max(1.001 * mean, 1e-6)
    assert result.converged == (mean < 1e-6) != any("projected" in n for n in result.pc_notes)


@pytest.mark.parametrize("pc", ["none", "jacobi", "ilu", "auto"])
@pytest.mark.parametrize(("m", "mean"), [(30, 1e-5), (30, 1e-2), (50, 1e-4)])
def test_an_incompatible_system_ends_near_the_least_residual_with_an_ordinary_x(m, mean, pc):
    A, b = neumann(m, mean)
    result = solve(A, b, pc=pc, comm=WORLD)
    assert not result.converged and checked(A, b, result) < 1.3 * mean * m / norm(b)
    assert abs(result.x).max() < 1000


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("pc", [hypre, "gamg"])
@pytest.mark.parametrize("m", [16, 40])
def test_multigrid_that_solves_a_singular_coarse_problem(m, pc, side):
    A, b = neumann(m, 0)
    solved = systems.solve(A, b, side, pc, ksp_rtol=1e-5)
    assert solved.reason > 0 and norm(b - A @ solved.x) < 1e-3 * norm(b)


@pytest.mark.parametrize("pc", ["auto", "none", "multilevel"])
@pytest.mark.parametrize("shrink", [1e-3, 1e-6, 1e-200])
def test_a_guess_that_is_worse_than_zero(shrink, pc):
    A, b = systems.convection(14), random(196)
    earlier = solve(A, b, comm=WORLD).x
    result = solve(A, b := shrink * random(196, 1), earlier, pc=pc, comm=WORLD)
    assert result.converged and checked(A, b, result)


@pytest.mark.parametrize(
    "option", [{"ksp_convergence_test": "skip", "ksp_max_it": 2}, {"ksp_diagonal_scale": None}]
)
def test_no_option_of_petscs_changes_what_converged_means(option):
    scales = sp.diags(np.logspace(0, 2, 196))
    A, b = scales @ systems.convection(14) @ scales, random(196)
    with systems.options(option):
        for rtol in (1e-6, None):
            checked(A, b, solve(A, b, pc="none", rtol=rtol, comm=WORLD))
    with systems.options(option):
        assert solve(A, b, pc="direct", comm=WORLD).converged
    with systems.options({"ksp_norm_type": "none"}), pytest.raises(InputError, match="norm_type"):
        solve(A, b, comm=WORLD)


def uneven(kind, ratio, m=30):
    """A system whose rows differ in scale by the ratio, and its solution."""
    A, b, (i, j) = grid(m), np.full(m * m, 0.04), np.divmod(np.arange(m * m), m)
    if kind == "penalty":
        walls = (i % (m - 1) == 0) | (j % (m - 1) == 0)
        A, b = A + sp.diags(ratio * walls), np.where(walls, ratio * (1 + i / m), b)
    else:
        scales = np.where(i < m // 2, ratio, 1) if kind == "half" else ratio ** (i / m - 1)
        A, b = sp.diags(scales) @ A, scales * b
    return A, b, spsolve(sp.csc_matrix(sp.diags(1 / A.diagonal()) @ A), b / A.diagonal())


@pytest.mark.parametrize("pc", ["auto", "none", "jacobi", "ilu", "multilevel", "direct"])
@pytest.mark.parametrize(
    ("kind", "ratio"),
    [("penalty", 1e20), ("penalty", 1e6), ("penalty", 1e60), ("half", 1e12), ("graded", 1e10)],
)
def test_small_rows_are_solved_too(kind, ratio, pc):
    A, b, x = uneven(kind, ratio)
    result = solve(A, b, pc=pc, comm=WORLD)
    assert result.converged and checked(A, b, result) <= 1e-6
    np.testing.assert_allclose(result.x, x, rtol=2e-3)


@pytest.mark.parametrize("form", ["baij", "sbaij", "dense", "operator"])
def test_small_rows_of_any_kind_of_matrix(form):
    A, b, x = uneven("penalty", 1e20, 12)
    mat = to_mat(A)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    result = solve(aslinearoperator(A) if form == "operator" else mat.convert(form), b, pc="none")
    np.testing.assert_allclose(result.x, x, rtol=1e-3)


def test_small_rows_that_are_not_solved_are_said_not_to_be():
    A, b, _ = uneven("penalty", 1e20)
    result = solve(A, b, pc="jacobi", max_it=2, kmax=3, comm=WORLD)
    assert not result.converged and "not solved" in result.pc_notes[-1]
    assert checked(A, b, result) < 1e-6


def ours(prefix):
    return {prefix + name: value for name, value in systems.DROP_IN.items()}


@pytest.mark.parametrize(
    ("pc", "inner"),
    [
        ("ksp", ours("ksp_") | {"ksp_ksp_convergence_test": "skip", "ksp_ksp_max_it": 10}),
        ("ksp", ours("ksp_") | {"ksp_ksp_rtol": 1e-30, "ksp_ksp_max_it": 10}),
        ("gamg", ours("mg_levels_") | {"mg_levels_ksp_max_it": 8}),
        ("gamg", ours("mg_levels_") | {"mg_levels_ksp_norm_type": "preconditioned"}),
    ],
)
def test_an_inner_solve_that_reaches_rounding_spoils_nothing(pc, inner):
    mat, b = to_mat(A := grid(48)), random(48**2)
    ksp = make_ksp(mat, "right", pc, ksp_type="fgmres", **inner)
    with systems.options(inner):
        ksp.solve(to_vec(b, mat), x := mat.createVecRight())
    assert ksp.getConvergedReason() > 0 and norm(b - A @ whole(x)) < 2e-8 * norm(b)
    ksp.destroy()


def test_a_schur_complement_costs_what_it_does_gmres():
    mat, b = to_mat(A := systems.flow(24)), random(3 * 24**2)
    rows = np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType)
    split = {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}
    counts = []
    for blocks in (ours("fieldsplit_u_") | ours("fieldsplit_p_"), {}):
        ksp = PETSc.KSP().create(WORLD)
        ksp.setOperators(mat)
        (pc := ksp.getPC()).setType("fieldsplit")
        for name, where in (("u", rows % 3 < 2), ("p", rows % 3 == 2)):
            pc.setFieldSplitIS((name, PETSc.IS().createGeneral(rows[where], WORLD)))
        with systems.options(split | blocks | {"ksp_type": "fgmres"}):
            ksp.setFromOptions()
            ksp.solve(to_vec(b, mat), x := mat.createVecRight())
        assert norm(b - A @ whole(x)) < 1e-5 * norm(b)
        schur = pc.getFieldSplitSubKSP()[1]
        counts.append(schur.getPythonContext().matvecs if blocks else schur.its)
        ksp.destroy()
    assert counts[0] <= 1.2 * counts[1] + 3


def test_a_solve_alone_that_stalls_still_says_so():
    solved = systems.solve(grid(8), random(64), ksp_rtol=1e-30)
    assert solved.reason == Reason.DIVERGED_BREAKDOWN
