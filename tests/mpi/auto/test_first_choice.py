"""Systems on which a wrong first choice, or its pricing, costs more than the solve."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from systems import WORLD, grid_laplacian, laplacian, norm, random

from fastgmres_mpi import Solver, solve
from fastgmres_mpi.precond.direct import libraries, superlu


def bordered(A, count=1):
    weights = np.random.default_rng(0).uniform(1, 2, (A.shape[0], count))
    return sp.bmat([[A, weights], [weights.T, None]], "csr")


def star(n):
    spokes = -np.ones((n - 1, 1))
    return sp.bmat([[[[n + 0.1]], spokes.T], [spokes, 1.1 * sp.identity(n - 1)]], "csr")


def with_a_full_row(n):
    return sp.vstack([np.ones((1, n)), laplacian(n)[1:]], "csr")


def solved(A, mat=None):
    result = solve(A if mat is None else mat, b := random(A.shape[0]), comm=WORLD)
    assert result.converged and norm(b - A @ result.x) <= 1e-6 * norm(b)
    return result


@pytest.fixture
def no_ordering(monkeypatch):
    for kind in (superlu.SuperLU, libraries.Mumps):
        monkeypatch.setattr(kind, "analyse", lambda self, P: pytest.fail("it was ordered"))


def test_a_solid_with_a_mean_value_constraint_is_not_ordered(no_ordering, monkeypatch):
    s.without_one_level_methods(monkeypatch)
    path = laplacian(28).tolil()
    path[0, 0] = path[-1, -1] = 1
    result = solved(bordered(sp.kronsum(grid_laplacian(28), path)))
    assert result.pc == "schur" and result.matvecs < 25


@pytest.mark.parametrize("hub", ["first", "last"])
def test_a_large_star_gets_neither_mumps_nor_an_ilu(hub, monkeypatch):
    """The work of both grows with the square of its size."""
    monkeypatch.setattr(libraries.Mumps, "analyse", lambda self, P: pytest.fail("it was ordered"))
    result = solved(star(40000) if hub == "first" else star(40000)[::-1, ::-1])
    assert result.pc != "ilu" and len(result.pc_notes) == 1 and result.matvecs < 10


DENSE = {
    "constraint": bordered(grid_laplacian(60)),
    "three constraints": bordered(s.convection(60), 3),
    "star": star(4000),
    "row": with_a_full_row(4000),
    "column": with_a_full_row(4000).T,
}


@pytest.mark.parametrize("name", DENSE)
def test_superlu_never_sees_a_dense_row_or_column(name, monkeypatch):
    A, b, fills, splu = DENSE[name], random(DENSE[name].shape[0]), [], superlu.splu

    def counted(K, **options):
        assert max(K.getnnz(0).max(), K.getnnz(1).max()) <= 5
        fills.append((factors := splu(K, **options)).nnz)
        return factors

    monkeypatch.setattr(superlu, "splu", counted)
    monkeypatch.setattr(libraries, "has", lambda name: False)
    with Solver(A, pc="direct", comm=WORLD) as solver:
        for transpose, M in ((False, A), (True, A.T)):
            result = solver.solve(b, transpose=transpose)
            assert norm(b - M @ result.x) <= 1e-6 * norm(b) and result.outer_iterations <= 4
    assert 0 < WORLD.allreduce(sum(fills)) < 10 * A.nnz


def test_a_singular_border_is_named():
    A = bordered(s.convection(60), 2).tolil()
    A[-1] = A[-2]
    result = solve(A, random(A.shape[0]), comm=WORLD)
    assert not result.converged and "A is singular to working precision" in result.pc_notes


def test_a_solid_with_rigid_body_modes_keeps_multigrid_though_it_is_slow(monkeypatch):
    s.without_methods(monkeypatch, "superlu", "mumps")
    A, modes = s.elasticity(600, 12)
    A = A + 300 * (divergence := A - sp.diags(A.diagonal())).T @ divergence
    mat = s.to_mat(A, counts=[2 * len(part) for part in np.array_split(range(7200), WORLD.size)])
    mat.setBlockSize(2)
    vectors = [s.to_vec(mode, mat) for mode in np.linalg.qr(modes)[0].T]
    mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=WORLD))
    result = solved(A, mat)
    assert result.matvecs > 40 and result.pc == "multilevel" and len(result.pc_notes) == 1


def test_upwind_gas_dynamics_gets_ilu(request):
    """Linearised Euler equations for density, two velocities and pressure."""
    if WORLD.size > 1:  # on one rank an LU seems near enough to be worth its ordering
        request.getfixturevalue("no_ordering")
    m, A = 112, sp.identity(4 * 112**2) / 10
    step, one = sp.diags([-1.0, 1.0], [-1, 0], (m, m)), sp.identity(m)
    for axis, speed, difference in ((1, 0.6, sp.kron(one, step)), (2, 0.3, sp.kron(step, one))):
        J = speed * np.identity(4)
        J[0, axis] = J[axis, 3] = J[3, axis] = 1
        speeds, waves = np.linalg.eig(J)
        size = ((waves * abs(speeds)) @ np.linalg.inv(waves)).real
        A += sp.kron(difference, (size + J) / 2) + sp.kron(difference.T, (size - J) / 2)
    mat = s.to_mat(A, counts=[4 * len(part) for part in np.array_split(range(m * m), WORLD.size)])
    mat.setBlockSize(4)
    assert solved(A, mat).pc_notes == ["ilu: chosen, as it is the cheapest that is likely to serve"]
