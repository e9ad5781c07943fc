"""With no tolerance, a solve aims at the error of x, and says so where it can't reach that aim."""

import coupled_systems as c
import hard_systems as h
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from scipy.sparse.linalg import aslinearoperator, splu
from systems import WORLD, norm, random

from fastgmres_mpi import Solver, solve


def doubts(result):
    return [note for note in result.pc_notes if note.startswith("x may not be accurate")]


def with_rough_solution(A):
    return A, A @ np.random.default_rng(0).random(A.shape[0])


MISLEADING = {
    "biharmonic": lambda: with_rough_solution(s.poisson(70) @ s.poisson(70)),
    "surface fit": lambda: h.surface_fit(90, share=0.004),
    "stiffer fit": lambda: h.surface_fit(70, weight=1e-6, share=0.005, seed=2),
    "anisotropy": lambda: with_rough_solution(s.poisson(100, y=1e-6)),
    "curl-curl": lambda: with_rough_solution(c.eddy(9, sigma=1e-5)[0].A),
}


@pytest.mark.parametrize("pc", ["auto", "multilevel"])
@pytest.mark.parametrize("name", MISLEADING)
def test_a_small_residual_is_not_taken_for_a_small_error(name, pc):
    A, b = MISLEADING[name]()
    result = solve(A, b, pc=pc, comm=WORLD, max_it=400)
    assert result.converged and result.settings["rtol"] == 1e-6
    assert h.error(result.x, h.exact(A, b)) < 1e-3 or (doubts(result) and pc != "auto")
    assert result.error_estimate < 1e-4 or doubts(result)


@pytest.mark.parametrize("pc", ["ilu", "jacobi", "multilevel"])
@pytest.mark.parametrize("shape", ["wall", "ring"])
def test_a_region_behind_a_barrier_is_solved(shape, pc):
    A, b = h.barrier(50, 1e-8, shape)
    result = solve(A, b, pc=pc, comm=WORLD)
    assert result.converged and h.error(result.x, h.exact(A, b)) < 1e-3


@pytest.mark.parametrize("pc", ["auto", "schur"])
@pytest.mark.parametrize("size", [1e-5, 1e5])
@pytest.mark.parametrize(
    "system", [c.stokes(3), c.biot(3), c.darcy(6)], ids=["stokes", "biot", "darcy"]
)
def test_a_field_that_is_small_beside_the_other_is_accurate(system, size, pc):
    b = system.A @ (random(system.n) * np.where(system.field == 1, size, 1))
    result = solve(system.A, b, pc=pc, comm=WORLD)
    assert result.converged and max(system.errors(b, result.x)) < 1e-3 and not doubts(result)
    assert all(field["error_estimate"] < 1e-4 for field in result.fields[:2])


@pytest.mark.parametrize("pc", ["none", "ilu", "multilevel", "direct"])
def test_the_estimate_is_not_far_below_the_error_and_costs_few_products(pc):
    A, b = s.convection(50), random(2500)
    result, plain = solve(A, b, pc=pc, comm=WORLD), solve(A, b, pc=pc, rtol=1e-6, comm=WORLD)
    true = h.error(result.x, h.exact(A, b))
    assert true / 10 < result.error_estimate < 30 * true + 1e-14
    assert plain.error_estimate is None and result.matvecs <= 1.4 * plain.matvecs + 2


def test_a_matrix_free_operator_aims_at_the_error_too():
    A, b = with_rough_solution(s.laplacian(200) @ s.laplacian(200))
    assert h.error(solve(aslinearoperator(A), b).x, h.exact(A, b)) < 1e-3


def test_a_solve_that_ends_short_of_its_aim_has_converged_and_says_so():
    A, b = MISLEADING["biharmonic"]()
    steps = solve(A, b, pc="multilevel", rtol=1e-6, comm=WORLD).outer_iterations
    result = solve(A, b, pc="multilevel", max_it=steps + 2, comm=WORLD)
    assert result.converged and result.reason == "CONVERGED_RTOL" and not result.diagnosis
    assert norm(b - A @ result.x) <= 1e-6 * norm(b) and doubts(result)


def test_an_error_that_rounding_keeps_large_is_told():
    A, b = with_rough_solution(s.laplacian(20000) @ s.laplacian(20000))
    result = solve(A, b, comm=WORLD)
    assert result.converged and doubts(result)


def test_a_b_that_is_just_outside_the_range_does_not_stall_the_solve():
    A, b = s.grid_laplacian(90), random(8100)
    b = b - b.mean() + 3e-7 * norm(b) / 90
    result = solve(A, b, exclude="ilu jacobi none direct", comm=WORLD)
    assert result.converged and norm(b - A @ result.x) <= 1e-6 * norm(b)
    assert result.matvecs < 40 and len(result.pc_notes) == 1


def plate_in_time(m=60):
    """One implicit step on an insulated plate, and a temperature that is nearly even."""
    x = np.repeat((np.arange(m) + 0.5) / m, m)
    return sp.identity(m * m) + s.grid_laplacian(m) / 2, 300 + np.cos(np.pi * x) / 4


@pytest.mark.parametrize("pc", ["auto", "ilu", "none", "multilevel"])
def test_a_time_loop_moves_however_small_its_step(pc):
    A, start = plate_in_time()
    factors, ours, theirs = splu(sp.csc_matrix(A)), start, start
    with Solver(A, pc=pc, comm=WORLD) as solver:
        for _ in range(60):
            ours, theirs = solver.solve(ours, x0=ours).x, factors.solve(theirs)
    assert norm(ours - theirs) < 0.01 * norm(theirs - start)


def test_a_time_loop_moves_in_a_field_of_small_rows():
    system = c.biot(3).scaled(1e-12, 1)
    x0 = h.exact(system.A, b := system.load())
    b = b * (1 + 1e-7 * (system.field == 1))
    step = solve(system.A, b, x0, pc="schur", comm=WORLD).x - x0
    assert h.error(step, h.exact(system.A, b) - x0) < 0.05


def test_factors_that_exist_are_applied_to_a_guess_that_passes():
    A, b = s.convection(20), random(400)
    x = h.exact(A, b)
    result = solve(A, b, x + 1e-9 * random(400, 1), pc="direct", comm=WORLD)
    assert h.error(result.x, x) < 1e-13


@pytest.mark.parametrize("given", [{"rtol": 1e-6}, {"atol": 1e-3}])
def test_a_tolerance_that_is_given_is_the_whole_test(given):
    A, start = plate_in_time()
    result = solve(A, start, start, pc="ilu", comm=WORLD, **given)
    assert result.converged and np.array_equal(result.x, start) and result.error_estimate is None


def count_warnings(recwarn):
    """Only rank 0 warns."""
    return WORLD.allreduce(sum("took no step" in str(each.message) for each in recwarn))


def test_a_loop_that_stands_still_is_warned_once(recwarn):
    A, T = plate_in_time()
    with Solver(A, rtol=1e-6, comm=WORLD) as solver:
        notes = [note for _ in range(9) for note in solver.solve(T, x0=T).pc_notes]
    assert count_warnings(recwarn) == 1 == sum("lower rtol" in note for note in notes)


def test_a_ksp_whose_loop_stands_still_names_its_own_options(recwarn):
    A, T = plate_in_time(20)
    ksp = s.make_ksp(s.to_mat(A), "left", "jacobi", ksp_rtol=1e-4)
    ksp.setOptionsPrefix("heat_")
    for step in range(9):
        assert s.run(ksp, T + 1e-4 * step, T).iterations == 0
    assert count_warnings(recwarn) == 1
    assert WORLD.rank or "-heat_ksp_rtol" in str(recwarn[0].message)
    ksp.destroy()


def test_a_b_that_has_been_solved_for_brings_no_warning(recwarn):
    A, b = s.convection(20), random(400)
    with Solver(A, rtol=1e-6, pc="ilu", comm=WORLD) as solver:
        for x in (solver.solve(b).x, h.exact(A, b)):
            assert not any(solver.solve(b, x).outer_iterations for _ in range(5))
    assert count_warnings(recwarn) == 0


def test_an_option_that_overrides_an_argument_is_named():
    A, b = s.convection(20), random(400)
    with s.options({"ksp_rtol": 1e-2, "ksp_fastgmres_kmax": 9, "ksp_max_it": 10000}):
        notes = solve(A, b, rtol=1e-10, pc="ilu", kmax=20, comm=WORLD).pc_notes
    assert notes == [
        "the option -ksp_rtol 0.01 has overridden the argument rtol=1e-10",
        "the option -ksp_fastgmres_kmax 9 has overridden the argument kmax=20",
    ]


@pytest.mark.parametrize(
    "theirs",
    [
        {"ksp_type": "cg"},
        {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_pc_side": "left"},
        {"ksp_type": "python", "ksp_python_type": "their.Solver"},
        {"ksp_type": "fastgmres"},
    ],
)
def test_another_solvers_type_is_left_to_it(theirs):
    A, b = s.convection(20), random(400)
    with s.options(theirs):
        result = solve(A, b, rtol=1e-10, pc="ilu", comm=WORLD)
        assert {name: s.PETSc.Options()[name] for name in theirs} == theirs
    assert result.converged and norm(b - A @ result.x) <= 1e-10 * norm(b)
