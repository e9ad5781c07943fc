"""A result's recipe builds the same preconditioner again, by each of the ways to give it."""

import json

import coupled_systems as c
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from systems import WORLD, cube, norm, random

from fastgmres_mpi import Auto, InputError, Solver, solve
from fastgmres_mpi.partition import policy
from fastgmres_mpi.precond.direct import libraries

AUTO = {"pc": "python", "pc_python_type": "fastgmres_mpi.Auto"}
EDDY, GRADIENT, VERTICES = c.eddy(12)
BEAM = c.beam(5, 6)
SYSTEMS = {
    "small": (s.convection(20), {}),
    "diffusion": (cube(24), {}),
    "short step": (cube(24, shift=-1), {}),
    "indefinite": (s.poisson(130) - 0.02 * sp.identity(130**2), {}),
    "stokes": (c.stokes(7).A, {}),
    "darcy": (c.darcy(22).A, {}),
    "phase field": (c.phase_field(16).A, {}),
    "beam": (BEAM.A, {"coordinates": BEAM.coordinates}),
    "eddy": (EDDY.A, {"gradient": GRADIENT, "coordinates": VERTICES}),
}


def solved(A, comm=WORLD, **arguments):
    b = A @ random(A.shape[0])
    result = solve(A, b, rtol=1e-8, comm=comm, **arguments)
    assert result.converged and norm(b - A @ result.x) <= 1e-8 * norm(b)
    return result


def saved(content, tmp_path, encoding="utf-8"):
    path = WORLD.bcast(tmp_path / "recipe.json")
    if WORLD.rank == 0:
        path.write_text(content if isinstance(content, str) else json.dumps(content), encoding)
    WORLD.Barrier()
    return str(path)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_replay_has_no_trials_and_takes_no_more_products(name):
    A, hints = SYSTEMS[name]
    first = solved(A, **hints)
    recipe = json.loads(json.dumps(first.recipe))
    again = solved(A, pc=recipe, **hints)
    assert recipe["version"] == 1 and again.recipe == recipe
    assert (again.pc, again.pc_tree["parts"]) == (first.pc, first.pc_tree["parts"])
    assert again.matvecs <= first.matvecs + 2 and len(again.trials) == 1


@pytest.mark.parametrize("name", ["small", "diffusion", "stokes", "phase field"])
def test_a_recipe_from_one_rank_serves_any_number(name):
    A, _ = SYSTEMS[name]
    alone = solved(A, comm=None)
    assert solved(A, pc=alone.recipe).pc_tree["parts"] == alone.pc_tree["parts"]


@pytest.mark.parametrize("pc", ["none", "ilu", "jacobi", "sor", "multilevel", "schur", "direct"])
def test_a_named_preconditioner_has_a_recipe_too(pc):
    first = solved(A := s.convection(30), pc=pc)
    again = solved(A, pc=first.recipe)
    assert again.pc == pc and abs(again.matvecs - first.matvecs) <= 2


@pytest.mark.parametrize("pc", ["ilu", "auto"])
def test_the_options_that_a_pc_has_read_go_into_its_recipe(pc, monkeypatch):
    s.without_methods(monkeypatch, "jacobi", "none", "multilevel")
    A, name = cube(24, shift=-1), "sub_" * (WORLD.size > 1) + "pc_factor_levels"
    with s.options({name: 2, "pc_hypre_type": "boomeramg"}):
        first = solved(A, pc=pc)
    assert first.recipe == {"version": 1, "type": "ilu", "options": {name: "2"}}
    assert solved(A, pc=first.recipe).matvecs == first.matvecs < solved(A, pc="ilu").matvecs
    assert solved(A, pc=first.recipe, comm=None).matvecs <= first.matvecs


def test_the_renumbering_is_part_of_the_recipe(monkeypatch):
    s.without_one_level_methods(monkeypatch)
    monkeypatch.setattr(policy, "_LEAST_ROWS", (0, 1000))
    A = s.shuffled(s.poisson(150))
    first, recipe = solved(A), {"version": 1, "type": "reordered", "solver": {"type": "multilevel"}}
    assert first.recipe == (recipe if WORLD.size > 1 else {"version": 1, "type": "multilevel"})
    again = solved(A, pc=recipe)
    assert again.recipe == recipe and again.pc == "multilevel"
    assert again.matvecs <= first.matvecs + 2
    assert solved(A, pc=recipe["solver"]).recipe["type"] == "multilevel"
    in_a_ksp = s.make_ksp(s.to_mat(A), "right")
    in_a_ksp.getPC().setType("python")
    in_a_ksp.getPC().setPythonContext(Auto(recipe=recipe))
    assert s.steps_to_solve(in_a_ksp, A) <= first.matvecs
    in_a_ksp.destroy()


def test_new_values_refresh_a_recipe_at_once():
    A, b = s.convection(30), random(900)
    with Solver(A, pc={"type": "direct"}, comm=WORLD) as solver:
        for shift in (0, 1e-3, 2e-3):
            solver.update(B := A + shift * sp.identity(900))
            result = solver.solve(b)
            assert result.outer_iterations == 1 and norm(b - B @ result.x) < 1e-12 * norm(b)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("in_a_report", [False, True])
def test_an_option_names_the_file(encoding, in_a_report, tmp_path):
    recipe = {"version": 1, "type": "multilevel", "smoother": {"type": "jacobi"}}
    path = saved({"version": 1, "recipe": recipe} if in_a_report else recipe, tmp_path, encoding)
    A = s.convection(30)
    ksp = s.make_ksp(s.to_mat(A), "left", **AUTO, pc_fastgmres_recipe=path)
    s.steps_to_solve(ksp, A)
    assert ksp.getPC().getPythonContext().recipe == recipe
    ksp.destroy()
    with s.options({"pc_fastgmres_recipe": path}):
        assert solved(A).recipe == recipe
        assert "overridden the argument pc=" in solved(A, pc={"type": "ilu"}).pc_notes[0]


@pytest.mark.parametrize(
    "content, cause",
    [("", "must be JSON"), ("{'type': 'ilu'}", "must be JSON"), ("[]", "must be a recipe")],
)
def test_a_file_that_holds_no_recipe_is_refused_by_name(content, cause, tmp_path):
    option = {"pc_fastgmres_recipe": saved(content, tmp_path)}
    with s.options(option), pytest.raises(InputError, match=rf"recipe\.json: .*{cause}"):
        solved(s.convection(10))


ILU = {"type": "ilu"}
WRONG = {
    "unknown type 'amg'": {"type": "amg"},
    "has no type": {"smoother": ILU},
    r"recipe \(multilevel\) has no parameter 'smother'": {"type": "multilevel", "smother": ILU},
    r"recipe\.smoother must be a recipe": {"type": "multilevel", "smoother": "ilu"},
    r"recipe\.parts\[1\]\.levels must be a whole": {
        "type": "sum",
        "parts": [ILU, ILU | {"levels": -1}],
    },
    "one or more recipes": {"type": "product", "parts": []},
    "needs the parameter 'solver'": {"type": "coarse_correction"},
    "form must be one of": {"type": "schur", "form": "lower"},
    "true or false": {"type": "direct", "symmetric": "yes"},
    "ordering is for the library mumps": {
        "type": "direct",
        "library": "superlu",
        "ordering": "amd",
    },
    "finite number": {"type": "shifted", "shift": np.nan, "solver": ILU},
    "version 2": ILU | {"version": 2},
    "smoother has the version 9": {"type": "multilevel", "smoother": ILU | {"version": 9}},
    "no PC of the type 'amg'": {"type": "petsc", "pc": "amg"},
    "no use for the option pc_sor_omeg": {
        "type": "petsc",
        "pc": "sor",
        "options": {"pc_sor_omeg": 1},
    },
    "2 groups, but 1 parts": {"type": "fields", "groups": [[0], [1]], "parts": [ILU]},
    "names field 1": {"type": "fields", "groups": [[1]], "parts": [ILU]},
    "overlap": {"type": "fields", "groups": [[0], ["primal"]], "parts": [ILU, ILU]},
    "has no rows": {"type": "fields", "groups": [["dual"]], "parts": [ILU]},
    "needs the hint gradient": {"type": "auxiliary_space"},
    "blocks are not of the kind": {"type": "schur", "form": "presb"},
    "not symmetric|no MUMPS": {"type": "direct", "symmetric": True},
}


@pytest.mark.parametrize("cause", WRONG)
def test_a_wrong_recipe_is_refused_by_name(cause):
    before = PETSc.Options().getAll()
    with pytest.raises(InputError, match=cause):
        solved(s.convection(20), pc=WRONG[cause])
    assert PETSc.Options().getAll() == before


def test_a_recipe_that_contains_itself_is_refused():
    recipe = {"type": "multilevel"}
    recipe["coarse"] = recipe
    with pytest.raises(InputError, match="contains itself"):
        Auto(recipe=recipe)


def test_a_zero_pivot_or_a_nan_is_a_failed_solve():
    swapped = sp.kron(s.convection(12), [[0, 1], [1, 0]], format="csr")
    assert solve(swapped, random(288), pc=ILU, comm=WORLD).reason == "DIVERGED_PC_FAILED"
    spoilt = s.convection(12).tolil()
    spoilt[7, 7] = np.nan
    for kind in ("multilevel", "direct", "schur"):
        result = solve(spoilt, random(144), pc={"type": kind}, comm=WORLD)
        assert not result.converged and "row 7 " in result.diagnosis and result.pc == kind


@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_ranks_must_agree_on_the_recipe_but_not_on_the_order_of_its_keys():
    with pytest.raises(InputError, match="pc must be the same"):
        solved(s.convection(10), pc=ILU | {"levels": WORLD.rank})
    solved(s.convection(10), pc={"levels": 1} | ILU if WORLD.rank else ILU | {"levels": 1})


def test_the_trials_say_what_became_of_each_candidate():
    line = sp.diags([-4.0, 2.0, 2.0], [-1, 0, 1], (24, 24))
    windy = sp.kronsum(sp.kronsum(line, line), line) + sp.diags([7.0, -7.0], [-2, 2], (24**3,) * 2)
    result = solved(windy, exclude=["none"])
    trials = {trial["recipe"]["type"]: trial for trial in json.loads(json.dumps(result.trials))}
    (chosen,) = (trial for trial in result.trials if trial["outcome"] == "chosen")
    assert chosen["name"] == result.pc and chosen["products"] > 0 < chosen["estimate"]
    assert (
        trials["ilu"]["outcome"] == "left" and f"ilu: {trials['ilu']['reason']}" in result.pc_notes
    )
    assert trials["none"]["reason"] == "it was excluded"
    assert trials["auxiliary_space"]["reason"] == "no gradient was given"
    assert (
        0.8 * result.matvecs < sum(trial["products"] for trial in result.trials) <= result.matvecs
    )
    assert WORLD.bcast(result.trials) == result.trials


@pytest.mark.parametrize(
    "exclude, choices",
    [
        ("direct", {"multilevel", "ilu", "jacobi", "none"}),
        (["direct", "multilevel", "jacobi", "none"], {"ilu"}),
        ("superlu, mumps,multilevel ilu none", {"jacobi"}),
    ],
)
def test_methods_can_be_excluded(exclude, choices):
    A = s.convection(20)
    assert solved(A).pc == "direct" and solved(A, exclude=exclude).pc in choices
    text = exclude if isinstance(exclude, str) else ",".join(exclude)
    ksp = s.make_ksp(s.to_mat(A), "right", **AUTO, pc_fastgmres_exclude=text)
    s.steps_to_solve(ksp, A)
    assert ksp.getPC().getPythonContext().recipe["type"] in choices
    ksp.destroy()


@pytest.mark.skipif(not libraries.has("mumps"), reason="needs MUMPS")
def test_one_library_can_be_excluded_from_a_direct_solve():
    assert solved(s.convection(20), pc="direct", exclude="superlu").recipe["library"] == "mumps"


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ({"exclude": "hypre"}, "'hypre', which is no method"),
        ({"exclude": 3}, "list of names"),
        ({"exclude": "direct", "pc": "direct"}, "no method to choose"),
        ({"exclude": "direct", "pc": "ilu"}, "exclude is for"),
        ({"exclude": "direct", "pc": ILU}, "exclude is for"),
    ],
)
def test_a_wrong_exclusion_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        solved(s.convection(10), **arguments)


def test_a_misspelt_option_is_refused():
    with s.options({"pc_fastgmres_exlude": "ilu"}), pytest.raises(InputError, match="exlude"):
        solved(s.convection(10))


def test_the_monitor_prints_a_line_for_each_solve(capfd, monkeypatch):
    s.without_one_level_methods(monkeypatch)
    A, b = s.poisson(120), random(14400)
    option = {"pc_fastgmres_monitor": None}
    with s.options(option), Solver(A, comm=WORLD, estimate_error=True) as solver:
        results = [solver.solve(b) for _ in range(48)]
    lines = WORLD.bcast(capfd.readouterr().out).splitlines()
    assert [line.split(",")[0] for line in lines] == [
        f"auto solve {k}: {result.pc}" for k, result in enumerate(results, 1)
    ]
    first, switch = (line for line in lines if ";" in line)
    assert " products; multilevel: chosen, as" in first and "enough solves" in switch
