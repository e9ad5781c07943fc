"""What PETSc and its users expect of any KSP: tests, monitors, reasons, options and output."""

import numpy as np
import pytest
import systems
from petsc4py import PETSc
from systems import SIDES, Reason, assert_solves, make_ksp, random, residual, run, solve, whole
from threadpoolctl import threadpool_info, threadpool_limits

from fastgmres_mpi import FastGMRES, InputError
from fastgmres_mpi.petsc import internals

A, b = systems.convection(8), random(64)
SHORT = {"kmax": 4}
sides = pytest.mark.parametrize("side", SIDES)


@pytest.fixture
def mat():
    return systems.to_mat(A)


@pytest.fixture
def log(tmp_path, comm):
    """A file name that all ranks share."""
    return comm.bcast(tmp_path / "log")


def refusal(call):
    """The message of an InputError, which petsc4py may have wrapped."""
    with pytest.raises((InputError, PETSc.Error)) as caught:
        call()
    error = caught.value
    while not isinstance(error, InputError):
        error = error.__cause__ or error.__context__ or pytest.fail(str(caught.value))
    return str(error)


@sides
@pytest.mark.parametrize("outer", ["fgmres", "ffom", "restarted"])
@pytest.mark.parametrize("guess", [None, random(64, 1)], ids=["zero", "guess"])
def test_monitors_see_each_iterate_across_restarts(mat, side, outer, guess):
    settings = SHORT | {"outer": outer, "max_vectors": 24}
    ksp = make_ksp(mat, side, "jacobi", settings, ksp_rtol=1e-4)
    seen = []

    def monitor(ksp, i, norm):
        x, r = whole(ksp.buildSolution(mat.createVecRight())), whole(ksp.buildResidual())
        assert (ksp.getIterationNumber(), ksp.getResidualNorm()) == (i, norm)
        assert (whole(ksp.buildSolution()) == x).all()
        np.testing.assert_allclose(r, b - A @ x, atol=1e-12)
        assert residual(A, b, x, side, "jacobi") == pytest.approx(norm, rel=1e-5)
        seen.append((i, norm))

    quiet = solve(A, b, side, "jacobi", settings, guess, ksp_rtol=1e-4)
    ksp.setMonitor(monitor)
    solved = run(ksp, b, guess)
    assert_solves(A, b, solved, side, "jacobi", 1e-4)
    assert seen == list(enumerate(solved.history)) and len(seen) == solved.iterations + 1
    assert (solved.x == quiet.x).all()


@sides
def test_petsc_monitors_and_reason(mat, side, log, comm):
    names = "ksp_monitor_true_residual", "ksp_monitor_solution", "ksp_converged_reason"
    printing = {name: f"ascii:{log}.{name}" for name in names}
    with systems.options(printing):
        ksp = make_ksp(mat, side, "jacobi", SHORT)
        solved = run(ksp, b)
    assert ksp.getPCSide() == getattr(PETSc.PC.Side, side.upper())
    ksp.destroy()
    comm.barrier()
    true, sizes, reason = (log.with_suffix("." + n).read_text().splitlines() for n in names)
    assert len(true) == len(sizes) == solved.iterations + 1
    assert float(true[-1].split()[-3]) == pytest.approx(residual(A, b, solved.x), rel=1e-4)
    assert float(sizes[-1].split()[-1]) == pytest.approx(systems.norm(solved.x))
    assert f"CONVERGED_RTOL iterations {solved.iterations}" in reason[0]


def test_an_unknown_version_of_petsc_is_served_by_public_calls(mat, monkeypatch):
    """The tolerance for an initial guess then costs an application of the preconditioner."""
    results = []
    for known in (True, False):
        monkeypatch.setattr(internals, "KNOWN_VERSION", known)
        ksp = make_ksp(mat, "left", "jacobi")
        results.append(run(ksp, b, x0=b))
        ksp.destroy()
    assert results[1].reason > 0 and results[1].norm == pytest.approx(results[0].norm, rel=0.5)
    assert internals.default_tolerance(lambda *_: pytest.fail("it was probed"), 1e-100) is None


def test_an_empty_vector_that_reaches_the_context_is_refused(mat):
    ksp = make_ksp(mat, "right")
    run(ksp, b)
    with pytest.raises(InputError, match="KSPBuildSolution"):
        ksp.getPythonContext().buildSolution(ksp, PETSc.Vec())


@sides
def test_own_convergence_test_decides(mat, side):
    ksp = make_ksp(mat, side, "jacobi", SHORT | {"max_vectors": 24}, ksp_rtol=1e-2)
    calls = []

    def test(ksp, i, norm):
        calls.append(i)
        return Reason.CONVERGED_ATOL if ksp.buildResidual().norm() < 1e-10 else 0

    ksp.setConvergenceTest(test)
    solved = run(ksp, b)
    assert solved.reason == Reason.CONVERGED_ATOL and residual(A, b, solved.x) < 1.01e-10
    assert calls.count(0) == 1 and set(calls) == set(range(solved.iterations + 1))

    ksp.setConvergenceTest(lambda ksp, i, norm: Reason.DIVERGED_NULL if i == 2 else 0)
    solved = run(ksp, b)
    assert (solved.reason, solved.iterations) == (Reason.DIVERGED_NULL, 2)
    assert solved.norm == pytest.approx(residual(A, b, solved.x, side, "jacobi"))


@sides
def test_tolerances(side):
    solved = solve(A, b, side, settings=SHORT, ksp_atol=1e-3)
    assert solved.reason == Reason.CONVERGED_ATOL and 1e-6 < residual(A, b, solved.x) < 1e-3
    assert solve(A, b, side, x0=1e3 * b, ksp_divtol=10).reason == Reason.DIVERGED_DTOL
    solved = solve(A, b, side, ksp_max_it=0)
    assert (solved.reason, solved.iterations) == (Reason.DIVERGED_MAX_IT, 0)
    good = solve(A, b, side, ksp_rtol=1e-10).x
    assert solve(A, b, side, x0=good).iterations == 0  # rtol is relative to b, as for gmres
    solved = solve(A, b, side, settings=SHORT, ksp_max_it=2, ksp_convergence_test="skip")
    assert (solved.reason, solved.iterations) == (Reason.CONVERGED_ITS, 2)


def test_a_monitor_may_lower_the_iteration_limit(mat):
    ksp = make_ksp(mat, settings=SHORT)
    ksp.setMonitor(lambda ksp, i, norm: ksp.setTolerances(max_it=2))
    assert run(ksp, b).iterations == 2


def test_error_if_not_converged(mat):
    ksp = make_ksp(mat, ksp_error_if_not_converged=True)
    assert run(ksp, b).reason > 0
    with pytest.raises(PETSc.Error) as caught:
        run(ksp, b * np.nan)
    assert caught.value.ierr == 91


@pytest.mark.parametrize(
    "chosen",
    [{}, {"ksp_pc_side": "right"}, {"ksp_norm_type": "unpreconditioned"}],
    ids=["default", "side", "norm"],
)
def test_side_and_norm_are_those_of_gmres(mat, chosen):
    found = []
    for kind in ({"ksp_type": "gmres"}, systems.DROP_IN):
        ksp = PETSc.KSP().create(mat.getComm())
        ksp.setOperators(mat)
        with systems.options(chosen):
            ksp.setFromOptions()
        with systems.options(kind):
            ksp.setFromOptions()
        ksp.setConvergenceHistory()
        ksp.solve(systems.to_vec(b, mat), mat.createVecRight())
        found.append((ksp.getPCSide(), ksp.getNormType(), ksp.getConvergenceHistory()[0]))
    assert found[1] == pytest.approx(found[0])


def test_symmetric_side(mat):
    solved = run(make_ksp(mat, "symmetric", "jacobi", SHORT), b)
    assert solved.reason > 0 and residual(A, b, solved.x) < 1e-7 * systems.norm(b)


def test_senseless_norms_are_refused(mat):
    for side, norm in [("left", "unpreconditioned"), ("right", "preconditioned")]:
        ksp = make_ksp(mat, side, ksp_norm_type=norm)
        assert "-ksp_pc_side and -ksp_norm_type" in refusal(lambda ksp=ksp: run(ksp, b))
    with pytest.raises(PETSc.Error):
        make_ksp(mat, ksp_norm_type="natural")


@sides
@pytest.mark.parametrize("m", [4, 33])
def test_preconditioner_that_fails_on_one_rank(side, m):
    broken = systems.convection(m).tolil()
    broken[-1, :] = 0
    ksp = make_ksp(systems.to_mat(broken), side, "bjacobi", sub_pc_factor_shift_type="none")
    solved = run(ksp, random(m * m))
    assert solved.reason == systems.PC_FAILED and not solved.x.any()
    ksp.setConvergenceTest(lambda ksp, i, norm: 0)
    assert run(ksp, random(m * m)).reason == systems.PC_FAILED


@sides
def test_callbacks_keep_the_callers_error_state_and_threads(mat, side, monkeypatch):
    for name in ("OMP", "OPENBLAS", "MKL", "BLIS"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    seen = {}

    def state():
        return np.geterr(), [pool["num_threads"] for pool in threadpool_info()]

    def note(name):
        seen[name] = state()

    class Spy:
        def mult(self, _, x, y):
            note("mult")
            mat.mult(x, y)

        def apply(self, _, x, y):
            note("apply")
            x.copy(y)

    shell = PETSc.Mat().createPython(mat.getSizes(), Spy(), comm=mat.getComm())
    shell.setUp()
    ksp = make_ksp(shell, side, settings={"kmax": 2}, ksp_max_it=1)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Spy())
    ksp.setMonitor(lambda *_: note("monitor"))
    ksp.setConvergenceTest(lambda *_: note("test"))
    with np.errstate(all="raise"), threadpool_limits(2):
        run(ksp, b)
        assert seen == dict.fromkeys(["mult", "apply", "monitor", "test"], state())


def test_view_shows_settings_and_counts(mat, log, comm):
    ksp = make_ksp(mat, settings={"kmax": 7, "seed": 5})
    viewer = PETSc.Viewer().createASCII(str(log), comm=comm)
    ksp.view(viewer)
    solved = run(ksp, b)
    ksp.view(viewer)
    viewer.destroy()
    comm.barrier()
    text = log.read_text()
    assert text.count("kmax: 7\n") == text.count("seed: 5\n") == 2
    assert text.count(f"{solved.iterations} outer steps, {solved.matvecs} matvecs") == 1


@pytest.mark.parametrize("prefix", [None, "", "flow_"])
def test_options_follow_the_prefix(prefix, comm):
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(prefix)
    chosen = systems.DROP_IN | systems.own({"kmax": 9, "recycle": None, "seed": 2**63 - 1})
    with systems.options(chosen, prefix or ""), systems.options(systems.own(SHORT), "other_"):
        ksp.setFromOptions()
        ksp.setFromOptions()  # builds a second context
    settings = ksp.getPythonContext().settings
    assert (settings["kmax"], settings["recycle"], settings["seed"]) == (9, True, 2**63 - 1)


@pytest.mark.parametrize(
    "bad",
    [
        *({"kmax": value} for value in (0, -3, 2.5, "many", "nan", 10**9)),
        {"outer": "cg"},
        {"pack": "perhaps"},
        {"cond_limit": 0.5},
        {"max_vectors": 3},
        {"seed": -1},
        {"kmxa": 3},
        {"sketch_size": 10, "kmax": 10},
        {"truncation": 2, "basis": "newton"},
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(bad, comm):
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix("flow_")
    with systems.options(systems.DROP_IN | systems.own(bad), "flow_"):
        from_options = refusal(ksp.setFromOptions)
    from_python = refusal(lambda: FastGMRES(**bad))
    for name in bad:
        assert f"-flow_ksp_fastgmres_{name}" in from_options and name in from_python


def test_destroy_frees_everything_at_once(mat):
    before = mat.getRefCount()
    ksp = make_ksp(mat)
    context = ksp.getPythonContext()
    run(ksp, b)
    assert ksp.getRefCount() == 1 and context.steps
    ksp.destroy()
    assert mat.getRefCount() == before and not context.steps


def test_solver_survives_an_exception_in_a_monitor(mat):
    ksp = make_ksp(mat, settings=SHORT | {"recycle": True})
    ksp.setMonitor(lambda ksp, i, norm: 1 / (2 - i))
    with pytest.raises((ZeroDivisionError, PETSc.Error)):
        run(ksp, b)
    ksp.monitorCancel()
    assert_solves(A, b, run(ksp, b))
