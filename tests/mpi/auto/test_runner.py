"""`auto`: what it chooses, when it switches, and how it serves a KSP."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from auto_solves import AUTO, drive, make_ksp, plant, saddle, solved
from petsc4py import PETSc
from systems import WORLD, convection, cube, grid_laplacian, laplacian, norm, random

import fastgmres_mpi
from fastgmres_mpi.adapters.pc import PythonPC
from fastgmres_mpi.auto.methods import multigrid, one_level
from fastgmres_mpi.auto.model import Forecast
from fastgmres_mpi.driver.hooks import Snapshot
from fastgmres_mpi.facts.record import Facts
from fastgmres_mpi.krylov.method.outer import FGMRES
from fastgmres_mpi.notes import Cause


def ilu_first(name, A):
    return Forecast(10 if name == "ilu" else 1000, risk=1)


@pytest.mark.parametrize(
    "A, choices",
    [
        (s.poisson(40), {"direct"}),
        (cube(60), {"multilevel"}),
        (cube(24, shift=-10), {"ilu", "jacobi", "none"}),
        (sp.kronsum(laplacian(300), laplacian(300)), {"multilevel"}),
        (saddle(250), {"schur"}),
        (plant(60), {"direct"}),
    ],
    ids=["small", "solid", "short time step", "large", "saddle point", "plant"],
)
def test_the_choice_suits_the_structure_and_repeats(A, choices):
    first, second = solved(A), solved(A)
    assert first.pc in choices and "chosen, as" in first.pc_notes[-1]
    assert (first.history, first.pc_notes) == (second.history, second.pc_notes)
    assert WORLD.bcast(first.pc_notes) == first.pc_notes


@pytest.mark.parametrize(
    "A, dimension", [(convection(90), 2), (s.shuffled(convection(90)), 2), (cube(30), 3)]
)
def test_planes_are_told_from_solids(A, dimension):
    assert Facts(s.to_mat(A)).dimension == dimension


def test_it_moves_up_from_a_slow_start_and_keeps_its_gain(monkeypatch):
    starts, begin_cycle = [], FGMRES.open
    monkeypatch.setattr(
        FGMRES, "open", lambda self, r, beta: starts.append(beta) or begin_cycle(self, r, beta)
    )
    monkeypatch.setattr(one_level, "forecast", lambda name, A: Forecast(30, risk=1))
    monkeypatch.setattr(multigrid, "forecast", lambda name, A: Forecast(5, risk=1))
    s.without_methods(monkeypatch, "jacobi", "none", "block_ilu")
    result = solved(s.poisson(200) - 0.1 * sp.identity(40000))
    assert result.pc == "direct" and "ilu: it was slow" in result.pc_notes
    assert "multilevel: the row sums show an indefinite operator" in result.pc_notes
    assert [step.iteration for step in result.steps] == list(range(1, len(result.steps) + 1))
    assert result.history[-2] < result.history[1] < 1
    assert starts[-1] / starts[0] == pytest.approx(result.history[-2])  # the LU went on from there


def test_an_indefinite_operator_is_soon_factored():
    result = solved(A := s.poisson(200) - 0.02 * sp.identity(40000))
    assert result.pc == "direct" and result.matvecs < solved(A, pc="ilu").matvecs / 2


def test_it_passes_over_an_ilu_that_fails(monkeypatch):
    s.without_methods(monkeypatch, "superlu", "mumps")
    monkeypatch.setattr(one_level, "forecast", ilu_first)
    result = solved(sp.kron(convection(12), [[0, 1], [1, 0]], format="csr"))
    assert result.pc != "ilu" and "ilu: its set-up failed" in result.pc_notes


def test_it_passes_over_an_ilu_that_does_harm(monkeypatch):
    """Its triangular solves grow exponentially along each line of the grid."""
    monkeypatch.setattr(one_level, "forecast", ilu_first)
    line = sp.diags([-4.0, 2.0, 2.0], [-1, 0, 1], (24, 24))
    windy = sp.kronsum(sp.kronsum(line, line), line) + sp.diags([7.0, -7.0], [-2, 2], (24**3,) * 2)
    result = solved(windy)
    assert result.pc != "ilu" and any(note.startswith("ilu: ") for note in result.pc_notes)


def test_a_tolerance_below_rounding_is_not_blamed_on_the_matrix():
    result = fastgmres_mpi.solve(convection(30), random(900), comm=WORLD, rtol=1e-19)
    assert result.reason == "DIVERGED_BREAKDOWN" and result.relative_residual < 1e-14
    assert len(result.pc_notes) == 1


def test_a_bad_option_for_the_chosen_one_is_refused_by_name():
    name = "sub_pc_type" if WORLD.size > 1 else "pc_factor_mat_ordering_type"
    with s.options({name: "bogus"}), pytest.raises(fastgmres_mpi.InputError, match="bogus"):
        solved(cube(24, shift=-1), exclude="jacobi none multilevel")


@pytest.mark.parametrize("name", ["jacobi", "multilevel", "direct"])
def test_a_resumed_solve_begins_with_its_earlier_choice(name):
    rows = s.to_mat(A := cube(20)).getLocalSize()[0]
    result = drive(A, resume=Snapshot(np.zeros(rows, PETSc.ScalarType), name, 0, ()))
    assert result.converged and result.pc == name


@pytest.mark.parametrize("side", s.SIDES)
@pytest.mark.parametrize("A", [saddle(20), cube(24)], ids=["saddle point", "solid"])
def test_the_pc_serves_either_side_with_the_true_norm(A, side):
    b = random(A.shape[0])
    found = s.run(make_ksp(s.to_mat(A), side), b, x0=1e-3 * b)
    s.assert_solves(A, b, found)
    assert found.norm == pytest.approx(norm(b - A @ found.x), rel=1e-3, abs=1e-13 * norm(b))
    assert len(found.history) == found.iterations + 1


def test_factors_of_another_matrix_may_be_slow_without_having_failed():
    A, b = plant(20), random(400)
    rough = sp.diags(np.random.default_rng(0).uniform(1, 30, 400)) @ A
    ksp = s.make_ksp(s.to_mat(A), "right", pmat=s.to_mat(rough), **AUTO)
    s.assert_solves(A, b, s.run(ksp, b))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("A", [laplacian(2), saddle(12), cube(24)], ids=["two", "saddle", "solid"])
def test_scale_and_ranks_without_rows_change_nothing(A, scale):
    counts = [0] * (WORLD.size - 1) + [A.shape[0]]
    b = random(A.shape[0])
    result = fastgmres_mpi.solve(s.to_mat(scale * A, counts=counts), b)
    assert result.converged and norm(b - scale * A @ result.x) <= 1e-6 * norm(b)


def test_the_pc_removes_a_null_space_on_the_left():
    mat, b = s.to_mat(A := grid_laplacian(30)), random(900)
    mat.setNullSpace(PETSc.NullSpace().create(constant=True, comm=WORLD))
    found = s.run(make_ksp(mat, "left"), b := b - b.mean())
    s.assert_solves(A, b, found)
    assert abs(found.x.mean()) < 1e-10


@pytest.mark.parametrize("bad", [0, np.nan], ids=["singular", "not finite"])
def test_the_pc_recovers_from_a_bad_matrix(bad):
    A, b = convection(30), random(900)
    spoilt = A.copy()
    spoilt.data[slice(*A.indptr[450:452])] = bad
    ksp = make_ksp(mat := s.to_mat(spoilt), "right")
    assert s.run(ksp, b).reason < 0 and s.run(ksp, 2 * b).reason < 0
    s.to_mat(A).copy(mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    s.assert_solves(A, b, found := s.run(ksp, b))
    assert found.iterations == 1


@pytest.mark.parametrize("A", [saddle(20), cube(24)], ids=["saddle point", "solid"])
def test_the_pc_serves_gmres_and_says_what_it_chose(A, tmp_path):
    mat, b = s.to_mat(A), random(A.shape[0])
    ksp = make_ksp(mat, "right", ksp_type="gmres")
    ksp.solve(s.to_vec(b, mat), x := mat.createVecRight())
    assert norm(b - A @ s.whole(x)) <= 1e-7 * norm(b)
    path = WORLD.bcast(tmp_path / "view.txt")
    ksp.view(viewer := PETSc.Viewer().createASCII(str(path), comm=WORLD))
    viewer.destroy()
    WORLD.Barrier()
    assert ": chosen, as" in path.read_text()


def test_gmres_gets_no_method_that_only_a_ksp_that_can_switch_would_risk(monkeypatch):
    monkeypatch.setattr(one_level, "forecast", lambda name, A: Forecast(60, risk=1.5))
    A, b = s.poisson(150), random(150**2)
    ksp = make_ksp(s.to_mat(A), "right", ksp_type="gmres")
    assert norm(b - A @ s.run_any(ksp, b)) <= 1e-7 * norm(b) and ksp.getIterationNumber() < 25
    causes = [note.cause for note in PythonPC.preconditioner_of(ksp.getPC()).notes]
    assert causes[0] is Cause.UNSURE and causes[-1] is Cause.LARGE
    ksp.destroy()
