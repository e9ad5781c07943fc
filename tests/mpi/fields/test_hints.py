"""Hints: what each gains, how a wrong shape is refused, and the notes on one that was lacking."""

import coupled_systems as c
import hard_systems as h
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from systems import WORLD, norm

from fastgmres_mpi import Auto, FastGMRES, InputError, Multilevel, solve

BEAM, BIOT = c.beam(), c.biot()
EDDY, GRADIENT, VERTICES = c.eddy()


def solved(system, b=None, **arguments):
    b = system.load() if b is None else b
    result = solve(system.A, b, comm=WORLD, **arguments)
    assert result.converged and norm(b - system.A @ result.x) <= 1e-6 * norm(b)
    return result


def weight(system):
    return 1.0 * (system.component == 2) * (system.roles == 0)


def share(rows):
    return np.array_split(rows, WORLD.size)[WORLD.rank]


def gradient_for(mat):
    rows = GRADIENT[slice(*mat.getOwnershipRange())].sorted_indices()
    csr = *(a.astype(PETSc.IntType) for a in (rows.indptr, rows.indices)), rows.data
    sizes = mat.getSizes()[0], (len(share(VERTICES)), len(VERTICES))
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=WORLD)


@pytest.mark.parametrize("numbering", ["by node", "by component"])
@pytest.mark.parametrize("pc", ["multilevel", "schur"])
def test_coordinates_give_a_solid_its_rigid_body_modes(pc, numbering):
    beam = BEAM.numbered(numbering)
    result = solved(beam, weight(beam), pc=pc, coordinates=beam.coordinates + 1e6)
    together = numbering == "by node" or WORLD.size == 1
    assert result.matvecs < (40 if together else 400)


def test_a_slow_solid_asks_for_coordinates(monkeypatch):
    s.without_found_modes(monkeypatch)
    result = solved(BEAM, weight(BEAM), pc="multilevel")
    assert result.matvecs > 60 and "with coordinates" in result.pc_notes[-1]


def test_a_plane_solid_may_have_a_third_coordinate():
    A, modes = s.elasticity(80, 5)
    points, b = np.c_[modes[1::2, 2], -modes[::2, 2], np.zeros(400)], np.arange(800) % 2.0
    two, three = (
        solve(A, b, comm=WORLD, pc="multilevel", coordinates=points[:, :d]) for d in (2, 3)
    )
    assert two.converged and two.matvecs == three.matvecs < 40


def test_coordinates_find_their_field_in_a_coupled_system():
    hints = {"pc": "schur", "coordinates": BIOT.coordinates}
    result = solved(BIOT, fields=BIOT.field, **hints)
    assert result.levels[1]["rows"] % 6 == 0 and not any("used" in n for n in result.pc_notes)
    assert "give fields too" in solved(BIOT, **hints).pc_notes[-1]
    stokes = c.stokes()
    assert solved(stokes, pc="schur", coordinates=stokes.coordinates).levels[1]["rows"] % 6 == 0


def test_a_block_of_a_nest_keeps_its_near_null_space():
    nest, system = s.to_nest(c.stokes(), block=3)
    F = nest.getNestSubMatrix(0, 0)
    points = s.to_vec(system.points[system.field == 0][::3].ravel(), F)
    F.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    result, without = (solve(A, system.load(), pc="schur") for A in (nest, s.to_mat(system.A)))
    assert result.converged and result.levels[1]["rows"] % 6 == 0
    assert result.levels[1]["nonzeros"] != without.levels[1]["nonzeros"]


@pytest.mark.parametrize("sigma", [1e-3, 1e3, 1e-9, -1, *([1e-3j, 1e3j] if s.COMPLEX else [])])
def test_a_gradient_gives_a_curl_curl_system_the_auxiliary_space(sigma):
    system, G, vertices = c.eddy(sigma=sigma)
    result = solved(system, pc="multilevel", rtol=1e-6, gradient=G, coordinates=vertices)
    assert result.pc_tree["name"] == "auxiliary space" and len(result.pc_tree["parts"]) == 5
    assert result.matvecs < (50 if sigma == -1 else 25)


def test_a_curl_curl_system_without_mass_is_solved_if_it_can_be():
    system, G, vertices = c.eddy(sigma=0)
    result = solved(system, pc="multilevel", gradient=G, coordinates=vertices)
    assert result.matvecs < 25 and abs(result.x).max() < 1e3


@pytest.fixture
def no_factors(monkeypatch):
    s.without_methods(monkeypatch, "superlu", "mumps")


def test_the_auxiliary_space_agrees_with_a_direct_solve_and_is_chosen(no_factors):
    system, G, vertices = c.eddy(14, sigma=0.1)
    b = s.random(system.n)
    result = solved(system, b, gradient=G, coordinates=vertices, rtol=1e-10)
    assert result.pc == "multilevel" and result.pc_notes[0].startswith("auxiliary space: chosen")
    assert result.matvecs < 45 and max(system.errors(b, result.x)) < 1e-7


@pytest.mark.parametrize("given", [{}, {"gradient": GRADIENT}], ids=["neither", "gradient"])
def test_a_slow_curl_curl_solve_asks_for_what_it_lacked(given, monkeypatch):
    monkeypatch.setattr("fastgmres_mpi.auto.advice.SLOW", 30)
    system, G, _ = c.eddy(14)
    hints = dict.fromkeys(given, G)
    result = solve(
        system.A, s.random(system.n), comm=WORLD, pc="multilevel", rtol=1e-11, max_it=61, **hints
    )
    assert ("coordinates beside gradient" if given else "with gradient and") in result.pc_notes[-1]


def test_a_slow_solve_of_another_kind_asks_for_nothing():
    A = s.cube(14, shift=1.5)
    result = solve(A, s.random(14**3), comm=WORLD, pc="multilevel", rtol=1e-6, max_it=61)
    assert result.matvecs > 60 and not result.pc_notes


UNHINTABLE = {
    "plate": lambda: h.plate(40),
    "grad-div on faces": lambda: h.grad_div(12, "face"),
    "grad-div on nodes": lambda: h.grad_div(8, "node"),
    "lattice of beams": lambda: h.lattice(9),
}


@pytest.mark.parametrize("name", UNHINTABLE)
def test_no_hint_is_asked_for_where_none_would_help(name):
    A = UNHINTABLE[name]()
    result = solve(A, s.random(A.shape[0]), comm=WORLD, pc="multilevel", rtol=1e-13, max_it=65)
    assert result.matvecs > 60 and not [note for note in result.pc_notes if "looks like" in note]


@pytest.mark.parametrize("method", ["fastgmres", "cg", "gmres"])
def test_the_pc_takes_each_ranks_part_and_follows_new_values(method):
    mat, ksp = s.to_mat(EDDY.A), PETSc.KSP().create(WORLD)
    ksp.setOperators(mat)
    ksp.setType("python" if method == "fastgmres" else method)
    if method == "fastgmres":
        ksp.setPythonContext(FastGMRES())
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setPCSide(PETSc.PC.Side.LEFT if method == "cg" else PETSc.PC.Side.RIGHT)
    ksp.setTolerances(rtol=1e-7)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(
        Multilevel(gradient=gradient_for(mat), coordinates=share(VERTICES))
    )
    for sigma in (1e-3, 1):
        s.overwrite(mat, A := c.eddy(sigma=sigma)[0].A)
        assert s.steps_to_solve(ksp, A) < 35
    if method == "fastgmres":
        s.assert_solves(
            A.T, b := s.random(EDDY.n), found := s.run(ksp, b, transposed=True), rtol=1e-7
        )
        assert found.matvecs < 35
    ksp.destroy()


def test_hints_that_come_after_a_solve_serve_the_next(tmp_path, no_factors, monkeypatch):
    s.without_found_modes(monkeypatch)
    system, ksp = c.beam(7), PETSc.KSP().createPython(FastGMRES(), WORLD)
    ksp.setOperators(s.to_mat(system.A))
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(auto := Auto())
    s.run(ksp, b := weight(system))
    assert "with coordinates" in s.view(ksp, tmp_path)
    auto.set_hints(coordinates=share(system.coordinates))
    found = s.run(ksp, b)
    text = s.view(ksp, tmp_path)
    assert found.reason > 0 and found.matvecs < 40
    assert "multilevel: chosen" in text and "with coordinates" not in text
    ksp.destroy()


@pytest.mark.parametrize("pc", ["auto", "schur", "direct", "ilu"])
@pytest.mark.parametrize(
    "hints, message",
    [
        ({"fields": BEAM.field[1:]}, "fields must have an integer for each of the"),
        ({"fields": np.c_[BEAM.field, BEAM.field]}, "fields must have an integer for each of the"),
        ({"fields": BEAM.field + 0.5}, "fields must hold integers, but it has 0.5"),
        ({"fields": np.arange(BEAM.n)}, "fields may have at most 64"),
        ({"fields": ["u"] * BEAM.n}, "fields must hold finite real numbers"),
        ({"coordinates": BEAM.coordinates[1:]}, "coordinates must have a row for each node of a"),
        ({"coordinates": BEAM.coordinates.T}, "coordinates must .* 2 or 3 columns"),
        ({"coordinates": BEAM.coordinates.ravel()}, "coordinates must .* 2 or 3 columns"),
        ({"coordinates": np.nan * BEAM.coordinates}, "coordinates must hold finite real numbers"),
        ({"coordinates": []}, "coordinates must have a row for each node of a"),
        ({"gradient": sp.eye(7, BEAM.n)}, "gradient must have a row for each of the"),
        ({"gradient": np.ones(BEAM.n)}, "gradient must be a matrix"),
        (
            {"gradient": sp.eye(BEAM.n, 7), "coordinates": np.ones((8, 3))},
            "coordinates must have a row for each of the 7 columns of gradient, but it has 8",
        ),
    ],
)
def test_a_wrong_shape_is_refused_by_name(hints, message, pc):
    with pytest.raises(InputError, match=message):
        solve(BEAM.A, weight(BEAM), comm=WORLD, pc=pc, **hints)


def test_one_ranks_mistake_is_raised_on_all():
    mat, last = s.to_mat(BEAM.A), WORLD.rank == WORLD.size - 1
    fields = BEAM.field[slice(*mat.getOwnershipRange())]
    with pytest.raises(InputError, match="fields must have an integer for each"):
        solve(mat, weight(BEAM), fields=fields[last:])
    if WORLD.size > 1:
        with pytest.raises(InputError, match="fields must be given on all ranks"):
            solve(mat, weight(BEAM), fields=None if last else fields)


def test_coordinates_of_a_scalar_problem_are_said_to_be_unused():
    result = solve(s.cube(5), np.ones(125), comm=WORLD, coordinates=c.Cube(4).nodes(1))
    assert result.converged and result.pc_notes[-1].startswith("coordinates was not used")
