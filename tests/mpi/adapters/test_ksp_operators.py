"""Kinds of operator, vector and preconditioner, and the solvers that hold a KSP inside."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from mpi4py import MPI
from petsc4py import PETSc
from systems import SIDES, VARIANTS, assert_solves, convection, make_ksp, random, run, to_mat

sides = pytest.mark.parametrize("side", SIDES)
sizes = pytest.mark.parametrize("m", [6, 34])


def assert_close(A, b, solved):
    """For preconditioners whose left norm the test can't form."""
    assert solved.reason > 0 and systems.residual(A, b, solved.x) < 1e-6 * systems.norm(b)


def nested_options(prefix, **more):
    return {prefix + name: value for name, value in (systems.DROP_IN | more).items()}


@sides
@sizes
def test_transpose_solves_alternate_with_plain_ones(side, m):
    A, b = convection(m), random(m * m)
    ksp = make_ksp(to_mat(A), side, "bjacobi", {"recycle": True})
    for transposed in (True, False, True):
        assert_close(A.T if transposed else A, b, run(ksp, b, transposed=transposed))


@sides
@sizes
def test_null_space(side, m, comm):
    A, b = systems.grid_laplacian(m), random(m * m) + 1
    mat, constants = to_mat(A), PETSc.NullSpace().create(constant=True, comm=comm)
    mat.setNullSpace(constants)
    mat.setTransposeNullSpace(constants)
    solved = run(make_ksp(mat, side, "jacobi"), b)
    assert_close(A, b - b.mean(), solved)
    if side == "left":  # as for gmres, only this side keeps x clear of it
        assert abs(solved.x.mean()) < 1e-9 * abs(solved.x).max()


@sides
@sizes
@pytest.mark.parametrize("pc", ["jacobi", "bjacobi"])
def test_separate_preconditioning_matrix(side, m, pc):
    A, b, P = convection(m), random(m * m), convection(m, wind=0) + sp.eye(m * m)
    solved = run(make_ksp(to_mat(A), side, pc, pmat=to_mat(P)), b)
    assert_close(A, b, solved)
    if (side, pc) == ("left", "jacobi"):
        assert solved.history[0] == pytest.approx(systems.norm(b / P.diagonal()))


@sides
@pytest.mark.parametrize(("kind", "m"), [("baij", 34), ("dense", 6)])
def test_matrix_formats(side, kind, m):
    A, b = convection(m), random(m * m)
    mat = to_mat(A).convert(kind, PETSc.Mat())
    assert_solves(A, b, run(make_ksp(mat, side), b))


@sides
@pytest.mark.parametrize("recycle", [False, True])
def test_matrix_free_operator_that_changes_unannounced(side, recycle):
    A, b = convection(34), random(34**2)
    mat, shift = to_mat(A), 0

    class Shifted:
        def mult(self, _, x, y):
            mat.mult(x, y)
            y.axpy(shift, x)

    shell = PETSc.Mat().createPython(mat.getSizes(), Shifted(), comm=mat.getComm())
    shell.setUp()
    ksp = make_ksp(shell, side, "jacobi", {"recycle": recycle}, pmat=mat)
    for shift in (0, 3):
        assert_close(A + shift * sp.eye(34**2), b, run(ksp, b))


def test_ghosted_vectors_keep_their_ghosts(comm):
    """The operator is 3 I minus a cyclic shift, and reads its neighbour through a ghost."""
    n, local = 64 * comm.size, 64
    ghosts = ((comm.rank + 1) * local + np.arange(40)) % n

    class Ghosted:
        def mult(self, _, x, y):
            x.ghostUpdate()
            with x.localForm() as form:
                values = form.getArray(readonly=True)
                y.setArray(3 * values[:local] - values[1 : local + 1])

    shell = PETSc.Mat().createPython(((local, n),) * 2, Ghosted(), comm=comm)
    shell.setUp()
    rhs = PETSc.Vec().createGhost(ghosts.astype(PETSc.IntType), (local, n), comm=comm)
    x, b = rhs.duplicate(), random(n)
    rhs.setArray(b[slice(*rhs.getOwnershipRange())])
    make_ksp(shell).solve(rhs, x)
    x = systems.whole(x)
    assert systems.norm(b - 3 * x + np.roll(x, -1)) < 1.01e-8 * systems.norm(b)


@sides
@pytest.mark.parametrize("vectors", ["nest", "plain"])
def test_nested_operator_with_fieldsplit(side, vectors, comm):
    blocks = [[convection(6), 0.1 * sp.eye(36)], [-0.2 * sp.eye(36), convection(6, 0.1)]]
    mat = PETSc.Mat().createNest([[to_mat(B) for B in row] for row in blocks], comm=comm)
    mat.assemble()
    if vectors == "nest":
        parts = [systems.to_vec(random(36, i), mat.getNestSubMatrix(0, 0)) for i in range(2)]
        b = PETSc.Vec().createNest(parts, comm=comm)
    else:
        b = PETSc.Vec().createMPI(mat.getSizes()[0], comm=comm)
        b.setArray(random(b.getLocalSize(), comm.rank))
    x, r = b.duplicate(), b.duplicate()
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(mat)
    ksp.getPC().setType("fieldsplit")
    ksp.getPC().setFieldSplitIS(*zip("uv", mat.getNestISs()[0], strict=True))
    norms = []
    ksp.setMonitor(lambda ksp, i, norm: norms.append(ksp.buildResidual().norm()))
    chosen = nested_options("", ksp_pc_side=side, ksp_rtol=1e-8, ksp_fastgmres_kmax=3)
    with systems.options(chosen | nested_options("fieldsplit_u_", ksp_rtol=1e-11)):
        ksp.setFromOptions()
        ksp.solve(b, x)
    mat.mult(x, r)
    r.axpy(-1, b)
    assert ksp.getConvergedReason() > 0 and r.norm() < 1e-6 * b.norm()
    assert norms[-1] == pytest.approx(r.norm(), rel=1e-3, abs=1e-13)
    assert ksp.getPC().getFieldSplitSubKSP()[0].getPythonContext().steps


@sides
@pytest.mark.parametrize("recycle", [False, True])
def test_changed_operators_and_reset(side, recycle):
    A, b = convection(40), random(1600)
    mat = to_mat(A)
    ksp = make_ksp(mat, side, "jacobi", {"recycle": recycle})
    assert_solves(A, b, run(ksp, b), side, "jacobi")
    mat.scale(-1e3)
    mat.shift(-500)
    A = -1e3 * A - 500 * sp.eye(1600)
    solved = run(ksp, b)
    assert_solves(A, b, solved, side, "jacobi")
    assert max(step.true_inner_residual for step in solved.steps) < 1  # no stale copy was used
    for m, reset in [(40, False), (5, True), (33, True)]:
        A, b = convection(m, wind=-0.5), random(m * m)
        if reset:
            ksp.reset()
        ksp.setOperators(to_mat(A))
        assert_solves(A, b, run(ksp, b), side, "jacobi")


@sides
def test_recycling_saves_steps(side):
    A = sp.diags(np.append([1e-4, 2e-4, 5e-4], np.linspace(1, 2, 197)))
    ksp = make_ksp(to_mat(A), side, settings={"recycle": True, "kmax": 3})
    first, second = (run(ksp, random(200, seed)) for seed in range(2))
    assert_solves(A, random(200, 1), second)
    assert second.iterations < 0.7 * first.iterations
    assert ksp.getPythonContext().ritz_values()[0] == pytest.approx(1e-4, rel=1e-2)


@sides
@pytest.mark.parametrize("name", ["default", "t2", "gmres"])
def test_nan_does_not_outlive_its_solve(side, name):
    A, b = convection(34), random(34**2)
    mat, broken = to_mat(A), A.copy()
    broken.data[-2] = np.nan
    ksp = make_ksp(mat, side, "jacobi", VARIANTS[name] | {"recycle": True})
    assert run(ksp, b).reason > 0
    ksp.setOperators(to_mat(broken))
    assert run(ksp, b).reason == systems.Reason.DIVERGED_NANORINF
    ksp.setOperators(mat)
    assert_solves(A, b, run(ksp, b), side, "jacobi")


def test_subcommunicators_solve_different_systems(comm):
    part = comm.Split(comm.rank % 2)
    for group, m in [(part, 34 + comm.rank % 2), (MPI.COMM_SELF, 3 + comm.rank)]:
        A, b = convection(m), random(m * m)
        assert_solves(A, b, systems.solve(A, b, comm=group))
    part.Free()


def test_right_hand_side_may_be_the_solution_vector():
    A, b = convection(6), random(36)
    mat = to_mat(A)
    x = systems.to_vec(b, mat)
    make_ksp(mat).solve(x, x)
    assert systems.residual(A, b, systems.whole(x)) < 1.01e-8 * systems.norm(b)


@sides
@sizes
@pytest.mark.parametrize("name", ["default", "t0"])
def test_preconditioner_that_varies(side, m, name):
    """On the right it must work, as with fgmres. On the left the norm itself varies."""
    A, b = convection(m) + sp.eye(m * m), random(m * m)
    inner = {"ksp_ksp_type": "bcgs", "ksp_ksp_max_it": 1, "ksp_pc_type": "jacobi"}
    solved = systems.solve(A, b, side, "ksp", VARIANTS[name], **inner)
    assert np.isfinite(solved.x).all() and solved.iterations < 100
    if side == "right" or solved.reason > 0:
        assert_close(A, b, solved)


@pytest.mark.parametrize("outer", [{"ksp_type": "fgmres"}, {}], ids=["fgmres", "itself"])
def test_inside_pc_type_ksp(outer):
    A, b = convection(8), random(64)
    mat = to_mat(A)
    inner = nested_options("ksp_", ksp_rtol=1e-2, pc_type="jacobi")
    ksp, x = make_ksp(mat, "right", "ksp", **outer, **inner), mat.createVecRight()
    ksp.solve(systems.to_vec(b, mat), x)
    assert systems.residual(A, b, systems.whole(x)) < 1.01e-8 * systems.norm(b)
    assert ksp.getPC().getKSP().getPythonContext().steps


def test_as_a_multigrid_smoother():
    A, b = sp.kronsum(systems.laplacian(12), systems.laplacian(12)), random(144)
    mat = to_mat(A)
    smoother = nested_options(
        "mg_levels_", ksp_norm_type="preconditioned", ksp_max_it=1, ksp_fastgmres_kmax=3
    )
    ksp, x = make_ksp(mat, "right", "gamg", ksp_type="fgmres", **smoother), mat.createVecRight()
    ksp.solve(systems.to_vec(b, mat), x)
    assert systems.residual(A, b, systems.whole(x)) < 1.01e-8 * systems.norm(b)
    assert ksp.getPC().getMGSmoother(1).getPythonContext().steps


@pytest.mark.parametrize("more", [{}, {"snes_mf_operator": True}, {"snes_ksp_ew": True}], ids=str)
def test_inside_snes(more, comm):
    A, b = convection(6), random(36).real
    mat, jacobian = to_mat(A), to_mat(A)

    def function(snes, x, f):
        mat.mult(x, f)
        f.array[:] += x.array_r**3

    def derivative(snes, x, J, P):
        mat.copy(P)
        P.setDiagonal(3 * x * x, PETSc.InsertMode.ADD_VALUES)
        J.assemble()

    snes, x = PETSc.SNES().create(comm), mat.createVecRight()
    snes.setFunction(function, mat.createVecLeft())
    snes.setJacobian(derivative, jacobian)
    with systems.options(systems.DROP_IN | more):
        snes.setFromOptions()
        snes.solve(systems.to_vec(b, mat), x)
    x = systems.whole(x)
    assert snes.getConvergedReason() > 0 and snes.getKSP().getPythonContext().steps
    assert systems.norm(A @ x + x**3 - b) < 1e-6


def test_inside_ts(comm):
    A, u0 = convection(5), random(25)
    mat, ts = to_mat(-A), PETSc.TS().create(comm)
    u = systems.to_vec(u0, mat)
    ts.setRHSFunction(lambda ts, t, u, f: mat.mult(u, f), mat.createVecLeft())
    ts.setRHSJacobian(lambda ts, t, u, J, P: mat.copy(P), mat.copy())
    steps = {"ts_type": "beuler", "ts_max_steps": 3, "ts_exact_final_time": "stepover"}
    ts.setTimeStep(0.1)
    with systems.options(systems.DROP_IN | steps):
        ts.setFromOptions()
        ts.solve(u)
    expected = np.linalg.matrix_power(np.linalg.inv(np.eye(25) + 0.1 * A.toarray()), 3) @ u0
    np.testing.assert_allclose(systems.whole(u), expected, atol=1e-6)
    assert ts.getSNES().getKSP().getPythonContext().steps
