"""How good x is said to be, and why a solve is said to have failed."""

import coupled_systems as c
import hard_systems as h
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from scipy.sparse.linalg import aslinearoperator, spsolve
from systems import WORLD, convection, norm, random

from fastgmres_mpi import Solver, native, solve
from fastgmres_mpi.auto.methods import direct
from fastgmres_mpi.machine import memory
from fastgmres_mpi.precond.direct import libraries, superlu

AUTO = {"pc_python_type": "fastgmres_mpi.Auto"}
needs_mumps = pytest.mark.skipif(not libraries.has("mumps"), reason="needs MUMPS")


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("form", ["aij", "baij", "dense", "numpy kernel"])
def test_the_backward_error_is_componentwise(form, transposed, monkeypatch):
    A, b = sp.diags(np.logspace(0, 3, 400)) @ convection(20), random(400)
    mat = s.to_mat(A).convert("aij" if " " in form else form)
    with Solver(mat, pc="jacobi", rtol=1e-4) as solver:
        solver.solve(b)
        monkeypatch.setattr(native, "compiled", " " not in form)
        result, A = solver.solve(b, transpose=transposed), A.T if transposed else A
    expected = (abs(b - A @ result.x) / (abs(A) @ abs(result.x) + abs(b))).max()
    assert result.backward_error == pytest.approx(expected, rel=1e-6)
    assert result.error_estimate is result.diagnosis is None


def test_a_matrix_free_operator_has_an_estimate_but_no_backward_error():
    A, b = convection(12), random(144)
    result = solve(aslinearoperator(A), b, rtol=1e-4, estimate_error=True)
    true = norm(result.x - spsolve(A.tocsc(), b)) / norm(result.x)
    assert result.backward_error is None and result.error_estimate == pytest.approx(true, rel=0.5)


@pytest.mark.parametrize("pc", ["ilu", "multilevel", "none"])
def test_the_estimate_is_near_the_true_error(pc):
    A, b = s.poisson(60), random(3600)
    plain, result = (solve(A, b, pc=pc, comm=WORLD, estimate_error=e) for e in (False, True))
    true = norm(result.x - (exact := spsolve(sp.csc_matrix(A), b))) / norm(exact)
    assert np.array_equal(plain.x, result.x) and plain.history == result.history
    assert 0.5 < result.error_estimate / true < 2 and result.matvecs <= 2.2 * plain.matvecs


def test_the_estimate_sees_the_error_of_a_factorisation():
    """Integers make b exact, and so the solution known."""
    A = sp.csr_matrix((line := s.laplacian(300)) @ line)
    x = np.round(1e4 * np.sin(np.arange(300) / 100))
    result = solve(A, A @ x, pc="direct", comm=WORLD, estimate_error=True)
    assert 0.1 < result.error_estimate / (norm(result.x - x) / norm(x)) < 10


@pytest.mark.parametrize(
    "name, pc",
    [("wall", "ilu"), ("ring", "ilu"), ("thinner wall", "jacobi"), ("curl-curl", "multilevel")],
)
def test_an_error_that_the_residual_hides_is_estimated_or_the_estimate_is_doubted(name, pc):
    if name == "curl-curl":
        A = c.eddy(9, sigma=1e-7)[0].A
        b = A @ random(A.shape[0])
    else:
        A, b = h.barrier(60, 1e-11 if " " in name else 1e-8, name.split()[-1])
    result = solve(A, b, pc=pc, rtol=1e-6, estimate_error=True, comm=WORLD)
    true = h.error(result.x, h.exact(A, b))
    assert result.converged and true > 0.1
    doubted = any("unreliable" in note for note in result.pc_notes)
    assert doubted or 0.1 < result.error_estimate / true < 10


def test_a_column_with_a_nan_spoils_the_errors_of_its_block():
    B = random((400, 3))
    B[7, 1] = np.nan
    for arguments in ({}, {"rtol": 1e-6, "estimate_error": True}):
        result = solve(convection(20), B, comm=WORLD, **arguments)
        assert np.isnan(result.backward_error) and np.isnan(result.error_estimate)


@pytest.mark.parametrize("estimate_error", [False, True])
def test_a_failure_that_leaves_x_zero_has_no_estimate(estimate_error):
    limits = {"max_it": 0, "estimate_error": estimate_error}
    result = solve(convection(20), random(400), pc="ilu", comm=WORLD, **limits)
    assert not (result.converged or result.x.any()) and result.error_estimate is None


def test_each_field_has_its_estimate():
    system = c.stokes(4)
    result = solve(system.A, b := system.load(), pc="schur", comm=WORLD, estimate_error=True)
    estimates = {field["role"]: field["error_estimate"] for field in result.fields}
    ratios = np.divide([estimates["primal"], estimates["dual"]], system.errors(b, result.x))
    assert (abs(np.log(ratios)) < np.log(2)).all()


def test_the_estimate_of_a_failed_solve_is_called_unreliable():
    limits = {"max_it": 2, "kmax": 3, "estimate_error": True}
    result = solve(s.poisson(60), random(3600), pc="none", comm=WORLD, **limits)
    assert "unreliable" in result.pc_notes[-1] and "-ksp_max_it" in result.diagnosis


@pytest.mark.parametrize("pc", ["auto", "ilu", "none"])
@pytest.mark.parametrize("where", ["A", "b", "the initial guess"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_entry_that_is_not_finite_is_named(where, value, pc):
    A, b, x0 = convection(20).tolil(), random(400), np.ones(400)
    {"A": A, "b": b}.get(where, x0)[(312, 313) if where == "A" else 312] = value
    result = solve(s.to_mat(A), b, x0, pc=pc)
    assert result.diagnosis.startswith(f"{where} has a NaN or an infinite entry in row 312 ")


@pytest.mark.parametrize("pc", ["auto", "none"])
def test_a_transposed_solve_names_the_row_of_a_itself(pc):
    A = convection(20).tolil()
    A[7, 337] = np.nan
    with Solver(A, pc=pc, comm=WORLD) as solver:
        assert "in row 7 " in solver.solve(random(400), transpose=True).diagnosis


@pytest.mark.parametrize("transposed", [False, True])
def test_a_forgotten_boundary_condition_is_named_at_once(transposed):
    A, b = s.grid_laplacian(100), random(10000) + 0.1
    with Solver(A, exclude="ilu jacobi", comm=WORLD) as solver:
        result = solver.solve(b, transpose=transposed)
        assert solver.solve(b - b.mean()).converged
    assert result.reason == "DIVERGED_BREAKDOWN" and result.matvecs < 50
    assert "constants are in its null space" in result.diagnosis and "boundary" in result.diagnosis
    least = abs(b.mean()) * 100 / norm(b)
    assert result.relative_residual == pytest.approx(norm(b - A @ result.x) / norm(b))
    assert min(result.history) == pytest.approx(least)


def test_other_singular_systems_are_named():
    A = convection(20).tolil()
    A[77] = 0
    assert "row 77 (counted from 0) is empty" in solve(A, random(400), comm=WORLD).diagnosis
    A[77] = A[78]
    assert "b is not in its range" in solve(A, random(400), comm=WORLD).diagnosis


@pytest.mark.parametrize("m", [30, 60])
def test_a_b_in_the_range_is_not_said_to_be_outside_it(m):
    B = h.incidence(m)
    A = B.T @ sp.diags(10 ** np.random.default_rng(0).uniform(-3, 3, B.shape[0])) @ B
    result = solve(A, A @ random(m * m), pc="jacobi", max_vectors=16, rtol=1e-10, comm=WORLD)
    assert not result.converged and "range" not in result.diagnosis


def test_the_range_is_not_judged_where_only_the_rows_sum_to_zero():
    A = sp.diags(np.linspace(1, 50, 400)) @ s.grid_laplacian(20)
    result = solve(A, A @ random(400), pc="none", max_it=2, kmax=3, comm=WORLD)
    assert "constants are in its null space" in result.diagnosis and "range" not in result.diagnosis


@pytest.mark.parametrize("limit", [60, 10000])
def test_enclosed_flow_with_a_net_source_is_called_singular(limit):
    system = c.stokes(3, closed=True)
    b = system.load() + 1e-2 * (system.field == 1)
    result = solve(system.A, b, pc="schur", max_it=limit, comm=WORLD)
    assert result.diagnosis.startswith("A is singular: constants in one field are in its null")
    assert "b is not in its range" in result.diagnosis
    assert not any("give them as fields" in note for note in result.pc_notes)


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="needs hypre")
def test_a_pc_without_a_transpose_is_named():
    with Solver(convection(30), pc="hypre", max_it=50, comm=WORLD) as solver:
        result = solver.solve(random(900), transpose=True)
    assert "has no transpose" in result.diagnosis


def test_a_tolerance_below_rounding_ends_the_solve_without_another_preconditioner():
    inside = np.linalg.norm(np.indices((28,) * 3).reshape(3, -1) / 28 - 0.5, axis=0) < 0.3
    links = sp.coo_matrix(sp.triu(K := s.cube(28), 1))
    links.data *= np.where(inside[links.row] & inside[links.col], 1e6, 1)
    A = links + links.T + sp.diags((K - links - links.T) @ np.ones(28**3))
    result = solve(A, np.ones(28**3), rtol=1e-11, exclude="ilu jacobi", comm=WORLD)
    assert not result.converged and len(result.pc_notes) == 1 and result.matvecs < 150
    assert "rounding" in result.diagnosis and "backward error" in result.diagnosis


def test_too_little_memory_is_named(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda ranks: 20e6)
    assert "more memory" in solve(s.cube(30), random(27000), comm=WORLD, pc="direct").diagnosis


def test_a_missing_hint_is_named(monkeypatch):
    s.without_methods(monkeypatch, "superlu", "mumps")
    s.without_found_modes(monkeypatch)
    system = c.beam(5, 30)
    result = solve(system.A, random(system.n), pc="multilevel", max_it=70, comm=WORLD)
    assert not result.converged and "coordinates" in result.diagnosis


def failing_ksp(**options):
    return s.make_ksp(s.to_mat(s.grid_laplacian(20)), "left", "python", **AUTO, **options)


def test_petscs_error_keeps_its_code_and_holds_the_diagnosis():
    ksp = failing_ksp(ksp_error_if_not_converged=None)
    for _ in range(2):
        with pytest.raises(PETSc.Error, match="constants are in its null space") as caught:
            s.run(ksp, np.ones(400) + random(400))
        assert caught.value.ierr == 91
    assert s.run(ksp, random(400) - random(400).mean()).reason > 0
    ksp.destroy()


def test_the_view_begins_with_the_choice_and_the_ending(tmp_path):
    ksp, path = failing_ksp(), WORLD.bcast(tmp_path / "view")
    s.run(ksp, np.ones(400) + random(400))
    ksp.view(viewer := PETSc.Viewer().createASCII(str(path), comm=WORLD))
    viewer.destroy()
    text = WORLD.bcast(path.read_text() if WORLD.rank == 0 else None)
    places = [text.index(w) for w in ("chosen by auto", "DIVERGED_BREAKDOWN", "A is sing", "kmax")]
    assert places == sorted(places)
    assert text.index("side: right, with the norm of b - A x") < text.index("left preconditioning")
    ksp.destroy()


@pytest.fixture
def only_mumps(monkeypatch):
    s.without_methods(monkeypatch, "superlu")


def direct_ksp(A, prefix=""):
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(s.to_mat(A))
    chosen = s.DROP_IN | {"pc_type": "python", "pc_python_type": "fastgmres_mpi.pc.Direct"}
    with s.options({prefix + name: value for name, value in chosen.items()}):
        ksp.setFromOptions()
    return ksp


@needs_mumps
def test_mumps_gets_more_workspace_though_failures_are_errors(only_mumps, monkeypatch):
    monkeypatch.setattr(direct, "_WORKSPACE", 1)
    ksp = direct_ksp(A := s.poisson(50) - (4 - 4e-9) * sp.identity(2500))  # every pivot is delayed
    ksp.setErrorIfNotConverged(True)
    s.steps_to_solve(ksp, A)
    assert ksp.getPC().getPythonContext()._M.children[0].workspace > 1
    ksp.destroy()


@needs_mumps
def test_mumps_reads_the_options_with_the_ksps_prefix(only_mumps):
    ksp = direct_ksp(A := convection(20), "flow_")
    with s.options({"flow_mat_mumps_icntl_14": 77, "mat_mumps_icntl_14": 88}):
        s.steps_to_solve(ksp, A)
    assert ksp.getPC().getPythonContext()._M.children[0]._F.getMumpsIcntl(14) == 77
    ksp.destroy()


def test_any_exception_of_superlus_reaches_all_ranks(monkeypatch):
    def broken(*arguments, **options):
        raise SystemError("gstrf was called with invalid arguments")

    monkeypatch.setattr(superlu, "splu", broken)
    result = solve(A := s.poisson(30), b := random(900), comm=WORLD)
    assert "gstrf" in result.pc_notes[0] and norm(b - A @ result.x) <= 1e-6 * norm(b)


@pytest.mark.parametrize("pc", ["auto", "multilevel"])
def test_sbaij_with_a_rank_that_has_no_rows(pc):
    A, b = s.cube(20, shift=-1), random(8000)
    mat = s.to_mat(A.real, counts=[8000] + [0] * (WORLD.size - 1))
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    result = solve(mat.convert("sbaij"), b, pc=pc)
    assert norm(b - A.real @ result.x) <= 1e-6 * norm(b)


@needs_mumps
def test_mumps_is_not_charged_for_a_gathered_matrix(only_mumps, monkeypatch):
    """It gathers only the graph, and then its own estimate decides."""
    A = sp.diags([-1.0] * 30 + [70] + [-0.9] * 30, range(-30, 31), (8000, 8000), "csr")
    analyses, analyse = [], libraries.Mumps.analyse
    monkeypatch.setattr(libraries.Mumps, "analyse", lambda *a: analyses.append(analyse(*a)))
    monkeypatch.setattr(memory, "available_bytes", lambda ranks: 60 * A.nnz)
    solve(A, random(8000), pc="direct", comm=WORLD)
    assert analyses
