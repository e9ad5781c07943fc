"""The nodes and the elliptic unknowns that are found, against the true ones."""

import coupled_systems as c
import nodal_systems as d
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from systems import WORLD

from fastgmres_mpi.facts.record import Facts
from fastgmres_mpi.petsc.algebra import times
from fastgmres_mpi.precond.cpr import PressureResidual


def gathered(values):
    return np.concatenate(WORLD.allgather(values))


def of_points(system):
    return system.A, np.unique(system.points, axis=0, return_inverse=True)[1].ravel()


def of_cells(system):
    return system.A, system.cell


def found_nodes(A, counts=None):
    nodes = Facts(mat := s.to_mat(A, counts=counts)).nodes
    mat.destroy()
    return gathered(nodes.first_rows)


def assert_same_groups(found, true):
    pairs = len(np.unique(np.c_[found, true], axis=0))
    assert pairs == len(np.unique(found)) == len(np.unique(true))


def species(count):
    """They diffuse, and react with each other in each cell."""
    reactions = np.random.default_rng(0).uniform(-1, 0, (count, count)) + count * np.eye(count)
    A = sp.kron(s.poisson(15), np.eye(count)) + sp.kron(sp.identity(225), reactions)
    A.eliminate_zeros()
    return d.Cells(sp.csr_matrix(A), np.arange(225 * count) // count, np.zeros(225 * count, bool))


BOX = d.solid((12, 4, 4))
WITH_NODES = {
    **{f"{k} phases": lambda k=k: of_cells(d.reservoir(10, k)) for k in (2, 3, 7)},
    "wells": lambda: of_cells(d.reservoir(10, wells=4)),
    "wells first": lambda: of_cells(d.reservoir(10, wells=4).permuted(np.arange(1504)[::-1])),
    "by field": lambda: of_cells(d.reservoir(10, 4).by_field()),
    "by field, with wells": lambda: of_cells(d.reservoir(10, wells=4).by_field()),
    **{f"elements of {k}": lambda k=k: of_cells(d.upwind_elements(12, k)) for k in (4, 10, 20)},
    "species": lambda: of_cells(species(6)),
    "species by field": lambda: of_cells(species(6).by_field()),
    "phase field": lambda: of_points(c.phase_field()),
    "phase field by field": lambda: of_points(c.phase_field().numbered("by field")),
    "solid": lambda: of_points(BOX),
    "solid by component": lambda: of_points(BOX.numbered("by component")),
    "solid on rollers": lambda: of_points(d.without(BOX, d.roller(BOX))),
}


@pytest.mark.parametrize("name", WITH_NODES)
def test_the_nodes_are_the_true_ones(name):
    A, true = WITH_NODES[name]()
    assert_same_groups(found_nodes(A)[true >= 0], true[true >= 0])


@pytest.mark.parametrize("wells", [0, 1])
def test_each_rank_may_number_its_own_rows(wells):
    """It has its fields one after another, or its wells after its cells."""
    system = d.reservoir(24, wells=wells * WORLD.size)
    rank = np.where(
        system.cell < 0, np.arange(system.n) % WORLD.size, system.cell * WORLD.size // 6912
    )
    field = np.arange(system.n) % 3 * (not wells)
    system = system.permuted(np.lexsort([field, rank]))
    found = found_nodes(system.A, np.bincount(rank).tolist())
    assert_same_groups(found[system.cell >= 0], system.cell[system.cell >= 0])


SCALAR = {
    "five points": s.poisson(36),
    "seven points": s.cube(12),
    "short lines": sp.kronsum(s.laplacian(8), s.poisson(15)),
    "few layers": sp.kronsum(s.poisson(15), s.laplacian(8)),
    "trilinear": c.Cube(23).stiffness(1),
    "shuffled": s.shuffled(s.cube(12)),
    "uncoupled fields": sp.kron(s.poisson(24), sp.identity(3), "csr"),
}


@pytest.mark.parametrize("name", SCALAR)
def test_a_scalar_matrix_has_none(name):
    assert np.array_equal(found_nodes(SCALAR[name]), np.arange(SCALAR[name].shape[0]))


def found_pressures(system):
    """The rows in which the coarse correction moves x."""
    M = PressureResidual()
    M.set_up(mat := s.to_mat(system.A))
    mask = times(M.children[0].children[0]._T, 1.0).real > 0
    mask = M._order.back(mask) if M._order else mask
    M.free()
    mat.destroy()
    return gathered(mask)


@pytest.mark.parametrize("phases, wells", [(2, 0), (3, 4), (5, 0)])
def test_the_pressure_is_found_in_any_place_and_units(phases, wells):
    system, rng = d.reservoir(10, phases, wells), np.random.default_rng(0)
    for place in range(phases):
        columns = system.within_cells(np.roll(np.arange(phases), place))
        moved = system.permuted(columns, system.within_cells(rng.permutation(phases)))
        left, right = (np.resize(10 ** rng.uniform(-6, 6, phases), system.n) for _ in range(2))
        moved.A = sp.diags(left) @ moved.A @ sp.diags(np.where(moved.is_pressure, 1, right))
        assert np.array_equal(found_pressures(moved), moved.is_pressure)


def test_the_pressure_may_have_another_place_in_each_cell():
    system = d.reservoir(10)
    system = system.permuted(
        system.within_cells(np.random.default_rng(0).random((500, 3)).argsort())
    )
    assert np.mean(found_pressures(system) == system.is_pressure) > 0.99


@pytest.mark.parametrize("element", ["ElementTetP1", "ElementTetP2"])
def test_the_components_that_planes_of_symmetry_leave_are_the_true_ones(element):
    skfem = pytest.importorskip("skfem")
    from skfem.models.elasticity import linear_elasticity

    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 4, 11), *2 * [np.linspace(0, 1, 4)])
    basis = skfem.Basis(mesh, skfem.ElementVector(getattr(skfem, element)()))
    K = linear_elasticity(1.5, 1).assemble(basis).tobsr((3, 3)).tocsr()
    nodes, components = np.divmod(np.arange(basis.N), 3)
    free = basis.doflocs[components, np.arange(basis.N)] > 0
    field = Facts(s.to_mat(K[free][:, free])).unknowns.vector_field
    assert np.array_equal(gathered(field.components), components[free])
    assert_same_groups(gathered(field.nodes), nodes[free])
