"""Solids: the points that are found in the matrix, hints from real exports, and constraints."""

import coupled_systems as c
import nodal_systems as d
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from systems import WORLD, norm, random

from fastgmres_mpi import InputError, Multilevel, Solver, solve
from fastgmres_mpi.facts.record import Facts
from fastgmres_mpi.facts.solid import displacements
from fastgmres_mpi.fields.hints import Hints
from fastgmres_mpi.machine import memory
from fastgmres_mpi.precond.multilevel import dilatation, rigid

FREE, QUADRATIC = d.solid((40, 4, 4), (10, 1, 1)), d.solid((16, 2, 2), degree=2)
BEAM = d.without(FREE, d.clamp(FREE))
ON_ROLLERS = d.without(BEAM, d.roller(BEAM))
PLATE = d.solid((16, 16, 2), (8, 8, 0.6))
SOLIDS = {
    "eliminated clamp": BEAM,
    "rows of the identity": FREE.fixed(d.clamp(FREE)),
    "quadratic": d.without(QUADRATIC, d.clamp(QUADRATIC)),
    "rollers": ON_ROLLERS,
    "rollers that are rows": FREE.fixed(d.clamp(FREE) | d.roller(FREE)),
    "bridge": d.without(FREE, d.clamp(FREE) | (FREE.points[:, 0] > 9.99)),
    "plate": d.without(PLATE, (PLATE.points[:, :2] % 8 < 1e-9).any(axis=1)),
}


def products(A, b, pc="multilevel", **arguments):
    result = solve(A, b, pc=pc, rtol=1e-8, comm=WORLD, **arguments)
    exact = spsolve(sp.csc_matrix(A), b)
    assert result.converged and norm(result.x - exact) < 1e-6 * norm(exact)
    return result.matvecs


def found_points(A):
    facts = Facts(mat := s.to_mat(A))
    x = rigid.points_of_rows(facts, displacements(facts))
    mat.destroy()
    return np.concatenate(WORLD.allgather(x))


def misfit(found, true):
    """They can be right only up to a shift and a factor."""
    found, true = found - found.mean(axis=0), true - true.mean(axis=0)
    return norm(true - found * np.sum(found * true) / np.sum(found**2)) / norm(true)


@pytest.mark.parametrize("numbering", ["by node", "by component"])
@pytest.mark.parametrize("unit", [1, -2e11])
def test_the_points_of_a_free_body_are_the_true_ones(numbering, unit):
    system = d.solid((8, 5, 4), (2, 1, 1)).numbered(numbering)
    assert misfit(found_points(unit * system.A), system.points) < 0.03


def test_the_points_in_the_plane_are_the_true_ones():
    A, modes = s.elasticity(30, 20)
    true = np.repeat(np.c_[modes[1::2, 2], -modes[::2, 2]], 2, axis=0)
    assert misfit(found_points(A), true) < 0.15


@pytest.mark.parametrize("name", SOLIDS)
def test_the_found_points_do_about_as_well_as_the_true_ones(name):
    system = SOLIDS[name]
    A, b = system.A * (1 + 0.1j if s.COMPLEX else 1), d.weight(system)
    true = products(A, b, coordinates=system.coordinates)
    assert true < 50 and products(A, b) <= true + 15


def test_they_halve_the_products_in_a_slender_body(monkeypatch):
    systems = (BEAM.A, d.weight(BEAM)), (s.elasticity(150, 6)[0], np.ones(1800))
    found = [products(*system) for system in systems]
    s.without_found_modes(monkeypatch)
    assert all(count < 0.6 * products(*each) for count, each in zip(found, systems, strict=True))


@pytest.fixture
def searches(monkeypatch):
    calls, search = [], dilatation.Dilatation.softest_mode
    monkeypatch.setattr(
        dilatation.Dilatation, "softest_mode", lambda M: calls.append(1) or search(M)
    )
    return calls


@pytest.mark.parametrize("pc", ["multilevel", "schur"])
def test_the_points_are_kept_over_a_sequence(pc, searches):
    b = d.weight(BEAM)
    with Solver(BEAM.A, pc=pc, rtol=1e-8, comm=WORLD) as solver:
        for factor in (1, 2, 3):
            solver.update(factor * BEAM.A)
            result = solver.solve(b, transpose=factor == 3)
            assert result.converged and result.matvecs < 60
    assert len(searches) == 1


def test_no_points_are_sought_in_other_matrices(searches):
    cube = d.solid((9, 9, 9), (1, 1, 1))
    enclosed = cube.fixed((cube.points % 1 < 1e-9).any(axis=1))
    for A in (
        enclosed.A,
        c.Cube(5).stiffness(2) + sp.identity(1331),
        s.flow(20),
        d.frame((20, 6))[0],
    ):
        solve(A, random(A.shape[0]), pc="multilevel", max_it=3, comm=WORLD)
    assert not searches


def test_the_displacement_block_of_a_coupled_system_gets_its_modes(monkeypatch):
    cube = c.Cube(2, 12)
    system = c._flow(cube, cube.strain(2), 2, -1e-3 * cube.form(1, 1))
    system = system.fixed(d.clamp(system) & (system.field == 0))
    found = products(system.A, d.weight(system), "schur")
    s.without_found_modes(monkeypatch)
    assert found < 0.7 * products(system.A, d.weight(system), "schur")


def test_coordinates_serve_where_rollers_have_eliminated_components():
    system, b = ON_ROLLERS, d.weight(ON_ROLLERS)
    by_node = products(system.A, b, coordinates=system.coordinates)
    assert by_node == products(system.A, b, coordinates=system.points, components=system.component)


def test_components_serve_any_numbering_and_other_fields():
    order = np.argsort(
        np.arange(ON_ROLLERS.n) // 200 + np.random.default_rng(0).random(ON_ROLLERS.n)
    )
    system = ON_ROLLERS.permuted(order)
    hints = {"coordinates": system.points, "components": system.component}
    assert products(system.A, d.weight(system), **hints) < 60
    biot = c.biot()
    hints = {"coordinates": biot.points, "components": np.where(biot.field, -1, biot.component)}
    result = solve(biot.A, biot.load(), pc="schur", comm=WORLD, **hints)
    assert result.converged and result.levels[1]["rows"] % 6 == 0 and not result.pc_notes


@pytest.mark.parametrize("shape", [(60, 6), (30, 3, 3)])
def test_coordinates_serve_nodes_with_rotations(shape):
    A, points = d.frame(shape)
    b, size = np.ones(A.shape[0]), A.shape[0] // len(points)
    modes = Facts(s.to_mat(A), Hints(coordinates=points[: 0 if WORLD.rank else None])).modes
    strains = A @ np.concatenate(WORLD.allgather(modes.vectors))
    assert strains.shape[1] == size and np.allclose(strains[np.repeat(points[:, 0] > 1, size)], 0)
    by_node = products(A, b, coordinates=points)
    hints = {"coordinates": np.repeat(points, size, axis=0), "components": np.arange(len(b)) % size}
    assert by_node == products(A, b, **hints) < 0.8 * products(A, b)


@pytest.mark.parametrize(
    "hints, message",
    [
        ({"components": BEAM.component}, "components goes with coordinates"),
        ({"components": BEAM.component[1:], "coordinates": BEAM.points}, "components must have an"),
        ({"components": BEAM.component + 4, "coordinates": BEAM.points}, "at most 5 in 3 dim"),
        ({"components": BEAM.component, "coordinates": BEAM.coordinates}, "for each of the 3000"),
        ({"block_size": 7}, "divides the 3000 rows of A, not 7"),
        ({"block_size": 1.5}, "block_size must be a whole number"),
        ({"near_nullspace": np.ones((6, 3000))}, "near_nullspace must have 3000 rows"),
        ({"near_nullspace": np.full(3000, np.nan)}, "columns of finite numbers"),
        ({"near_nullspace": np.zeros(3000)}, "only zeros"),
    ],
)
def test_a_hint_that_does_not_fit_is_refused_by_name(hints, message):
    with pytest.raises(InputError, match=message):
        solve(BEAM.A, np.ones(BEAM.n), comm=WORLD, **hints)


def test_a_mat_carries_its_own_block_size():
    with pytest.raises(InputError, match="setBlockSize"):
        solve(s.to_mat(BEAM.A), np.ones(BEAM.n), block_size=3)


@pytest.mark.parametrize("pc", ["multilevel", "gamg"])
def test_a_scipy_matrix_takes_a_block_size_and_a_near_null_space(pc, monkeypatch):
    s.without_found_modes(monkeypatch)
    modes, b = d.rigid_motions(BEAM), d.weight(BEAM)
    repeated = np.c_[modes, modes[:, 0] + modes[:, 4]]
    given = products(BEAM.A, b, pc, block_size=3, near_nullspace=repeated)
    assert given < 0.6 * products(BEAM.A, b, pc, block_size=3)


def test_a_near_null_space_serves_a_numbering_by_component_on_each_rank():
    A, modes = s.elasticity(120, 12)
    rows, b = np.arange(2880), np.ones(2880)
    order = np.lexsort([rows % 2, rows * WORLD.size // 2880])
    by_component = products(A[order][:, order], b, near_nullspace=modes[order])
    assert by_component <= 1.25 * products(A, b, near_nullspace=modes)


def ksp_for(mat):
    ksp = s.make_ksp(mat, "right")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Multilevel())
    return ksp


@pytest.mark.parametrize("is_right", [True, False])
def test_the_points_of_pcsetcoordinates_are_used_if_they_fit(is_right, searches):
    points = BEAM.coordinates if is_right else np.random.default_rng(0).random((1000, 3))
    ksp = ksp_for(s.to_mat(BEAM.A))
    ksp.getPC().setCoordinates(np.array_split(points, WORLD.size)[WORLD.rank])
    assert s.steps_to_solve(ksp, BEAM.A, d.weight(BEAM)) < 50 and len(searches) == (not is_right)
    ksp.destroy()


def test_the_points_of_a_dm_are_used(searches):
    grid = PETSc.DMDA().create(
        sizes=(6, 120), dof=2, stencil_width=1, proc_sizes=(1, WORLD.size), comm=WORLD
    )
    grid.setUniformCoordinates(0, 5, 0, 119)
    swapped = np.arange(1440) ^ 1  # the grid's first axis runs fastest
    A, mat = s.elasticity(120, 6)[0][swapped][:, swapped].sorted_indices(), grid.createMat()
    rows = A[slice(*mat.getOwnershipRange())]
    mat.setValuesCSR(
        rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    )
    mat.assemble()
    ksp = ksp_for(mat)
    assert s.steps_to_solve(ksp, A, np.ones(1440)) < 40 and not searches
    ksp.destroy()


def test_hints_go_through_a_reordering():
    free = d.solid((20, 5, 5), (4, 1, 1))
    system = d.without(free, d.clamp(free))
    nodes = np.random.default_rng(0).permutation(system.n // 3)
    system = system.permuted(np.ravel(3 * nodes[:, None] + np.arange(3)))
    recipe = {"type": "reordered", "solver": {"type": "multilevel"}}
    for pc in (recipe, {"type": "sum", "parts": [recipe]}):
        assert products(system.A, d.weight(system), pc, coordinates=system.coordinates) < 45
    eddy, gradient, vertices = c.eddy()
    recipe["solver"] = {"type": "auxiliary_space"}
    hints = {"gradient": gradient, "coordinates": vertices}
    assert solve(eddy.A, eddy.load(), pc=recipe, rtol=1e-8, comm=WORLD, **hints).matvecs < 40


@pytest.mark.parametrize("with_points", [False, True])
def test_a_block_that_only_multipliers_hold(with_points):
    system = d.tied(4)
    hints = {"coordinates": system.coordinates} if with_points else {}
    assert products(system.A, d.weight(system), "schur", **hints) < 45


def test_rigid_links_and_their_transpose():
    """Each node of the free end of a second beam follows one node of the first."""
    other = d.solid((20, 4, 4), (5, 1, 1), shift=10)
    tip, base = np.flatnonzero(BEAM.points[:, 0] > 9.99), np.flatnonzero(d.clamp(other))
    B = sp.hstack(
        [sp.identity(BEAM.n, format="csr")[tip], -sp.identity(other.n, format="csr")[base]]
    )
    A = sp.bmat([[sp.block_diag([BEAM.A, other.A]), B.T], [3 * B, None]], "csr")
    with Solver(A, pc="schur", rtol=1e-7, comm=WORLD) as solver:
        for M in (A, A.T):
            result = solver.solve(b := M @ random(A.shape[0]), transpose=M is not A)
            assert result.matvecs < 100 and norm(b - M @ result.x) <= 1e-7 * norm(b)


@pytest.mark.parametrize("with_points", [False, True])
def test_a_free_solid_that_dense_rows_hold(with_points):
    system = d.inertia_relief((14, 12, 12))
    hints = {"coordinates": system.coordinates} if with_points else {}
    result = solve(system.A, b := system.load(), pc="schur", rtol=1e-8, comm=WORLD, **hints)
    assert result.matvecs < 28 and norm(b - system.A @ result.x) <= 1e-8 * norm(b)


def test_without_room_for_the_search_multigrid_goes_on_without_points(monkeypatch, searches):
    monkeypatch.setattr(memory, "NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr(memory, "touchable_bytes", lambda ranks: 65 * BEAM.A.nnz / WORLD.size)
    result = solve(BEAM.A, d.weight(BEAM), pc="multilevel", rtol=1e-3, comm=WORLD)
    assert result.converged and not searches
