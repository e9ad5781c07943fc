"""The fields that are found, against the true ones."""

from dataclasses import replace

import coupled_systems as c
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from systems import WORLD

from fastgmres_mpi.fields.hints import Hints
from fastgmres_mpi.fields.roles import Role
from fastgmres_mpi.fields.unknowns import Unknowns
from fastgmres_mpi.petsc.assembly import matrix_from_rows

NUMBERINGS = "by node", "by field on each rank", "by field", "by component"
SYSTEMS = {
    make.__name__: make()
    for make in (c.stokes, c.stabilised, c.biot, c.darcy, c.control, c.phase_field)
}


def gathered(values):
    return np.concatenate(WORLD.allgather(values))


def assert_found(system, mat=None):
    known = Unknowns(mat or s.to_mat(system.A))
    found, true = gathered(known.splitting.roles), system.roles
    if np.sum(true == Role.DUAL) == np.sum(true == Role.PRIMAL) and (found != true).any():
        true = np.where(true == Role.DIAGONAL, true, 1 - true)  # either may be called the dual one
    assert (found == true).all()
    assert known.splitting.clear and known.may_be_coupled
    return known


def is_same_partition(one, other):
    return len({*zip(one, other, strict=True)}) == len({*one}) == len({*other})


@pytest.mark.parametrize("numbering", NUMBERINGS)
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_roles_are_found_in_any_numbering(name, numbering):
    assert_found(SYSTEMS[name].numbered(numbering, WORLD.size))


@pytest.mark.parametrize("rows, columns", [(-1, 1), (1e20, 1), (-1e-20, 1e20), (1e-20, 1e-20)])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_units_and_signs_of_a_field_change_nothing(name, rows, columns):
    assert_found(SYSTEMS[name].scaled(rows, columns))


@pytest.mark.parametrize("name", SYSTEMS)
def test_nor_does_a_random_order(name):
    system = SYSTEMS[name]
    assert_found(system.permuted(np.random.default_rng(0).permutation(system.n)))


@pytest.mark.parametrize("block", ["absent", "small", "positive", "noise", "half zero"])
def test_the_second_diagonal_block_may_be_anything_small(block):
    system = SYSTEMS["stokes"]
    noise = 1e-19 * np.random.default_rng(0).standard_normal(system.n)
    half = -1e-4 * (system.points[:, 0] > 0.5)
    values = {"absent": 0, "small": -1e-12, "positive": 1e-12, "noise": noise, "half zero": half}
    system = replace(system, A=sp.csr_matrix(system.A + sp.diags(values[block] * system.field)))
    assert_found(system, s.to_mat(system.A, diagonal=False))


@pytest.mark.parametrize("numbering", NUMBERINGS)
def test_the_components_of_a_solid_are_found_among_fixed_rows_of_both_fields(numbering):
    system = SYSTEMS["biot"].numbered(numbering, WORLD.size)
    known = assert_found(system)
    primal = system.roles == Role.PRIMAL
    assert is_same_partition(gathered(known.labels)[primal], system.component[primal])
    counts = np.bincount(system.roles)
    assert known.fields() == [
        {"role": "primal", "rows": counts[0], "components": 3},
        {"role": "dual", "rows": counts[1], "components": 1},
        {"role": "diagonal", "rows": counts[2], "components": 1},
    ]


@pytest.mark.parametrize(
    "A",
    [
        s.cube(12),
        s.convection(40, wind=3),
        s.poisson(40, y=1e-3),
        c.Cube(5).stiffness(2),
        c.Cube(5).form(2, 2),
        sp.diags((-1.0) ** np.arange(1600)) @ s.convection(40),
    ],
    ids=["cube", "convective", "anisotropic", "quadratic", "mass", "rows negated"],
)
def test_a_scalar_problem_is_not_taken_for_a_coupled_one(A):
    known = Unknowns(s.to_mat(A))
    assert not known.splitting.clear
    assert all(field["components"] == 1 for field in known.fields())


@pytest.mark.parametrize("wind", [1.5, 3])
def test_convection_does_not_even_start_a_search(wind):
    assert not Unknowns(s.to_mat(s.convection(60, wind))).may_be_coupled


def test_two_fields_in_balanced_units_are_found():
    assert_found(SYSTEMS["control"].scaled(-1e-2, 1e-2))


def test_dense_rows_are_a_field_of_their_own():
    system = SYSTEMS["stokes"]
    border = np.array([system.field, system.roles == Role.PRIMAL], float)
    known = Unknowns(s.to_mat(sp.bmat([[system.A, border.T], [border, None]])))
    roles = gathered(known.splitting.roles)
    assert roles[-1] == Role.DENSE and (roles[:-2] == system.roles).all()


def three_fields():
    """Two unlike fields of fluxes, and one pressure."""
    system = SYSTEMS["darcy"]
    return replace(system, field=np.where(system.field, 2, system.points[:, 0] > 0.4))


def assert_declared(known, system, source):
    assert known.declared.source == source
    assert is_same_partition(gathered(known.declared.labels), system.field)
    rows = [field["rows"] for field in known.fields()]
    assert sorted(rows) == sorted(np.bincount(system.field))


def test_fields_come_from_a_hint_with_any_integers():
    mat, system = s.to_mat((system := three_fields()).A), system
    hint = np.array([-7, 10**12, 3])[system.field][slice(*mat.getOwnershipRange())]
    assert_declared(Unknowns(mat, Hints(fields=hint)), system, "the hint")


def test_fields_come_from_a_nest():
    nest, system = s.to_nest(three_fields())
    assert_declared(
        Unknowns(s.to_mat(system.A, counts=s.counts(nest)), given=nest), system, "the MatNest"
    )


def test_fields_come_from_a_dm():
    mat, system = s.to_mat((system := three_fields()).A), system
    rows = np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType)
    sets = [PETSc.IS().createGeneral(rows[system.field[rows] == k], WORLD) for k in range(3)]
    dm = PETSc.DMShell().create(WORLD)
    assert Unknowns(mat, dm=dm).declared.number == 1
    dm.setCreateFieldDecomposition(lambda dm: (None, sets, None))
    assert_declared(Unknowns(mat, dm=dm), system, "the DM")
    other = s.to_mat(s.cube(4))
    assert Unknowns(other, dm=dm).declared.number == 1


def test_fields_come_from_the_dm_of_the_matrix():
    grid = PETSc.DMDA().create(sizes=(6, 6), dof=3, stencil_width=1, comm=WORLD)
    assert Unknowns(grid.createMat()).declared[1:] == (3, "the DM")


def test_fields_come_from_the_block_size():
    system, nodes = SYSTEMS["stabilised"], 9**3
    first, end = 4 * (nodes * np.array([WORLD.rank, WORLD.rank + 1]) // WORLD.size)
    mat = matrix_from_rows(system.A[first:end].sorted_indices(), system.n, WORLD)
    mat.setBlockSize(4)
    known = assert_found(system, mat)
    assert known.declared.source == "the block size"
    assert [field["role"] for field in known.fields()] == [*["primal"] * 3, "dual", "diagonal"]
