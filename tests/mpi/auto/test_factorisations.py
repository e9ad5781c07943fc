"""The factorisations of `auto` and `direct`: each library, its remedies and its limits."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from auto_solves import AUTO, drive, make_ksp, plant, saddle, solved
from petsc4py import PETSc
from systems import WORLD, convection, cube, grid_laplacian, norm, random

import fastgmres_mpi
from fastgmres_mpi.adapters.pc import PythonPC
from fastgmres_mpi.auto.methods import direct
from fastgmres_mpi.costs import COSTS, Cost
from fastgmres_mpi.driver.hooks import Hooks
from fastgmres_mpi.facts.record import Facts
from fastgmres_mpi.machine import memory
from fastgmres_mpi.notes import Cause
from fastgmres_mpi.precond.base import Unfit
from fastgmres_mpi.precond.direct import libraries
from fastgmres_mpi.precond.direct.superlu import SuperLU

SINGULAR = "A is singular to working precision"
DIRECT = AUTO | {"pc_python_type": "fastgmres_mpi.pc.Direct"}


@pytest.fixture(params=["scipy", "mumps"])
def library(request, monkeypatch):
    """Leaves one library to factor with, and gives its name in the notes."""
    package = request.param
    if package != "scipy":
        if not libraries.has(package):
            pytest.skip(f"this PETSc has no {package}")
        monkeypatch.setattr(direct, "COSTS", COSTS._replace(superlu_flop=Cost(1e9)))
        monkeypatch.setattr(Facts, "structurally_unsymmetric", False)
    monkeypatch.setattr(libraries, "has", lambda name: name == package)
    return {"scipy": "on one rank", "mumps": "MUMPS"}[package]


@pytest.fixture
def no_room(monkeypatch):
    """The workspace of the solve itself is then the least."""
    monkeypatch.setattr(memory, "available_bytes", lambda ranks: 20e6)


@pytest.mark.parametrize(
    "A", [convection(12), saddle(12), plant(12)], ids=["plain", "saddle", "plant"]
)
@pytest.mark.parametrize("name", ["direct", "lu"])
def test_each_library_pivots_on_any_ranks(name, A, library):
    b = random(A.shape[0])
    result = solved(A, b, pc=name)
    assert result.pc == name and library in result.pc_notes[0]
    assert np.allclose(result.x, np.linalg.solve(A.toarray(), b), rtol=1e-6)


@pytest.mark.parametrize("library", ["mumps"], indirect=True)
@pytest.mark.parametrize("A", [cube(12), s.shuffled(saddle(20))], ids=["definite", "saddle point"])
def test_a_symmetric_matrix_gets_half_the_factors(A, library):
    """The zeros of the saddle point's diagonal are not stored."""
    b, entries = random(A.shape[0]), []
    for M in (A, A + 1e-3 * sp.triu(A, 1)):
        found = s.run(ksp := s.make_ksp(s.to_mat(M, diagonal=False), "right", **DIRECT), b)
        (factors,) = PythonPC.preconditioner_of(ksp.getPC()).children
        assert found.iterations == 1 and np.allclose(found.x, np.linalg.solve(M.toarray(), b))
        assert ("symmetric" in factors.title) == (M is A)
        entries.append(factors.entries)
    assert entries[0] < 0.65 * entries[1]


@pytest.mark.parametrize("library", ["mumps"], indirect=True)
def test_new_values_that_are_not_symmetric_get_an_lu(library):
    ksp, b = make_ksp(mat := s.to_mat(A := saddle(12)), "right"), random(A.shape[0])
    for M in (A, 2 * A, A + sp.triu(A, 1)):
        s.overwrite(mat, M)
        s.assert_solves(M.T, b, found := s.run(ksp, b, transposed=True))
        assert found.iterations == 1


@pytest.mark.parametrize("library", ["mumps"], indirect=True)
def test_mumps_gets_more_workspace_when_it_asks(library, monkeypatch):
    spares, factor = [], libraries.Mumps._factor_once

    def cramped_at_first(self, detects_null_pivots):
        spares.append(self._F.getMumpsIcntl(14))
        if len(spares) < 3:
            raise Unfit(Cause.NO_WORKSPACE)
        factor(self, detects_null_pivots)

    monkeypatch.setattr(libraries.Mumps, "_factor_once", cramped_at_first)
    assert library in solved(convection(20), pc="direct").pc_notes[-1]
    assert spares == [60, 240, 960]


@pytest.mark.parametrize("library", ["mumps"], indirect=True)
def test_mumps_pivots_more_strictly_when_its_factors_fail(library, monkeypatch):
    apply = libraries.Mumps.apply

    def spoilt(self, x, y):
        apply(self, x, y) if self._F.getMumpsCntl(1) > 0.1 else y.set(np.nan)

    monkeypatch.setattr(libraries.Mumps, "apply", spoilt)
    first, second = solved(convection(20), pc="direct").pc_notes
    assert first == "direct (MUMPS): it gave values that are not finite"
    assert second.startswith("direct (MUMPS, strict pivoting): chosen")


def singular_systems():
    empty_row = convection(30).tolil()
    empty_row[450] = 0
    twin_rows = convection(30).tolil()
    twin_rows[450] = twin_rows[17]
    return {
        "Neumann": grid_laplacian(30),
        "empty row": empty_row.tocsr(),
        "twins": twin_rows.tocsr(),
    }


@pytest.mark.parametrize("name", singular_systems())
def test_a_singular_system_is_solved_if_it_can_be_and_else_named(name, library):
    A = singular_systems()[name]
    solved(A, A @ random(900))
    b = random(900) + 1
    result = fastgmres_mpi.solve(A, b, comm=WORLD)
    assert not result.converged and result.pc_notes[-1] == SINGULAR
    assert result.matvecs < 1500
    assert result.relative_residual <= 1
    rounding = 1e-15 * norm(abs(A) @ abs(result.x))
    assert abs(result.relative_residual * norm(b) - norm(b - A @ result.x)) <= rounding


def test_factors_that_do_not_fit_are_never_begun(no_room, monkeypatch):
    for kind in (SuperLU, libraries.Mumps):
        monkeypatch.setattr(kind, "set_up", lambda self, P: pytest.fail("it was begun"))
    A, b = cube(30), random(27000)
    result = fastgmres_mpi.solve(A, b, comm=WORLD, pc="direct")
    assert result.reason == "DIVERGED_PC_FAILED" and not result.x.any()
    assert result.pc_notes and all("MB on a rank" in note for note in result.pc_notes)
    assert solved(A, b).pc != "direct"


def test_a_plant_whose_band_would_not_fit_is_factored_with_a_bound_on_fill(no_room):
    result = solved(plant(60))
    assert "SuperLU on one rank" in result.pc_notes[-1] and result.outer_iterations <= 3


def test_a_pattern_that_is_singular_is_named():
    A = sp.random(2000, 2000, 1.5e-3, format="csr", random_state=0)
    result = fastgmres_mpi.solve(A, random(2000), comm=WORLD)
    assert not result.converged and result.pc_notes[-1] == SINGULAR
    assert result.matvecs < 1500


class Watch(Hooks):
    def __init__(self, left):
        self.left, self.titles = left, []

    def seconds_left(self):
        return self.left

    def setting_up(self, title):
        self.titles.append(title)
        return nullcontext()


def test_a_factorisation_is_announced_and_not_begun_without_time_for_it():
    assert drive(cube(24), "direct", hooks=(watch := Watch(1e9))).converged
    assert watch.titles[-1].startswith("direct (")
    late = drive(cube(24), "direct", hooks=Watch(0 if WORLD.rank == 0 else 1e9))
    assert late.reason == "STOPPED" and late.relative_residual == 1


def test_a_stop_during_a_factorisation_still_gets_its_step():
    watch = Watch(1e9)
    watch.wants_stop = lambda: watch.titles[-1].startswith("direct (")
    result = drive(cube(24), "direct", hooks=watch)
    assert result.converged and result.outer_iterations == 1


def test_the_pc_serves_transpose_solves(library):
    ksp, b = make_ksp(s.to_mat(plant(20)), "left"), random(400)
    s.assert_solves(plant(20).T, b, s.run(ksp, b, transposed=True))
    ksp.destroy()


def test_the_pc_remembers_its_choice_and_its_ordering(library, monkeypatch):
    ksp = make_ksp(mat := s.to_mat(A := saddle(12) + sp.triu(saddle(12), 1)), "right")
    s.run(ksp, b := random(A.shape[0]))
    monkeypatch.setattr(direct._FactorisationProposal, "refine", None)
    for factor in (2, 3):
        mat.diagonalScale(s.to_vec(scales := np.linspace(1, factor, len(b)), mat))
        found = s.run(ksp, b)
        s.assert_solves(A := sp.diags(scales) @ A, b, found)
        assert found.iterations == 1
    assert library in PythonPC.preconditioner_of(ksp.getPC()).notes[-1].subject
    ksp.destroy()


@pytest.mark.parametrize("kind", ["dense", "baij"])
def test_other_formats_are_factored_too(kind, library, monkeypatch):
    s.without_one_level_methods(monkeypatch)
    mat = s.to_mat(A := saddle(6)).convert(kind)
    result = fastgmres_mpi.solve(mat, b := random(A.shape[0]))
    assert result.pc == "direct" and norm(b - A @ result.x) <= 1e-6 * norm(b)


def direct_ksp(mat):
    return s.make_ksp(mat, "right", "python", pc_python_type="fastgmres_mpi.pc.Direct")


def test_new_values_in_another_mat_leave_the_first_alone(library):
    ksp = direct_ksp(first := s.to_mat(A := convection(30)))
    size = first.norm()
    for factor in (1, 2, 4):
        ksp.setOperators(mat := first if factor == 1 else s.to_mat(factor * A), mat)
        assert s.steps_to_solve(ksp, factor * A) == 1 and first.norm() == size
    ksp.destroy()


def test_a_dense_matrix_whose_zeros_are_filled_is_analysed_again(library):
    A = s.poisson(25).toarray()
    ksp = direct_ksp(mat := s.to_mat(sp.csr_matrix(A)).convert("dense", PETSc.Mat()))
    for filling in (0, 1e-3):
        mat.getDenseArray()[:] = (A + filling)[slice(*mat.getOwnershipRange())]
        mat.assemble()
        assert s.steps_to_solve(ksp, A + filling) == 1
    ksp.destroy()
