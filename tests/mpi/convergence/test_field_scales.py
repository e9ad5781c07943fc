"""Every field converges, whatever its units, through `solve` and under `Auto`."""

import os

import coupled_systems as c
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from scipy.sparse.linalg import splu
from systems import WORLD, norm

from fastgmres_mpi import solve

CASES = int(os.environ.get("FASTGMRES_RANDOM_CASES", 80)) // 20
AUTO = {"pc_python_type": "fastgmres_mpi.Auto"}
SYSTEMS = {
    "stokes": c.stokes(3),
    "biot": c.biot(3),
    "darcy": c.darcy(6),
    "control": c.control(7),
    "stabilised": c.stabilised(5),
}


def under_auto(A, b, x0, side="left", pc="auto", **options):
    ksp = s.make_ksp(s.to_mat(A), side, "python", **AUTO, ksp_atol=0, **options)
    found = s.run(ksp, b, x0)
    ksp.destroy()
    return found.x, found.reason > 0


def through_solve(A, b, x0, pc="auto"):
    result = solve(A, b, x0, rtol=1e-8, pc=pc, comm=WORLD)
    return result.x, result.converged


def by_blocks(A, b, x0):
    return through_solve(A, b, x0, "schur")


def errors(system, x, exact):
    masks = (system.field == k for k in (0, 1))
    return np.array([norm((x - exact)[mask]) / norm(exact[mask]) for mask in masks])


@pytest.mark.parametrize("solver", [under_auto, through_solve, by_blocks])
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_scaled_field_is_as_accurate_as_an_unscaled_one(name, solver):
    system, solved = SYSTEMS[name], 0
    exact = splu(sp.csc_matrix(system.A)).solve(b := system.load())
    for seed in range(CASES):
        rng = np.random.default_rng(seed)
        rows, columns = 10 ** rng.uniform(-12, 12, (2, 2))[:, system.field]
        # A warm start is right in one field, and far off in the other.
        x0 = exact * (1 + 0.5 * (system.field == seed % 4)) if seed % 4 < 2 else None
        unscaled = errors(system, solver(system.A, b, x0)[0], exact)
        A = sp.diags(rows) @ system.A @ sp.diags(columns)
        x, converged = solver(A, rows * b, None if x0 is None else x0 / columns)
        bound, solved = 100 * np.maximum(unscaled, 1e-8), solved + converged
        assert not converged or (errors(system, columns * x, exact) <= bound).all(), seed
    assert solved >= CASES / 2


def step_with_a_hidden_change():
    """The pressure's rows are tiny, and only their part of b has changed since the last x."""
    system = c.biot(3).scaled(1e-12, 1)
    x0 = splu(sp.csc_matrix(system.A)).solve(b := system.load())
    return system, b * (1 + (system.field == 1)), x0


def test_a_time_loop_does_not_stand_still():
    system, b, x0 = step_with_a_hidden_change()
    x, converged = under_auto(system.A, b, x0)
    assert converged and max(system.errors(b, x)) < 1e-6


def test_the_unpreconditioned_norm_gets_exactly_that():
    system, b, x0 = step_with_a_hidden_change()
    assert np.array_equal(under_auto(system.A, b, x0, "right")[0], x0)


@pytest.mark.parametrize("factors", [True, False], ids=["factors", "schur"])
@pytest.mark.parametrize("how", ["addConvergenceTest", "setConvergenceTest"])
def test_a_test_of_the_users_leaves_the_fields_checked(how, factors, monkeypatch):
    system, b, x0 = step_with_a_hidden_change()
    if not factors:
        s.without_methods(monkeypatch, "superlu", "mumps")
        monkeypatch.setattr("fastgmres_mpi.facts.record._FEW", (0, 0))
    ksp = s.make_ksp(s.to_mat(system.A), "left", "python", **AUTO)
    if not hasattr(ksp, how):
        pytest.skip(f"this petsc4py has no {how}")
    adds = how.startswith("add")
    getattr(ksp, how)(lambda ksp, iteration, size: 2 * (not adds and size < 1e-8 * norm(b)))
    found = s.run(ksp, b, x0)
    assert found.reason > 0 and max(system.errors(b, found.x)) < 1e-4
    ksp.destroy()


def test_the_fields_of_a_nest_converge():
    system, b, x0 = step_with_a_hidden_change()
    nest, system = s.to_nest(system)
    x0 = splu(sp.csc_matrix(system.A)).solve(b := system.load())
    ksp = s.make_ksp(nest, "left", "python", **AUTO)
    found = s.run(ksp, b := b * (1 + (system.field == 1)), x0)
    assert found.reason > 0 and max(system.errors(b, found.x)) < 1e-6
    ksp.destroy()


@pytest.mark.parametrize("pc", ["auto", "schur"])
def test_a_fluid_at_rest_converges(pc):
    system = SYSTEMS["stokes"]
    x = (system.field == 1) * system.points[:, 2]
    result = solve(system.A, system.A @ x, rtol=1e-10, pc=pc, comm=WORLD)
    assert result.converged and norm(result.x - x) < 1e-6 * norm(x)
