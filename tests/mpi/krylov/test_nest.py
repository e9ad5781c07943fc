"""`-ksp_fastgmres_nest`: FGMRES as the inner solver of FGMRES."""

import numpy as np
import pytest
from systems import (
    SIDES,
    VARIANTS,
    WORLD,
    assert_solves,
    convection,
    grid_laplacian,
    make_ksp,
    random,
    residual,
    run,
    solve,
    to_mat,
)

from fastgmres_mpi import FastGMRES
from fastgmres_mpi.adapters.controls import Controls
from fastgmres_mpi.adapters.options import resolve
from fastgmres_mpi.errors import InputError
from fastgmres_mpi.krylov.method import arnoldi, bases, space
from fastgmres_mpi.krylov.policy import budget

A, B = convection(36), random(36 * 36)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("variant", [name for name in VARIANTS if name != "restarted"])
def test_it_solves_around_every_inner_solver(variant, side):
    solved = solve(A, B, side, "jacobi", VARIANTS[variant] | {"nest": 2, "max_vectors": 40})
    assert_solves(A, B, solved, side, "jacobi")
    assert solved.norm == pytest.approx(residual(A, B, solved.x, side, "jacobi"), rel=1e-4)


@pytest.mark.parametrize("nest", [2, 3, 4])
def test_the_residual_never_grows_in_the_least_memory(nest):
    solved = solve(A, B, settings={"nest": nest, "max_vectors": budget.least_vectors(nest)})
    assert_solves(A, B, solved)
    assert solved.iterations > 2  # so it has restarted
    assert (np.diff(solved.history) <= 0).all()


@pytest.mark.parametrize("nest", [2, 3])
def test_a_step_is_a_whole_solve_by_the_loop_within(nest):
    settings, steps = {"inner": "gmres", "kmax": 2}, budget.NESTED_STEPS
    within = solve(A, B, settings=settings | {"nest": nest - 1}, ksp_max_it=steps)
    (step,) = solve(A, B, settings=settings | {"nest": nest}, ksp_max_it=1).steps
    assert (step.k, step.stopped_by) == (2 * steps ** (nest - 1), "C1")
    assert step.residual == pytest.approx(within.norm, rel=1e-6)
    assert step.inner_residual == pytest.approx(step.true_inner_residual, rel=1e-6)


def test_one_loop_is_the_default():
    default, one = solve(A, B), solve(A, B, settings={"nest": 1})
    assert np.array_equal(default.x, one.x) and default.matvecs == one.matvecs


def test_a_system_without_a_solution_gets_near_its_least_residual():
    L, b = grid_laplacian(12), random(144) + 1
    solved = solve(L, b, settings={"nest": 2}, ksp_max_it=60)
    assert solved.reason < 0 and residual(L, b, solved.x) <= 1.05 * abs(b.sum()) / 12
    assert solved.norm == pytest.approx(residual(L, b, solved.x), rel=1e-2)


@pytest.mark.parametrize("nest", [2, 3, 4])
def test_the_budget_holds_all_loops(nest):
    for cap in range(budget.least_vectors(nest), 400):
        shares = budget.divide(resolve({"max_vectors": cap, "nest": nest}, float), 10**6)
        loops = 2 * shares.cycle + 1 + (nest - 1) * (2 * shares.nested + 1)
        assert budget.FIXED_VECTORS + shares.inner_vectors + loops <= cap
        assert min(shares.cycle, shares.nested, shares.inner_vectors) >= 2


@pytest.mark.parametrize(("nest", "cap"), [(2, 21), (3, 26), (3, 60)])
def test_a_solve_allocates_no_more_than_the_cap(nest, cap, monkeypatch):
    counts, block = [], space.block
    for module in (arnoldi, bases, space):
        monkeypatch.setattr(module, "block", lambda n, *rest: counts.append(n) or block(n, *rest))
    assert_solves(A, B, solve(A, B, settings={"nest": nest, "max_vectors": cap, "pack": False}))
    assert len(counts) == 2 * nest + 1 and budget.FIXED_VECTORS + sum(counts) <= cap


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nest": 3, "max_vectors": 25}, "nest 3 needs -ksp_fastgmres_max_vectors of at least 26"),
        ({"nest": 2, "outer": "restarted"}, "nest 2 .* -ksp_fastgmres_outer restarted"),
        ({"nest": 0}, "nest must be a whole number from 1 to 4"),
    ],
)
def test_an_impossible_combination_is_refused_by_name(options, cause):
    with pytest.raises(InputError, match=f"-ksp_fastgmres_{cause}"):
        FastGMRES(**options)


def test_a_stop_on_one_rank_ends_every_loop_at_once():
    nest, kmax, asked_at = 3, 3, 10
    ksp = make_ksp(mat := to_mat(A), settings={"nest": nest, "kmax": kmax})
    context, is_last = ksp.getPythonContext(), WORLD.rank == WORLD.size - 1
    with Controls(lambda: (is_last and context.matvecs >= asked_at, False)).steering(ksp):
        solved = run(ksp, B)
    assert solved.reason < 0 and [step.stopped_by for step in solved.steps] == ["interrupt"]
    assert solved.matvecs <= asked_at + kmax + nest + 1  # a batch, a product a loop, the check
    assert (
        solved.norm == pytest.approx(residual(A, B, solved.x)) and solved.norm < solved.history[0]
    )
    ksp.destroy()
    mat.destroy()
