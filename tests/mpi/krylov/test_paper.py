"""The paper's family of methods, against PETSc's own solvers and dense linear algebra."""

import re
from contextlib import ExitStack
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.linalg import norm
from numpy.testing import assert_allclose
from petsc4py import PETSc

from fastgmres_mpi import FastGMRES, solve
from fastgmres_mpi.krylov.method import bases
from fastgmres_mpi.native.sketch import Sketch
from fastgmres_mpi.petsc.assembly import matrix_from_rows, vector_from_rows

PAPER = {"basis": "arnoldi", "batch": 1}
GMRES_5 = {"inner": "gmres", "kmax": 5}
INNERS = {"gmres": GMRES_5, "sgmres": PAPER | {"kmax": 5, "sketch_size": 40}}
IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
DIAGONAL = sp.diags(np.arange(1.0, 1001)), np.random.default_rng(0).standard_normal(1000)


@pytest.fixture(params=["real", "complex"] if IS_COMPLEX else ["real"])
def system(request):
    """Dense and nonsymmetric, with its spectrum in a disc that stops short of zero."""
    rng, n = np.random.default_rng(1), 120
    values = rng.standard_normal((n + 1, n))
    if request.param == "complex":
        values = (values + 1j * rng.standard_normal((n + 1, n))) / np.sqrt(2)
    return values[1:] / np.sqrt(n) + 1.2 * np.eye(n), values[0]


class Spy:
    """The identity as a right preconditioner. An inner solve gives it v first, and z last."""

    def __init__(self):
        self.seen = []

    def apply(self, pc, x, y):
        self.seen.append(x.getArray(readonly=True).copy())
        x.copy(y)


def run_ksp(comm, system, configure, steps, on_step=lambda ksp, x: None):
    """The history of at most `steps` steps."""
    matrix, rhs = system
    start, stop = (len(rhs) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    A = matrix_from_rows(sp.csr_matrix(matrix)[start:stop], len(rhs), comm)
    b = vector_from_rows(rhs[start:stop], A)
    ksp, x, iterate, history = PETSc.KSP().create(comm), b.duplicate(), b.duplicate(), []

    def monitor(ksp, iteration, residual):
        history.append(residual)
        if iteration:
            on_step(ksp, iterate)

    with ExitStack() as cleanup:
        for thing in (A, b, x, iterate, ksp):
            cleanup.callback(thing.destroy)
        ksp.setOperators(A)
        ksp.getPC().setType("none")
        configure(ksp)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=1e-30, max_it=steps)
        ksp.setMonitor(monitor)
        ksp.solve(b, x)
    return np.array(history)


def observe(comm, system, steps, **options):
    """Our solver's records, beside whole copies of each step's v, z and x, as columns."""
    context, spy, columns = FastGMRES(**options), Spy(), []
    seen = SimpleNamespace()

    def configure(ksp):
        ksp.setType("python")
        ksp.setPythonContext(context)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(spy)

    def on_step(ksp, x):
        v, z = spy.seen[0], spy.seen[-1]
        ksp.buildSolution(x)
        columns.append([v, z, x.getArray(readonly=True).copy()])
        spy.seen.clear()
        if ksp.getIterationNumber() == steps:
            seen.ritz_values = context.ritz_values()
        seen.steps = context.steps

    # Monitors run before a step is recorded, so take one step more.
    seen.history = run_ksp(comm, system, configure, steps + 1, on_step)[: steps + 1]
    whole = np.concatenate(comm.allgather(np.array(columns[:steps])), axis=2)
    seen.V, seen.Z, seen.X = whole.transpose(1, 2, 0)
    return seen


def field(steps, name):
    return np.array([getattr(step, name) for step in steps], float)


def least_squares(M, g):
    return np.linalg.lstsq(M, g, rcond=None)[0]


def krylov_basis(A, v, k):
    B = v[:, None] / norm(v)
    for _ in range(k - 1):
        B = np.linalg.qr(np.column_stack([B, A @ B[:, -1]]))[0]
    return B


def dense_iterates(system, Z, outer):
    """From the search directions alone, by the definition of each outer method."""
    A, b = system
    W, X = A @ Z, np.zeros((len(b), Z.shape[1] + 1), Z.dtype)
    V = np.linalg.qr(np.column_stack([b, W]))[0]
    for m in range(1, Z.shape[1] + 1):
        if outer == "restarted":
            X[:, m] = X[:, m - 1] + norm(b - A @ X[:, m - 1]) * Z[:, m - 1]
        else:
            tests = (W if outer == "fgmres" else V)[:, :m].conj().T
            X[:, m] = Z[:, :m] @ np.linalg.solve(tests @ W[:, :m], tests @ b)
    return X


def residual_norms(system, X):
    A, b = system
    return norm(b[:, None] - A @ X, axis=0)


def history(comm, system, steps, **options):
    result = solve(*system, comm=comm, pc="none", rtol=0, max_it=steps, **options)
    return np.array(result.history) * norm(system[1])


@pytest.fixture(scope="module")
def petsc_fgmres_history():
    def configure(ksp):
        ksp.setType("fgmres")
        ksp.getPC().setType("ksp")
        inner = ksp.getPC().getKSP()
        inner.setType("gmres")
        inner.getPC().setType("none")
        inner.setTolerances(rtol=1e-30, max_it=5)

    return run_ksp(MPI.COMM_WORLD, DIAGONAL, configure, 30)


def test_fgmres_has_the_history_of_petscs(comm, petsc_fgmres_history):
    assert len(petsc_fgmres_history) == 31
    assert_allclose(history(comm, DIAGONAL, 30, **GMRES_5), petsc_fgmres_history, rtol=1e-5)


def test_ffom_obeys_the_fom_gmres_relation(comm, petsc_fgmres_history):
    r = petsc_fgmres_history
    predicted = r[1:] / np.sqrt(1 - (r[1:] / r[:-1]) ** 2)
    assert_allclose(history(comm, DIAGONAL, 30, outer="ffom", **GMRES_5)[1:], predicted, rtol=1e-5)


def test_restarted_has_the_history_of_gmres_5_at_each_restart(comm):
    def configure(ksp):
        ksp.setType("gmres")
        ksp.setGMRESRestart(5)

    by_iteration = {}

    def on_step(ksp, x):
        by_iteration[ksp.getIterationNumber()] = ksp.getResidualNorm()

    run_ksp(comm, DIAGONAL, configure, 150, on_step)
    ours = history(comm, DIAGONAL, 30, outer="restarted", **GMRES_5)
    assert_allclose(ours[1:], [by_iteration[5 * j] for j in range(1, 31)], rtol=1e-5)


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.parametrize("outer", ["fgmres", "ffom", "restarted"])
def test_each_pairing_gives_its_own_iterates_and_residuals(comm, system, outer, inner):
    seen = observe(comm, system, 5, outer=outer, **INNERS[inner])
    X = dense_iterates(system, seen.Z, outer)
    assert_allclose(seen.X, X[:, 1:], atol=1e-9)
    assert_allclose(seen.history, residual_norms(system, X), rtol=1e-8)
    assert_allclose(field(seen.steps, "residual"), seen.history[1:])


@pytest.mark.parametrize("inner", INNERS)
@pytest.mark.parametrize("outer", ["fgmres", "ffom", "restarted"])
def test_each_pairing_solves_and_ends_by_c3(comm, system, outer, inner):
    A, b = system[0] + np.eye(len(system[1])), system[1]
    options = INNERS[inner] | {"kmax": 8}
    result = solve(A, b, comm=comm, pc="none", rtol=1e-4, outer=outer, **options)
    assert result.converged and norm(b - A @ result.x) <= 1e-4 * norm(b)
    first, last = result.steps[0], result.steps[-1]
    assert (first.k, first.stopped_by) == (8, "C1")
    assert last.k < 8 and last.stopped_by == "C3" and last.recomputed


@pytest.mark.parametrize("inner", ["gmres", "sgmres"])
def test_ffom_survives_a_singular_h(comm, inner):
    """For a cyclic shift and b = e_1, every H_m is singular until m = n."""
    n = 6
    A, b = np.roll(np.eye(n), 1, axis=0), np.eye(n)[0]
    result = solve(A, b, comm=comm, pc="none", outer="ffom", inner=inner, kmax=1)
    assert result.converged
    assert_allclose(result.x, np.eye(n)[-1], atol=1e-12)
    assert [step.ffom_residual is None for step in result.steps] == [True] * (n - 1) + [False]
    assert_allclose(result.history, [1] * n + [0], atol=1e-12)


@pytest.mark.parametrize(
    "options", [*INNERS.values(), INNERS["sgmres"] | {"truncation": 2}, {"kmax": 5}], ids=str
)
def test_the_papers_bound_holds_with_true_inner_residuals(comm, system, options):
    seen = observe(comm, system, 6, **options)
    inner = norm(seen.V - system[0] @ seen.Z, axis=0)
    ffom = residual_norms(system, dense_iterates(system, seen.Z, "ffom"))
    bounds = ffom[:-1] * inner
    assert np.all(residual_norms(system, seen.X) <= bounds * (1 + 1e-9))
    assert_allclose(field(seen.steps, "true_inner_residual"), inner, rtol=1e-8)
    assert_allclose(field(seen.steps, "ffom_residual"), ffom[1:], rtol=1e-8)
    assert_allclose(field(seen.steps, "bound"), bounds, rtol=1e-8)


def test_the_recursive_bound_holds_until_it_breaks_down(comm, system):
    seen = observe(comm, system, 8, inner="gmres", kmax=2)
    residuals = np.append(norm(system[1]), residual_norms(system, seen.X))
    deltas = [0.0]
    for inner in norm(seen.V - system[0] @ seen.Z, axis=0):
        deltas.append(inner / np.sqrt(1 - deltas[-1] ** 2) if deltas[-1] < 1 else np.nan)
    bounds = deltas[1:] * residuals[:-1]
    valid = np.isfinite(bounds)
    assert 2 <= valid.sum() < len(valid)
    assert np.all(residuals[1:][valid] <= bounds[valid] * (1 + 1e-9))
    assert_allclose(field(seen.steps, "recursive_bound"), bounds, rtol=1e-8)
    assert seen.steps[-1].recursive_bound is None


def test_ritz_values_are_those_of_the_dense_projection(comm, system):
    seen = observe(comm, system, 6, **GMRES_5)
    expected = np.linalg.eigvals(least_squares(seen.Z, system[0] @ seen.Z))
    result = solve(*system, comm=comm, pc="none", rtol=0, max_it=6, ritz_values=True, **GMRES_5)
    for found in (seen.ritz_values, result.ritz_values):
        assert_allclose(np.poly(found), np.poly(expected), rtol=1e-7, atol=1e-9)  # in any order


@pytest.mark.parametrize("inner", INNERS)
def test_records_and_monitor_tell_each_step(comm, system, inner, capfd):
    result = solve(*system, comm=comm, pc="none", max_it=4, monitor=True, **INNERS[inner])
    steps, sketched = result.steps, inner == "sgmres"
    assert [(s.iteration, s.k, s.stopped_by) for s in steps] == [(j, 5, "C1") for j in (1, 2, 3, 4)]
    assert [s.matvecs for s in steps] == [6, 12, 18, 25]  # the last residual is recomputed
    assert all(a < b for a, b in pairwise([0, *field(steps, "seconds"), result.seconds]))
    for step in steps:
        assert step.sketched == sketched == (step.condition is not None)
        assert (step.inner_residual != pytest.approx(step.true_inner_residual)) == sketched

    lines = capfd.readouterr().out.splitlines()
    assert len(lines) == (0 if comm.rank else len(steps))
    for line, step in zip(lines, steps, strict=False):
        assert re.match(rf" *{step.iteration} fastGMRES [\d.]+ s, .* k 5 \(C1", line)
        about = "~" if sketched else ""
        labels = {
            ", residual ": step.residual,
            f"cond {about}": step.condition,
            f"inner residual {about}": step.inner_residual,
            "(true ": step.true_inner_residual,
            "FFOM ": step.ffom_residual,
            ", bound ": step.bound,
            "recursive bound ": step.recursive_bound,
        }
        for label, value in labels.items():
            text = re.search(re.escape(label) + "([^ ,)]+)", line)[1]
            assert text == "-" if value is None else float(text) == pytest.approx(value, rel=1e-3)


def test_c2_ends_an_inner_solve_at_the_last_k_within_the_limit(comm):
    def first_step(**options):
        return solve(*DIAGONAL, comm=comm, pc="none", max_it=1, **PAPER, **options).steps[0]

    limited = first_step(sketch_size=200, cond_limit=1e6)
    longer = first_step(sketch_size=200, kmax=limited.k + 1)
    assert (limited.stopped_by, longer.stopped_by) == ("C2", "C1")
    assert limited.condition <= 1e6 < longer.condition


@pytest.mark.parametrize(
    "options", [{"kmax": 8}, PAPER | {"kmax": 4, "sketch_size": 5}], ids=["default", "bad sketch"]
)
def test_the_residual_never_rises(comm, system, options):
    system = system[0] - 0.6 * np.eye(len(system[1])), system[1]  # zero is now inside the disc
    seen = observe(comm, system, 10, **options)
    residuals = np.append(norm(system[1]), residual_norms(system, seen.X))
    assert np.all(np.diff(seen.history) <= 0)
    assert_allclose(seen.history, residuals, rtol=1e-5)
    if "sketch_size" in options:
        assert field(seen.steps, "true_inner_residual").max() > 1  # worse than z = 0


@pytest.mark.parametrize(
    "options", [PAPER, PAPER | {"truncation": 2}, {"batch": 1, "pack": False}], ids=str
)
def test_an_inner_and_an_outer_step_take_one_reduction_each(comm, options):
    assert list(reductions_by_step(comm, DIAGONAL, 12, kmax=3, **options)) == [3 + 1] * 11


def test_an_outer_step_takes_two_reductions_after_a_nearly_exact_inner_solve(comm):
    system = sp.diags(np.linspace(1, 1.1, 1000)), DIAGONAL[1]
    assert list(reductions_by_step(comm, system, 2, kmax=2, **PAPER)) == [2 + 2]


def reductions_by_step(comm, system, steps, **options):
    """Of steps 2 to `steps`, which neither start nor end the solve."""
    context, counts = FastGMRES(**options), []

    def configure(ksp):
        ksp.setType("python")
        ksp.setPythonContext(context)

    run_ksp(comm, system, configure, steps + 1, lambda ksp, x: counts.append(context.reductions))
    return np.diff(counts[:steps])


@pytest.mark.parametrize("t", [0, 2])
def test_an_inner_solve_is_a_dense_sketched_least_squares_solve(comm, system, t, monkeypatch):
    drawn = []

    def draw(size, key, first, run, dtype):
        drawn.append(Sketch(size, key, 0, run, np.float64))
        return Sketch(size, key, first, run, dtype)

    monkeypatch.setattr(bases, "Sketch", draw)
    A, n, k, s = system[0], len(system[1]), 6, 30
    seen = observe(comm, system, 2, kmax=k, sketch_size=s, truncation=t, **PAPER)
    sketches = np.zeros((2, n, s))
    for j, step in enumerate(seen.steps):
        for unit, column in zip(np.eye(n), sketches[j], strict=True):
            drawn[j].apply(unit, column)
        S, v = sketches[j].T, seen.V[:, j]
        assert np.array_equal(np.sort(abs(S), axis=0), np.outer(np.eye(s)[-1], np.ones(n)))
        B = krylov_basis(A, v, k)
        z = B @ least_squares(S @ A @ B, S @ v)
        assert_allclose(seen.Z[:, j], z, atol=1e-10)
        assert step.inner_residual == pytest.approx(norm(S @ (v - A @ z)) / norm(S @ v))
        if not t:
            SAB = S @ np.column_stack([np.linalg.matrix_power(A, i + 1) @ v for i in range(k)])
            SAB /= norm(SAB, axis=0)
            assert step.condition == pytest.approx(norm(SAB) * norm(np.linalg.pinv(SAB)))
    assert not np.array_equal(*sketches)


@pytest.mark.parametrize("options", [PAPER, PAPER | {"truncation": 2}, {"pack": False}], ids=str)
def test_the_sketch_depends_on_the_seed_and_not_on_the_ranks(comm, options):
    shared, alone, reseeded = (
        history(ranks, DIAGONAL, 4, kmax=6, sketch_size=40, seed=seed, **options)
        for ranks, seed in ((comm, 7), (MPI.COMM_SELF, 7), (MPI.COMM_SELF, 8))
    )
    assert_allclose(shared, alone, rtol=1e-7)
    assert not np.allclose(reseeded, alone, rtol=1e-3)
