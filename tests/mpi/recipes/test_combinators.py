"""Preconditioners that are written as recipes alone, against dense algebra and in solves."""

import json
import re

import coupled_systems as c
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from commands import ROOT
from manual import examples
from petsc4py import PETSc
from systems import WORLD, norm, random

from fastgmres_mpi import Auto, InputError, solve
from fastgmres_mpi.precond.builtin import Builtin
from fastgmres_mpi.recipes.types import TYPES

MANUAL = (ROOT / "docs/recipes.md").read_text()
SCHWARZ, ILU_MULTIGRID, TWO_STAGE = map(json.loads, examples("docs/recipes.md", "json"))
JACOBI, ILU, DIRECT = ({"type": name} for name in ("jacobi", "ilu", "direct"))


def make_ksp(A, recipe, fields=None, side="right", **options):
    ksp = s.make_ksp(mat := s.to_mat(A), side, **options)
    ksp.getPC().setType("python")
    own = None if fields is None else fields[slice(*mat.getOwnershipRange())]
    ksp.getPC().setPythonContext(Auto(recipe=recipe, fields=own))
    return ksp, mat


def products(A, recipe, **hints):
    result = solve(A, b := random(A.shape[0]), pc=recipe, rtol=1e-8, comm=WORLD, **hints)
    assert result.converged and norm(b - A @ result.x) <= 1e-8 * norm(b)
    return result.matvecs


def applied(ksp, mat, v, transposed=False):
    pc, out = ksp.getPC(), mat.createVecRight()
    (pc.applyTranspose if transposed else pc.apply)(s.to_vec(v, mat), out)
    return s.whole(out)


def test_the_manual_lists_every_type_and_parameter():
    listed, names = {}, []
    for kind, parameter in re.findall(r"^\| ?`?(\w*)`? \| ?\**`?(\w*)`?\** \|", MANUAL, re.M):
        if kind in ("Type", "From", "Python"):
            continue
        names = listed.setdefault(kind, []) if kind else names
        names += [parameter] * bool(parameter)
    assert {kind: sorted(names) for kind, names in listed.items()} == {
        kind: sorted(entry.parameters) for kind, entry in TYPES.items()
    }


def test_a_coarse_level_makes_schwarz_with_many_subdomains_converge():
    A, (one_level, coarse) = s.poisson(120), SCHWARZ["parts"]
    assert products(A, SCHWARZ) < 45
    # ASM would ask PT-Scotch for the subdomains, which hangs in Debian's PETSc with 64-bit indices.
    options = {"pc_bjacobi_local_blocks": 120 // WORLD.size, "sub_pc_type": "lu"}
    many = one_level | {"pc": "bjacobi", "options": options}
    assert products(A, SCHWARZ | {"parts": [many, coarse]}) < 0.5 * products(A, many)


@pytest.mark.parametrize("recipe", [ILU_MULTIGRID, {"type": "multilevel", "smoother": ILU}])
def test_multigrid_with_an_ilu_smoother_does_not_slow_with_the_mesh(recipe):
    small, large = (products(s.convection(m, 0.01), recipe) for m in (80, 240))
    assert large <= 1.3 * small + 2 and large <= 25


def test_two_stages_beat_either():
    A = sp.kron(s.poisson(100), [[1, 0], [0.3, 0.01]]) + sp.kron(
        sp.identity(10**4), [[0, 0], [0, 1]]
    )
    fields = np.arange(2 * 10**4) % 2
    assert products(A, TWO_STAGE, fields=fields) < 0.4 * products(A, TWO_STAGE["parts"][1])


SMALL = s.convection(9).toarray()
FIELDS = np.arange(81) % 3
BLOCK = np.where(FIELDS == 1, 1, 0)  # the groups are [0, 2] and [1]
D, IDENTITY = np.diag(1 / np.diag(SMALL)), np.eye(81)
ON_ONE = np.linalg.pinv(SMALL * np.outer(BLOCK, BLOCK))


def by_fields(form):
    return {"type": "fields", "groups": [[0, 2], [1]], "parts": [DIRECT, DIRECT], "form": form}


ONE_FIELD = {"type": "fields", "groups": [[1]], "parts": [DIRECT]}
FORMULAS = {
    "sum": ({"type": "sum", "parts": [JACOBI, ONE_FIELD]}, D + ON_ONE),
    "product": ({"type": "product", "parts": [ONE_FIELD, JACOBI]}, ON_ONE + D - D @ SMALL @ ON_ONE),
    "diagonal": (by_fields("diagonal"), np.linalg.inv(SMALL * (BLOCK[:, None] == BLOCK))),
    "lower": (by_fields("lower"), np.linalg.inv(SMALL * (BLOCK[:, None] >= BLOCK))),
    "upper": (by_fields("upper"), np.linalg.inv(SMALL * (BLOCK[:, None] <= BLOCK))),
    "shifted": (
        {"type": "shifted", "shift": 0.5, "solver": DIRECT},
        np.linalg.inv(SMALL + 0.5 * np.diag(np.diag(SMALL))),
    ),
    "reordered": ({"type": "reordered", "solver": DIRECT}, np.linalg.inv(SMALL)),
    "decoupled": ({"type": "decoupled", "solver": DIRECT}, np.linalg.inv(SMALL)),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_each_combinator_is_its_formula_also_transposed_and_refreshed(name):
    (recipe, M), v = FORMULAS[name], random(81)
    ksp, mat = make_ksp(sp.csr_matrix(SMALL), recipe, FIELDS)
    for factor in (1, 4):
        mat.scale(factor)
        assert np.allclose(factor * applied(ksp, mat, v), M @ v, atol=1e-10)
        assert np.allclose(factor * applied(ksp, mat, v, True), M.T @ v, atol=1e-10)
    ksp.destroy()


def test_a_coarse_correction_is_a_projection():
    A, v = s.convection(40), random(1600)
    ksp, mat = make_ksp(A, {"type": "coarse_correction", "rows": 100, "solver": DIRECT})
    once = applied(ksp, mat, v)
    assert norm(once) > 0 and np.allclose(applied(ksp, mat, A @ once), once)
    ksp.destroy()


NESTED = {
    "smoothers": {"type": "multilevel", "smoother": {"type": "product", "parts": [JACOBI, ILU]}},
    "coarse multigrid": {"type": "multilevel", "coarse": ILU_MULTIGRID, "coarse_rows": 5000},
    "coarse ilu": {"type": "multilevel", "coarse": ILU | {"levels": 3}},
    "schwarz": SCHWARZ,
}


@pytest.mark.parametrize("name", NESTED)
def test_a_nested_recipe_has_a_transpose_and_follows_new_values(name):
    A = s.convection(100, 0.05)
    ksp, mat = make_ksp(A, NESTED[name])
    u, v = random((2, 10**4))
    assert u @ applied(ksp, mat, v) == pytest.approx(v @ applied(ksp, mat, u, True), rel=1e-5)
    s.overwrite(mat, B := A + sp.diags(np.linspace(0, 0.1, 10**4)))
    for transposed in (False, True):
        found = s.run(ksp, u, transposed=transposed)
        s.assert_solves(B.T if transposed else B, u, found)
        assert found.matvecs < 60
    before = mat.getRefCount()
    ksp.destroy()
    assert mat.getRefCount() == 1 < before


def test_any_preconditioner_may_solve_a_block():
    system = c.stokes(4)
    exact = {"type": "schur", "primal": DIRECT, "dual": DIRECT, "dual_mass": JACOBI}
    result = solve(system.A, b := system.load(), pc=exact, rtol=1e-10, comm=WORLD)
    assert max(system.errors(b, result.x)) < 1e-5
    parts = result.pc_tree["parts"][0]["parts"][0]["parts"]
    assert [part["name"][:6] for part in parts] == ["direct", "jacobi", "direct"]


def test_the_auxiliary_space_preconditioner_is_a_product_of_a_sum():
    system, gradient, vertices = c.eddy(8)
    spaces = "gradients", "vectors_x", "vectors_y", "vectors_z"
    multigrid = {"type": "multilevel"}
    terms = [{"type": "coarse_correction", "space": each, "solver": multigrid} for each in spaces]
    recipe = {
        "type": "product",
        "parts": [{"type": "sum", "parts": terms}, {"type": "gauss_seidel"}],
    }
    hints = {"gradient": gradient, "coordinates": vertices}
    assert products(system.A, recipe, **hints) == products(
        system.A, {"type": "auxiliary_space"}, **hints
    )


def test_an_error_in_a_smoother_comes_out_of_the_cycle(monkeypatch):
    def broken(self, x, y):
        raise InputError("the smoother broke")

    monkeypatch.setattr(Builtin, "apply", broken)
    with pytest.raises(InputError, match="the smoother broke"):
        products(s.poisson(40), ILU_MULTIGRID)


COARSE = SCHWARZ["parts"][1]


@pytest.mark.parametrize(
    "recipe", [SCHWARZ, ILU_MULTIGRID, {"type": "product", "parts": [COARSE, ILU]}]
)
def test_cg_gets_a_symmetric_form(recipe):
    ksp, _ = make_ksp(A := s.poisson(60), recipe, side="left", ksp_type="cg")
    assert s.steps_to_solve(ksp, A) < 45
    ksp.destroy()


def refusal(ksp, n):
    with pytest.raises((InputError, PETSc.Error)) as caught:
        s.run_any(ksp, random(n))
    ksp.destroy()
    return str(caught.value.__cause__ or caught.value)


@pytest.mark.parametrize("pc", ["Schur", "Auto"])
def test_minres_refuses_presb(pc, monkeypatch):
    s.without_one_level_methods(monkeypatch)
    s.without_methods(monkeypatch, "multilevel", "superlu", "mumps")
    A, named = c.control(16).A, {"pc_python_type": f"fastgmres_mpi.{pc}"}
    ksp = s.make_ksp(s.to_mat(A), "left", "python", ksp_type="minres", **named)
    assert re.match("minres needs a symmetric .* and PRESB is not", refusal(ksp, A.shape[0]))


def test_cg_refuses_a_forward_sweep_however_deep_it_lies():
    sweep = {"type": "petsc", "pc": "sor", "options": {"pc_sor_local_forward": None}}
    recipe = {"type": "sum", "parts": [COARSE, sweep]}
    ksp, _ = make_ksp(s.poisson(30), recipe, side="left", ksp_type="cg")
    assert "and sor is not" in refusal(ksp, 900)
