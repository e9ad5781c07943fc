"""In place of gmres in someone else's program, where most solves are short, nested or noisy."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from petsc4py import PETSc
from systems import SIDES, Reason, assert_solves, convection, make_ksp, random, run, to_mat, whole

import fastgmres_mpi
from fastgmres_mpi import native
from fastgmres_mpi.krylov.iterates import Iterates

A, B = convection(40), random(1600)
sides = pytest.mark.parametrize("side", SIDES)


class Counting:
    """A shell around a Mat or a PC. Its results may be noisy."""

    def __init__(self, apply, noise=0.0):
        self._apply, self._noise, self.count = apply, noise, 0

    def apply(self, _, x, y):
        self.count += 1
        self._apply(x, y)
        if self._noise:
            y.array *= 1 + self._noise * np.random.default_rng(self.count).normal(size=len(y.array))

    mult = apply


def shell(mat, noise=0.0):
    wrapped = PETSc.Mat().createPython(mat.getSizes(), Counting(mat.mult, noise), mat.getComm())
    wrapped.setUp()
    return wrapped


def applications(kind, side, matrix=A, **inner):
    """Of a preconditioner that is a KSP of its own, by a solver of this kind."""
    mat, b = to_mat(matrix), random(matrix.shape[0])
    own = make_ksp(mat, "left", **inner)
    ksp = make_ksp(mat, side, ksp_gmres_restart=300, **kind)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(counter := Counting(own.solve))
    x = mat.createVecRight()
    ksp.solve(systems.to_vec(b, mat), x)
    assert ksp.getConvergedReason() > 0
    assert systems.residual(matrix, b, whole(x)) < 1e-6 * systems.norm(b)
    ksp.destroy()
    own.destroy()
    return counter.count


@sides
@pytest.mark.parametrize(
    "inner", [{"pc": "gamg"}, {"pc": "asm", "sub_pc_type": "lu"}, {"pc": "redundant"}], ids=str
)
def test_a_short_solve_loses_no_application(side, inner):
    """But perhaps for the recomputed residual, which applies a left preconditioner."""
    ours, theirs = (
        applications(kind, side, ksp_type="preonly", **inner)
        for kind in ({}, {"ksp_type": "gmres"})
    )
    assert ours <= theirs + (side == "left" and inner["pc"] != "redundant")


@pytest.mark.parametrize("guess", [None, random(1600, 3)], ids=["zero", "guess"])
def test_on_the_left_the_true_residual_seldom_costs_an_application(guess):
    matrix = systems.poisson(40) + (3 + 1j if systems.COMPLEX else 3) * sp.identity(1600)
    mat = to_mat(matrix)
    jacobi = make_ksp(mat, "left", "jacobi", ksp_type="preonly")
    extra = []
    for rtol in np.logspace(-3, -9, 10):
        counts = []
        for kind in ({"ksp_type": "gmres"}, {}):
            ksp = make_ksp(mat, "left", ksp_rtol=rtol, **kind)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(counter := Counting(jacobi.solve))
            ksp.setInitialGuessNonzero(guess is not None)
            x = systems.to_vec(0 * B if guess is None else guess, mat)
            ksp.solve(systems.to_vec(B, mat), x)
            counts.append(counter.count)
            reason, norm = ksp.getConvergedReason(), ksp.getResidualNorm()
            ksp.destroy()
        true = systems.residual(matrix, B, whole(x), "left", "jacobi")
        assert reason > 0 and norm == pytest.approx(true, rel=1e-4, abs=0)
        assert true <= rtol * systems.residual(matrix, B, 0 * B, "left", "jacobi")
        extra.append(counts[1] - counts[0])
    jacobi.destroy()
    assert max(extra) <= 1 and np.median(extra) <= 0, extra


def test_a_forecast_step_costs_little_where_a_left_preconditioner_varies(monkeypatch):
    mat, counts = to_mat(A), []
    exact = make_ksp(mat, "left", "redundant", ksp_type="preonly")
    for first_step in (Iterates.try_forecast, lambda self, tol: False):
        monkeypatch.setattr(Iterates, "try_forecast", first_step)
        ksp = make_ksp(mat, "left", ksp_rtol=1e-6)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(counter := Counting(exact.solve, noise=0.1))
        assert_solves(A, B, run(ksp, B), rtol=1e-4)
        counts.append(counter.count)
        ksp.destroy()
    exact.destroy()
    assert counts[0] <= 1.2 * counts[1] + 1, counts


@pytest.mark.parametrize("steps", [2, 5])
def test_a_preconditioner_that_varies_costs_no_more_than_in_fgmres(steps):
    inner = {"ksp_type": "gmres", "ksp_max_it": steps}
    ours, theirs = (
        applications(kind, "right", convection(60, 0.05), **inner)
        for kind in ({}, {"ksp_type": "fgmres"})
    )
    assert ours <= theirs + 2


@pytest.mark.parametrize("noise", [1e-10, 1e-7, 1e-4])
def test_a_noisy_operator_costs_few_more_products(noise):
    matrix = sp.kronsum(systems.laplacian(90), systems.laplacian(90))
    mat, b = to_mat(matrix), random(8100)
    exact, noisy = (
        run(make_ksp(shell(mat, size), "right", ksp_rtol=1e-3), b) for size in (0, noise)
    )
    assert_solves(matrix, b, noisy, rtol=1.1e-3)
    assert noisy.matvecs < 1.5 * exact.matvecs


@sides
def test_a_small_iteration_limit_is_on_outer_steps(side):
    solved = systems.solve(A, B, side, "jacobi", ksp_max_it=5)
    assert_solves(A, B, solved, side, "jacobi")
    assert solved.matvecs > 80


def test_a_long_solve_turns_to_sketches_and_the_next_begins_with_them():
    matrix = sp.kronsum(systems.laplacian(120), systems.laplacian(120))
    ksp = make_ksp(to_mat(matrix), "right")
    first, second = (run(ksp, random(120**2, seed)) for seed in range(2))
    assert not first.steps[0].sketched and first.steps[-1].sketched
    assert all(step.sketched for step in second.steps)
    ksp.destroy()


def test_the_papers_settings_take_no_fgmres_iterations():
    solved = systems.solve(A, B, "right", "bjacobi", {"basis": "arnoldi", "batch": 1})
    assert_solves(A, B, solved)
    assert all(step.sketched for step in solved.steps)


@sides
@pytest.mark.parametrize("compiled", [True, False], ids=["c", "numpy"])
@pytest.mark.filterwarnings("ignore:fastGMRES kernel")
def test_a_smoother_takes_the_steps_of_gmres(side, compiled, monkeypatch):
    monkeypatch.setattr(native, "compiled", compiled)
    mat, answers = to_mat(A), []
    for kind in ({}, {"ksp_type": "gmres"}):
        counted = {"ksp_norm_type": "none", "ksp_convergence_test": "skip", "ksp_max_it": 7}
        ksp = make_ksp(mat, side, "jacobi", **counted, **kind)
        ksp.solve(systems.to_vec(B, mat), x := mat.createVecRight())
        assert (ksp.getConvergedReason(), ksp.getIterationNumber()) == (Reason.CONVERGED_ITS, 7)
        answers.append(whole(x))
        ksp.destroy()
    np.testing.assert_allclose(*answers, atol=1e-10)


def test_one_option_after_registering():
    fastgmres_mpi.register()
    ksp = PETSc.KSP().create(systems.WORLD)
    ksp.setOperators(to_mat(A))
    chosen = {"ksp_type": "fastgmres", "ksp_fastgmres_seed": 4, "ksp_pc_side": "right"}
    smoothers = {"pc_type": "gamg", "mg_levels_ksp_type": "fastgmres"}
    with systems.options(chosen | smoothers):
        ksp.setFromOptions()
        ksp.setFromOptions()
        assert_solves(A, B, run(ksp, B), rtol=1e-5)
    assert ksp.getPythonContext().settings["seed"] == 4
    assert ksp.getPC().getMGSmoother(1).getPythonContext().matvecs in (2, 3)
    ksp.destroy()


@sides
@pytest.mark.parametrize(
    "method", [{"snes_type": "newtontr"}, {"snes_mf_operator": None}, {"snes_mf": None}], ids=str
)
def test_newton_takes_no_more_evaluations_than_with_gmres(side, method):
    """On Bratu's problem. The trust region asks for the iterate without giving a vector."""
    matrix = 21**2 * sp.kronsum(systems.laplacian(20), systems.laplacian(20))
    K, J, counts = to_mat(matrix), to_mat(matrix), []

    def function(snes, u, f):
        counts[-1] += 1
        K.mult(u, f)
        f.array -= 6 * np.exp(u.array_r)

    def jacobian(snes, u, A, P):
        K.copy(P)
        P.setDiagonal(K.getDiagonal() - systems.to_vec(6 * np.exp(whole(u)), K))
        A.assemble()

    for kind in (systems.DROP_IN, {"ksp_type": "gmres"}):
        counts.append(0)
        snes, u = PETSc.SNES().create(systems.WORLD), K.createVecRight()
        u.set(0.3)
        snes.setFunction(function, K.createVecLeft())
        snes.setJacobian(jacobian, J)
        linear = {"ksp_pc_side": side, "pc_type": "none" if "snes_mf" in method else "jacobi"}
        with systems.options(kind | method | linear):
            snes.setFromOptions()
            snes.solve(None, u)
        assert systems.norm(matrix @ whole(u) - 6 * np.exp(whole(u))) < 1e-4
        snes.destroy()
    assert counts[0] <= 1.1 * counts[1] + 2


def test_bicgstab_gets_through_an_unstable_ilu(comm):
    line = sp.diags([-4.0, 2.0, 2.0], [-1, 0, 1], (30, 30))
    matrix = sp.block_diag([sp.kronsum(sp.kronsum(line, line), line)] * comm.size)
    b = random(matrix.shape[0])
    solved = systems.solve(matrix, b, "right", "bjacobi", ksp_rtol=1e-6)
    assert_solves(matrix, b, solved, rtol=1e-6)
    assert "bicgstab" in [step.basis for step in solved.steps] and solved.matvecs < 300
