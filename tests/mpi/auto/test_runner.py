"""`auto` and `direct`: what they choose, when they change their minds, and how they end."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from systems import WORLD, convection, cube, grid_laplacian, laplacian, norm, random

import fastgmres_mpi
from fastgmres_mpi.adapters.pc import PythonPC
from fastgmres_mpi.auto.methods import direct, multigrid, one_level
from fastgmres_mpi.auto.model import Forecast
from fastgmres_mpi.costs import COSTS, Cost
from fastgmres_mpi.driver.hooks import Hooks, Snapshot
from fastgmres_mpi.driver.solve import Driver
from fastgmres_mpi.facts.record import Facts
from fastgmres_mpi.krylov.method.outer import FGMRES
from fastgmres_mpi.machine import memory
from fastgmres_mpi.notes import Cause
from fastgmres_mpi.precond.base import Unfit
from fastgmres_mpi.precond.direct import libraries
from fastgmres_mpi.precond.direct.superlu import SuperLU

SINGULAR = "A is singular to working precision"
AUTO = {"pc_type": "python", "pc_python_type": "fastgmres_mpi.Auto"}
DIRECT = AUTO | {"pc_python_type": "fastgmres_mpi.pc.Direct"}


def saddle(m):
    """Mixed Poisson, with a zero block."""
    step = sp.diags([-1.0, 1.0], [-1, 0], (m + 1, m))
    G = sp.vstack([sp.kron(step, sp.identity(m)), sp.kron(sp.identity(m), step)])
    return sp.bmat([[sp.identity(G.shape[0]), G], [G.T, None]], "csr")


def plant(m):
    """Rows in no order and of every scale, so that the diagonal is all but empty."""
    rng = np.random.default_rng(0)
    A = sp.diags(10 ** rng.uniform(-2, 2, m * m)) @ convection(m)
    return sp.csr_matrix(A)[rng.permutation(m * m)]


def ilu_first(name, A):
    return Forecast(10 if name == "ilu" else 1000, risk=1)


def solved(A, b=None, **arguments):
    b = random(A.shape[0]) if b is None else b
    result = fastgmres_mpi.solve(A, b, comm=WORLD, **arguments)
    assert result.converged, result
    assert norm(b - A @ result.x) <= 1e-6 * norm(b)
    # The steps keep the norms as the iteration gave them. Only a true residual may show a rise.
    raw = np.array([1, *(step.residual / norm(b) for step in result.steps)])
    assert all(result.steps[k].recomputed for k in np.flatnonzero(np.diff(raw) > 1e-9))
    changed = ~np.isclose(result.history, raw, rtol=0.01, atol=0)
    assert result.history_corrected == np.flatnonzero(changed).tolist()
    checked = [step.residual / norm(b) for step in result.steps if step.recomputed]
    assert (np.diff([1, *checked]) <= 1e-9).all()
    assert checked[-1] == pytest.approx(norm(b - A @ result.x) / norm(b), rel=0.01, abs=1e-12)
    return result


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


def test_a_tolerance_below_rounding_is_not_blamed_on_the_matrix():
    result = fastgmres_mpi.solve(convection(30), random(900), comm=WORLD, rtol=1e-19)
    assert result.reason == "DIVERGED_BREAKDOWN" and result.relative_residual < 1e-14
    assert len(result.pc_notes) == 1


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


def test_a_bad_option_for_the_chosen_one_is_refused_by_name():
    name = "sub_pc_type" if WORLD.size > 1 else "pc_factor_mat_ordering_type"
    with s.options({name: "bogus"}), pytest.raises(fastgmres_mpi.InputError, match="bogus"):
        solved(cube(24, shift=-1), exclude="jacobi none multilevel")


class Watch(Hooks):
    def __init__(self, left):
        self.left, self.titles = left, []

    def seconds_left(self):
        return self.left

    def setting_up(self, title):
        self.titles.append(title)
        return nullcontext()


def drive(A, pc="auto", **arguments):
    driver = Driver(mat := s.to_mat(A), pc=pc)
    result = driver.solve(s.to_vec(random(A.shape[0]), mat), mat.createVecRight(), **arguments)
    driver.destroy()
    return result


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


@pytest.mark.parametrize("name", ["jacobi", "multilevel", "direct"])
def test_a_resumed_solve_begins_with_its_earlier_choice(name):
    rows = s.to_mat(A := cube(20)).getLocalSize()[0]
    result = drive(A, resume=Snapshot(np.zeros(rows, PETSc.ScalarType), name, 0, ()))
    assert result.converged and result.pc == name


def make_ksp(mat, side, **petsc):
    return s.make_ksp(mat, side, **AUTO, **petsc)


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
