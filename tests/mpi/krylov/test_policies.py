"""Bases, batches, restarts and recycling, held to counts and answers."""

import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import gmres
from systems import assert_solves, convection, make_ksp, poisson, random, run, slow, solve, to_mat

from fastgmres_mpi import native
from fastgmres_mpi.adapters.options import resolve
from fastgmres_mpi.krylov.policy import budget
from fastgmres_mpi.native import storage

A = slow()
B = random(A.shape[0])


@pytest.mark.parametrize("basis", ["chebyshev", "newton"])
def test_fitted_bases_outlast_the_power_basis(basis):
    power, fitted = (solve(A, B, settings={"basis": b, "pack": False}) for b in ("arnoldi", basis))
    assert_solves(A, B, fitted)
    assert fitted.steps[-1].basis == basis
    assert max(step.k for step in fitted.steps) > 2 * max(step.k for step in power.steps)


class Shell:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, shell, x, y):
        self.mat.mult(x, y)


@pytest.mark.parametrize(
    ("batch", "low", "high"), [("auto", 0, 0.2), (8, 0.12, 0.25), (1, 0.9, 1.1)]
)
@pytest.mark.parametrize("matrix_free", [False, True])
def test_reductions_for_each_product(batch, low, high, matrix_free, comm):
    mat = to_mat(matrix := slow(140))
    if matrix_free:
        mat = PETSc.Mat().createPython(mat.getSizes(), Shell(mat), comm=comm)
        mat.setUp()
    ksp = make_ksp(mat, "right", settings={"batch": batch, "products": "cheap"})
    solved = run(ksp, b := random(140**2))
    assert_solves(matrix, b, solved)
    assert low < ksp.getPythonContext().reductions / solved.matvecs < high
    ksp.destroy()


def as_shell(matrix, comm):
    mat = to_mat(matrix)
    return PETSc.Mat().createPython(mat.getSizes(), Shell(mat), comm=comm).setUp()


def solve_with(mat, b, **settings):
    ksp = make_ksp(mat, "right", settings=settings)
    solved = run(ksp, b)
    ksp.destroy()
    return solved


def test_a_shell_takes_about_the_products_of_full_gmres(comm):
    matrix = (poisson(40) - 0.1 * sp.identity(1600)).tocsr()
    b, norms = random(1600), []
    gmres(matrix, b, restart=1600, maxiter=1, callback=norms.append, callback_type="pr_norm")
    shell = as_shell(matrix, comm)
    default, cheap = solve_with(shell, b), solve_with(shell, b, products="cheap")
    assert_solves(matrix, b, default)
    assert len(norms) < default.matvecs < min(1.6 * len(norms), 0.7 * cheap.matvecs)
    assert solve_with(to_mat(matrix), b, products="expensive").matvecs == default.matvecs


@pytest.mark.parametrize("settings", [{}, {"max_vectors": 100}])
def test_a_shell_turns_to_inner_solves_where_restarts_would_stall(settings, comm):
    matrix = (poisson(60) - 1.1 * sp.identity(3600)).tocsr() if not settings else A
    solved = solve_with(as_shell(matrix, comm), b := random(matrix.shape[0]), **settings)
    assert_solves(matrix, b, solved)
    assert solved.steps[-1].sketched


@pytest.mark.parametrize("cap", [budget.LEAST_VECTORS, 17, 31, 150, 5000])
@pytest.mark.parametrize("outer", ["fgmres", "restarted"])
def test_the_budget_stays_under_the_cap(cap, outer):
    shares = budget.divide(resolve({"max_vectors": cap, "outer": outer}, float), 10**6)
    assert budget.FIXED_VECTORS + shares.inner_vectors + 2 * shares.cycle + 1 <= cap
    assert shares.keep < shares.cycle


@pytest.mark.parametrize("cap", [budget.LEAST_VECTORS, 31, 150])
@pytest.mark.parametrize("settings", [{}, {"outer": "restarted"}, {"pack": False}, {"nest": 2}])
def test_the_vectors_that_are_allocated_stay_under_the_cap(cap, settings, monkeypatch):
    cap = max(cap, budget.least_vectors(settings.get("nest", 1)))
    alive, peaks, zeros = [], [], storage.zeros

    def counted(*arguments, **keywords):
        array = zeros(*arguments, **keywords)
        alive.append(weakref.ref(array.base if isinstance(array.base, np.ndarray) else array))
        peaks.append(sum(ref().nbytes for ref in alive if ref() is not None))
        return array

    monkeypatch.setattr(storage, "zeros", counted)  # which every block of vectors comes from
    mat, b = to_mat(slow(200)), random(200**2)
    ksp = make_ksp(mat, "right", settings=settings | {"max_vectors": cap}, ksp_max_it=8)
    run(ksp, b)
    ksp.destroy()
    vector = (mat.getLocalSize()[0] + 3 * native.RUN) * np.dtype(PETSc.ScalarType).itemsize
    work_vectors = 3  # of PETSc's
    assert 0.7 * cap < max(peaks) / vector + work_vectors <= cap


def test_a_deflated_restart_keeps_what_a_plain_one_loses(monkeypatch):
    D, b = sp.diags(np.append(np.arange(1, 5) * 1e-4, np.linspace(0.05, 1, 1196))), random(1200)
    settings = {"max_vectors": 50, "kmax": 5}
    assert_solves(D, b, capped := solve(D, b, settings=settings))
    assert capped.iterations > 25  # half the vectors, so it has restarted
    monkeypatch.setattr(budget, "kept", lambda cycle: 0)
    assert solve(D, b, settings=settings).iterations > 1.3 * capped.iterations


def test_recycling_saves_products_and_survives_a_changed_matrix():
    D = sp.diags(np.append(np.arange(1, 5) * 1e-5, np.linspace(0.01, 1, 1196)))
    products = {}
    for recycle in (False, True):
        mat = to_mat(D)
        ksp = make_ksp(mat, "right", settings={"recycle": recycle, "kmax": 30})
        products[recycle] = 0
        for seed in range(4):
            if seed == 3:
                mat.scale(2)
            solved = run(ksp, b := random(1200, seed))
            assert_solves((1 + (seed == 3)) * D, b, solved)
            products[recycle] += solved.matvecs if seed else 0
        ksp.destroy()
    assert products[True] < 0.6 * products[False]


def test_the_numpy_twins_solve_and_say_so(monkeypatch, comm, recwarn):
    monkeypatch.setattr(native, "compiled", False)
    solved = solve(convection(34), b := random(34 * 34), "right")
    assert_solves(convection(34), b, solved)
    assert any("NumPy" in str(warning.message) for warning in recwarn) == (comm.rank == 0)
