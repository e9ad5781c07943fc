"""`auto` over many solves. The tests count set-ups and products, and time nothing."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from systems import WORLD, cube, norm, poisson, random

from fastgmres_mpi import solve
from fastgmres_mpi.adapters.pc import PythonPC
from fastgmres_mpi.auto.executor import Caller
from fastgmres_mpi.auto.methods import METHODS, direct, one_level
from fastgmres_mpi.auto.model import Forecast
from fastgmres_mpi.notes import Cause
from fastgmres_mpi.precond.multilevel.multigrid import Multigrid

AUTO = {"pc_type": "python", "pc_python_type": "fastgmres_mpi.Auto"}


def make_ksp(mat, **more):
    return s.make_ksp(mat, "right", **AUTO, **more)


def selector(ksp):
    return PythonPC.preconditioner_of(ksp.getPC())


def products(ksp, A, seed=0, transposed=False):
    found = s.run(ksp, b := random(A.shape[0], seed), transposed=transposed)
    s.assert_solves(A.T if transposed else A, b, found)
    return found.matvecs


@pytest.fixture(autouse=True)
def only_strong_methods(monkeypatch):
    s.without_one_level_methods(monkeypatch)


@pytest.fixture
def only_iterative(monkeypatch):
    s.without_methods(monkeypatch, "superlu", "mumps")


def test_one_matrix_is_factored_once_its_solves_have_become_many():
    ksp, choices = make_ksp(s.to_mat(A := poisson(120))), []
    for seed in range(48):
        products(ksp, A, seed)
        choices.append(selector(ksp).choice)
    first = choices.index("direct")
    assert first > 0 and choices == ["multilevel"] * first + ["direct"] * (48 - first)
    assert selector(ksp).notes[-1].cause is Cause.MANY_SOLVES and products(ksp, A) <= 2
    ksp.destroy()


def test_a_solid_is_not_even_ordered_for_a_few_solves(monkeypatch):
    for kind in (direct.MumpsProposal, direct.SuperLUProposal):
        monkeypatch.setattr(kind, "_analyse", lambda self, P: pytest.fail("it was ordered"))
    result = solve(A := cube(32), B := random((32**3, 6)), comm=WORLD)
    assert result.pc == "multilevel" and norm(B - A @ result.x) <= 1e-6 * norm(B)


def test_a_block_of_right_hand_sides_is_counted_before_the_first():
    A, B = poisson(120), random((120**2, 100))
    assert solve(A, B[:, 0], comm=WORLD).pc == "multilevel"
    result = solve(A, B, comm=WORLD)
    assert {each.pc for each in result.solves} == {"direct"}
    assert norm(B - A @ result.x) <= 1e-6 * norm(B)


def test_values_that_change_wholly_each_time_are_not_factored():
    ksp = make_ksp(mat := s.to_mat(A := poisson(120)))
    for seed in range(1, 24):
        s.overwrite(mat, B := A * (1 + seed % 2))
        assert products(ksp, B, seed) < 25 and selector(ksp).choice == "multilevel"
    assert selector(ksp).children[0].refreshes == 23
    ksp.destroy()


def test_multigrid_is_kept_while_the_values_drift_and_refreshed_when_they_jump(only_iterative):
    ksp = make_ksp(mat := s.to_mat(A := poisson(120)))
    first = products(ksp, A)
    (multigrid,) = selector(ksp).children
    for step in range(1, 6):
        s.overwrite(mat, A := poisson(120, y=1.003**step))
        assert products(ksp, A) <= first + 2
    assert multigrid.refreshes == 0 and "kept from earlier values" in selector(ksp).describe()[-1]
    s.overwrite(mat, A := poisson(120, y=2))
    products(ksp, A)
    assert multigrid.refreshes == 1 and "kept" not in selector(ksp).describe()[-1]
    ksp.destroy()


def test_a_new_wind_is_a_change_though_the_diagonal_and_the_row_sums_stay(monkeypatch):
    def windy(wind):
        line = sp.diags([-1 - wind, 2.01, -1 + wind], [-1, 0, 1], (40, 40)).tolil()
        line[0, -1], line[-1, 0] = -1 - wind, -1 + wind
        return sp.kronsum(line, line, "csr")

    s.without_methods(monkeypatch, "multilevel")
    ksp = make_ksp(mat := s.to_mat(A := windy(0.5)))
    assert products(ksp, A) == 2
    s.overwrite(mat, A := windy(-0.5))
    assert products(ksp, A) == 2
    ksp.destroy()


def test_old_factors_are_given_up_if_a_small_change_makes_them_slow():
    """The shift is 2 % of the diagonal, and far more than the least eigenvalues."""
    ksp = make_ksp(mat := s.to_mat(A := poisson(50)))
    counts = [products(ksp, A)]
    for shift in (0.08, 0.16):
        s.overwrite(mat, B := A - shift * sp.identity(2500))
        counts.append(products(ksp, B))
        assert selector(ksp).is_inverse
    assert counts[0] == counts[2] == 2 < counts[1] < 40
    ksp.destroy()


@pytest.mark.parametrize("options", [{"ksp_type": "preonly"}, {"ksp_max_it": 1}])
def test_a_ksp_that_could_not_make_up_for_old_factors_gets_new_ones(options):
    ksp = make_ksp(mat := s.to_mat(A := s.convection(20)), **options)
    for _ in range(3):
        s.overwrite(mat, A := A + 1e-3 * sp.identity(400))
        x = s.run_any(ksp, b := random(400))
        assert norm(b - A @ x) < 1e-10 * norm(b)
    ksp.destroy()


@pytest.mark.parametrize("allowed", [True, False])
def test_long_solves_recycle_their_search_space_unless_told_not_to(allowed, monkeypatch):
    s.without_methods(monkeypatch, "superlu", "mumps")
    s.without_found_modes(monkeypatch)
    A = s.elasticity(160, 6)[0]
    ksp = make_ksp(s.to_mat(A), settings={} if allowed else {"recycle": False}, ksp_rtol=1e-6)
    counts = [s.run(ksp, random(A.shape[0], seed)).matvecs for seed in range(4)]
    assert ksp.getConvergedReason() > 0 and (counts[-1] < 0.6 * counts[0]) == allowed
    ksp.destroy()


def test_a_transposed_solve_keeps_multigrid():
    line = sp.diags([-1.3, 2.3, -1.0], [-1, 0, 1], (200, 200))
    ksp, A = make_ksp(s.to_mat(sp.kronsum(line, line))), sp.kronsum(line, line)
    assert max(products(ksp, A, transposed=each) for each in (False, True, False)) <= 22
    assert selector(ksp).children[0].builds == 1
    ksp.destroy()


def test_a_choice_that_stalls_in_one_direction_still_serves_the_other(monkeypatch):
    monkeypatch.setattr(Multigrid, "apply_transpose", lambda self, x, y: y.set(np.nan))
    s.without_methods(monkeypatch, "superlu", "mumps")
    monkeypatch.setitem(METHODS, "ilu", one_level.propose_ilu)
    monkeypatch.setattr(one_level, "forecast", lambda name, A: Forecast(2000, risk=1))
    ksp = make_ksp(s.to_mat(A := poisson(150)))
    before, _, after = (products(ksp, A, transposed=each) for each in (False, True, False))
    assert after == before
    ksp.destroy()


def test_the_choice_for_an_earlier_pattern_does_not_outlast_its_use():
    """Diffusion in a ball that grows. The first system is nearly diagonal, and is factored."""
    m, K = 30, sp.triu(cube(30), 1, "coo")
    radius = np.linalg.norm(np.indices((m, m, m)).reshape(3, -1) / m - 0.5, axis=0)
    ksp = PETSc.KSP().create(WORLD)
    with s.options(s.DROP_IN | AUTO | {"ksp_rtol": 1e-8}):
        ksp.setFromOptions()
    for reach in (0.1, 0.3, 0.9):
        inside = sp.diags(1.0 * (radius < reach))
        (links := sp.csr_matrix(inside @ (K + K.T) @ inside)).eliminate_zeros()
        ksp.setOperators(s.to_mat(A := links + sp.diags(1 - links @ np.ones(m**3))))
        if reach == 0.1:
            selector(ksp).expect(Caller(resumed="direct"))
        products(ksp, A)
        assert (selector(ksp).choice == "direct") == (reach == 0.1) or reach == 0.3
    ksp.destroy()
