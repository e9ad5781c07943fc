"""The benchmark's systems on which a wrong choice, or the search for a better one, is dear."""

import importlib

import pytest
import scipy.sparse as sp
import systems as s
from commands import ROOT
from systems import WORLD, norm

from fastgmres_mpi import Solver, solve
from fastgmres_mpi.precond.direct import libraries
from fastgmres_mpi.precond.direct.superlu import SuperLU

pytest.importorskip("skfem")
pytestmark = pytest.mark.skipif(
    s.COMPLEX or not libraries.has("mumps"), reason="the choices are those of real MUMPS"
)


@pytest.fixture
def matrices(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "apps/benchmark")
    return importlib.import_module("matrices")


@pytest.fixture
def factorisations(monkeypatch):
    """A list that grows with each numerical factorisation by MUMPS."""
    made, refresh = [], libraries.Mumps.refresh
    monkeypatch.setattr(libraries.Mumps, "refresh", lambda M, P: made.append(refresh(M, P)))
    return made


def solved(system, **arguments):
    result = solve(system.A, system.b, rtol=1e-6, comm=WORLD, **arguments)
    assert norm(system.b - system.A @ result.x) <= 1e-6 * norm(system.b)
    return result


def in_turn(steps):
    """Solve each pair of a matrix and a right-hand side, from the solution before."""
    results, x = [], None
    with Solver(steps[0][0], rtol=1e-6, comm=WORLD) as solver:
        for A, b in steps:
            solver.update(A)
            results.append(solver.solve(b, x0=x))
            x = results[-1].x
            assert norm(b - A @ x) <= 1e-6 * norm(b)
    return results


def tried(result):
    return [trial["name"] for trial in result.trials if trial["products"]]


def steps_of(sequence):
    pattern, arrays = (sequence.A.indices, sequence.A.indptr), sequence.arrays
    matrices = [sp.csr_matrix((values, *pattern)) for values in arrays["values"]]
    return list(zip(matrices, arrays["loads"], strict=True))


def test_a_topology_optimisation_is_factored(matrices):
    results = in_turn(steps_of(matrices.changing.topology(36)))
    assert {result.pc for result in results[2:]} == {"direct"}
    assert sum(result.matvecs for result in results[2:]) < 8 * len(results)


def test_time_steps_of_a_plane_flow_get_mumps_and_keep_it(matrices, monkeypatch):
    monkeypatch.setattr(SuperLU, "set_up", lambda self, P: pytest.fail("it turned to SuperLU"))
    system = matrices.elements.cavity2d(48)
    inertia = sp.diags(system.A.diagonal())
    results = in_turn([(system.A + step / 2 * inertia, system.b) for step in range(5)])
    assert {result.pc for result in results} == {"direct"}
    assert sum(result.matvecs for result in results) < 100


def test_newton_steps_of_a_buoyant_flow_keep_their_factors(matrices, factorisations):
    steps = [matrices.physics.continua.boussinesq3d(6, 3e6 * (1 - 0.3**k)) for k in range(1, 7)]
    sequence = matrices.changing.on_one_pattern([y.A for y in steps], [y.b for y in steps])
    results = in_turn(steps_of(sequence))
    assert {result.pc for result in results[1:]} == {"direct"} and len(factorisations) <= 2
    assert max(result.matvecs for result in results[1:]) < 60


def test_a_slightly_indefinite_laplacian_costs_little_more_than_with_ilu(matrices):
    system = matrices.physics.particles.potential3d(56)
    result = solved(system)
    cycles = sum(trial["products"] for trial in result.trials if trial["name"] == "multilevel")
    assert "direct" not in tried(result) and cycles <= 15
    assert result.matvecs < 2 * solved(system, pc="ilu").matvecs


@pytest.mark.parametrize("name, size", [("powerflow", 6800), ("circuit", 26500)])
def test_no_trial_on_a_network_costs_more_than_its_factorisation(name, size, matrices):
    result = solved(matrices.physics.SYSTEMS[name](size))
    left = {each["name"]: each["products"] for each in result.trials if each["outcome"] == "left"}
    # In the records, a factorisation takes as long as these products with their set-up.
    assert len(left) <= 2 and left.pop("schur", 0) < 80 and sum(left.values()) < 700


def test_a_long_step_of_compressible_flow_gets_ilu_on_its_blocks(matrices, factorisations):
    """Its blocks are full, so that `ilu` makes the factors of `block_ilu`, and sooner."""
    result = solved(system := matrices.physics.compressible.euler2d(112))
    assert tried(result) in (["ilu"], ["block_ilu"]) and not factorisations
    assert result.matvecs <= 1.3 * solved(system, pc="block_ilu").matvecs
