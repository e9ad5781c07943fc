"""PETSc's rules for when a preconditioner is set up, kept, replaced and freed."""

import coupled_systems as c
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from systems import convection, laplacian, overwrite, poisson, random, steps_to_solve

from fastgmres_mpi.adapters.pc import PythonPC
from fastgmres_mpi.auto.executor import Caller

PCS = "Multilevel", "Auto"
each_pc = pytest.mark.parametrize("name", PCS)
each_ksp = pytest.mark.parametrize("kind", ["fastgmres", "gmres", "fgmres"])
# `Auto` chooses a factorisation, ILU and multigrid for these.
SYSTEMS = {"small": poisson(40), "solid": s.cube(24), "large": poisson(300)}


def chosen(name, kind="fastgmres"):
    method = s.DROP_IN if kind == "fastgmres" else {"ksp_type": kind}
    pc = {"pc_type": "python", "pc_python_type": f"fastgmres_mpi.{name}"}
    return method | pc | {"ksp_pc_side": "right", "ksp_rtol": 1e-7}


def make_ksp(mat, name, kind="fastgmres", pmat=None):
    ksp = PETSc.KSP().create(mat.getComm())
    ksp.setOperators(mat, pmat)
    with s.options(chosen(name, kind)):
        ksp.setFromOptions()
    return ksp


def applied(ksp):
    """The preconditioner's result for a fixed vector."""
    mat = ksp.getOperators()[0]
    ksp.getPC().apply(s.to_vec(random(mat.getSize()[0]), mat), z := mat.createVecRight())
    return s.whole(z)


@each_pc
@each_ksp
@pytest.mark.parametrize("reuse", [False, True])
def test_set_from_options_between_two_solves(name, kind, reuse):
    """PETSc makes a new context, and does not call PCSetUp for it."""
    ksp = make_ksp(s.to_mat(A := poisson(40)), name, kind)
    ksp.getPC().setReusePreconditioner(reuse)
    first = steps_to_solve(ksp, A)
    with s.options(chosen(name, kind)):
        ksp.setFromOptions()
    assert steps_to_solve(ksp, A) == first
    ksp.destroy()


@each_pc
def test_a_new_context_serves_an_application_outside_any_solve(name):
    ksp = make_ksp(s.to_mat(poisson(40)), name)
    before = applied(ksp)
    ksp.getPC().setPythonType(f"fastgmres_mpi.{name}")
    np.testing.assert_allclose(applied(ksp), before, rtol=1e-10)
    ksp.destroy()


@each_pc
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_reused_preconditioner_is_set_up_once(name, system):
    ksp = make_ksp(mat := s.to_mat(A := SYSTEMS[system]), name)
    ksp.getPC().setReusePreconditioner(True)
    steps_to_solve(ksp, A)
    first = applied(ksp)
    for _ in range(5):
        mat.shift(1e-3)
        steps_to_solve(ksp, A := A + 1e-3 * sp.identity(A.shape[0]))
        assert np.array_equal(applied(ksp), first)
    ksp.getPC().setReusePreconditioner(False)
    mat.scale(2)  # too much of a change for Auto to keep it of its own accord
    steps_to_solve(ksp, 2 * A)
    assert not np.allclose(applied(ksp), first, rtol=1e-6)
    ksp.destroy()


@each_pc
def test_a_reused_preconditioner_is_kept_however_slow_it_is(name):
    ksp = make_ksp(mat := s.to_mat(A := poisson(40)), name)
    steps_to_solve(ksp, A)
    first = applied(ksp)
    ksp.getPC().setReusePreconditioner(True)
    overwrite(mat, A := poisson(40, y=300))
    assert steps_to_solve(ksp, A) > 5
    assert np.array_equal(applied(ksp), first)
    ksp.destroy()


@each_pc
@each_ksp
@pytest.mark.parametrize("solves_first", [False, True], ids=["set up", "solved"])
def test_a_reused_preconditioner_does_not_read_its_matrix(name, kind, solves_first):
    """After new values, a long solve would otherwise make multigrid form new aggregates."""
    A = poisson(40)
    ksp = make_ksp(s.to_mat(A), name, kind, pmat := s.to_mat(A))
    ksp.setTolerances(rtol=1e-1)
    for _ in range(2):
        pmat.scale(1.01)
        ksp.setUp()
        ksp.getPC().setUp()
        if solves_first:
            s.run_any(ksp, random(1600))
    ksp.getPC().setReusePreconditioner(True)
    pmat.zeroEntries()
    ksp.setTolerances(rtol=1e-11)
    assert steps_to_solve(ksp, A) == steps_to_solve(ksp, A) <= 40
    ksp.destroy()


@each_pc
@pytest.mark.parametrize("kind", ["fastgmres", "gmres", "bcgs"])
@pytest.mark.parametrize("side", s.SIDES)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_mended_matrix_is_solved(name, kind, side, bad):
    spoilt = (A := poisson(40)).copy()
    spoilt.data[-2] = bad
    ksp = make_ksp(mat := s.to_mat(spoilt), name, kind)
    ksp.setPCSide(getattr(PETSc.PC.Side, side.upper()))
    ksp.setTolerances(rtol=1e-9)
    s.run_any(ksp, random(1600))
    assert ksp.getConvergedReason() < 0
    overwrite(mat, A)
    assert steps_to_solve(ksp, A) <= 30
    ksp.destroy()


@each_pc
def test_entries_that_are_eliminated_make_a_new_pattern(name):
    """MatEliminateZeros leaves the nonzero state of a parallel matrix as it was."""
    if PETSc.Sys.getVersion() < (3, 20):
        pytest.skip("this PETSc has no MatEliminateZeros")
    line, one = laplacian(96), sp.identity(96)
    diagonal_links = sp.kron(line, line)
    ksp = make_ksp(mat := s.to_mat(A := poisson(96, y=0.3) + 1e-9 * diagonal_links), name)
    steps_to_solve(ksp, A)
    mat.zeroEntries()
    A = sp.csr_matrix(0.3 * sp.kron(one, line) + sp.kron(line, one))
    mat.axpy(1, s.to_mat(A), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    s.eliminate_zeros(mat)
    new = make_ksp(s.to_mat(A), name)
    if name == "Auto":  # which begins with its earlier choice
        earlier = PythonPC.preconditioner_of(ksp.getPC()).choice
        PythonPC.preconditioner_of(new.getPC()).expect(Caller(resumed=earlier))
    assert steps_to_solve(ksp, A) == steps_to_solve(new, A)
    for each in (ksp, new):
        each.destroy()


@pytest.mark.parametrize("pc", ["jacobi", "bjacobi"])
@pytest.mark.parametrize("seed", range(3))
def test_a_failed_solve_with_a_lagged_preconditioner_leaves_no_trace(pc, seed):
    A, b = convection(60, 0.05), random(3600)
    scales = np.exp(2 * np.random.default_rng(seed).standard_normal(3600))
    ksp = s.make_ksp(mat := s.to_mat(A), "left", pc, ksp_max_it=12)
    s.run(ksp, b)
    ksp.getPC().setReusePreconditioner(True)
    applied(ksp)  # only then does block Jacobi tell its blocks
    mat.diagonalScale(s.to_vec(scales, mat))
    assert s.run(ksp, b).reason < 0
    ksp.getPC().setReusePreconditioner(False)
    ksp.setTolerances(max_it=1000)
    rebuilt, new = s.run(ksp, b), s.solve(sp.diags(scales) @ A, b, "left", pc)
    # Packing again is cheaper than packing anew, so it may turn to inner solves sooner.
    assert rebuilt.reason > 0 and rebuilt.matvecs <= 1.25 * new.matvecs
    ksp.destroy()


@pytest.mark.parametrize("name", [*PCS, "Schur"])
def test_a_new_mat_with_the_same_pattern_is_only_new_values(name, monkeypatch):
    A = c.darcy(5).A if name == "Schur" else s.cube(24, shift=-1)
    ksp = make_ksp(s.to_mat(A), name)
    steps_to_solve(ksp, A)
    M = PythonPC.preconditioner_of(ksp.getPC())
    with monkeypatch.context() as patch:
        patch.setattr(M, "set_up", lambda P: pytest.fail("it was set up anew"))
        for factor in (2, 4):
            ksp.setOperators(mat := s.to_mat(factor * A), mat)
            assert steps_to_solve(ksp, factor * A) < 60
    order = np.random.default_rng(0).permutation(A.shape[0])
    ksp.setOperators(mat := s.to_mat(A := sp.csr_matrix(A)[order][:, order]), mat)
    assert steps_to_solve(ksp, A) < 200
    ksp.destroy()


@each_pc
def test_reset_and_another_size(name):
    ksp = make_ksp(s.to_mat(A := poisson(40)), name)
    steps_to_solve(ksp, A)
    ksp.reset()
    ksp.setOperators(mat := s.to_mat(A := poisson(25)))
    references = mat.getRefCount()
    steps_to_solve(ksp, A)
    ksp.destroy()
    assert mat.getRefCount() == references - 2  # A and P
