"""The block preconditioner: its answers field by field, its steps, and its life in a KSP."""

from dataclasses import replace

import coupled_systems as c
import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc
from systems import WORLD, norm

from fastgmres_mpi import InputError, solve
from fastgmres_mpi.adapters.pc import PythonPC
from fastgmres_mpi.petsc.vectors import local
from fastgmres_mpi.precond.multilevel import rigid
from fastgmres_mpi.precond.multilevel.multigrid import Multigrid

SCHUR = {"pc": "python", "pc_python_type": "fastgmres_mpi.Schur"}
AUTO = {"pc": "python", "pc_python_type": "fastgmres_mpi.Auto"}
SYSTEMS = {
    "stokes": c.stokes(),
    "oseen": c.stokes(wind=20),
    "channel": c.stokes(3, length=8),
    "short step": c.stokes(inverse_step=1e6),
    "middling step": c.stokes(inverse_step=300),
    "stabilised": c.stabilised(),
    "biot": c.biot(),
    "darcy": c.darcy(),
    "control": c.control(),
    "phase field": c.phase_field(),
}
MOST_STEPS = 90  # for ten digits


def bordered(system):
    """One multiplier holds the mean pressure, and another the flow in one half of the cube."""
    half = (system.roles == 0) & (system.component < 2) & (system.points[:, 2] > 0.4)
    rows = np.array([1e-3 * (system.roles == 1), 1e-2 * half])
    field, none = np.append(system.field, [1, 1]), np.zeros(2, int)
    A = sp.bmat([[system.A, rows.T], [rows, None]], "csr")
    return c.System(A, field, np.append(system.component, none), np.zeros((len(field), 3)))


def assert_solved(system, b=None, most=MOST_STEPS, **arguments):
    b = system.load() if b is None else b
    result = solve(system.A, b, comm=WORLD, **{"pc": "schur", "rtol": 1e-10} | arguments)
    assert result.converged and max(system.errors(b, result.x)) < 1e-5
    assert result.matvecs <= most
    return result


def names(tree):
    return [tree["name"], *(name for part in tree["parts"] for name in names(part))]


def multigrids(ksp):
    ours = PythonPC.preconditioner_of(ksp.getPC())
    return [M for _, M in ours.walk() if isinstance(M, Multigrid)]


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_field_agrees_with_a_direct_solve(name):
    result = assert_solved(system := SYSTEMS[name])
    assert result.pc == "schur" and sum(field["rows"] for field in result.fields) == system.n


@pytest.mark.parametrize("numbering", ["by field on each rank", "by field", "by component"])
@pytest.mark.parametrize("name", ["biot", "darcy", "phase field"])
def test_any_numbering_is_solved(name, numbering):
    result = assert_solved(SYSTEMS[name].numbered(numbering, WORLD.size))
    assert ("PRESB" in names(result.pc_tree)) == (name == "phase field")


@pytest.mark.parametrize("rows, columns", [(-1, 1), (1, 1e20), (1e-10, 1e-10), (1e-20, 1)])
@pytest.mark.parametrize("name", ["stokes", "biot", "control"])
def test_the_fields_may_have_any_units(name, rows, columns):
    system, b = SYSTEMS[name], SYSTEMS[name].load()
    left, right = (np.where(system.field, factor, 1) for factor in (rows, columns))
    result = solve(system.scaled(rows, columns).A, left * b, comm=WORLD, pc="schur", rtol=1e-10)
    assert result.converged and result.matvecs < 2 * MOST_STEPS
    assert max(system.errors(b, right * result.x)) < 1e-5


@pytest.mark.parametrize("scale", [1e-150, 1e150])
@pytest.mark.parametrize("name", ["stokes", "control"])
def test_the_scale_of_the_matrix_and_ranks_without_rows_change_nothing(name, scale):
    A, b = SYSTEMS[name].A, SYSTEMS[name].load()
    mat = s.to_mat(scale * A, counts=[0] * (WORLD.size - 1) + [len(b)])
    result = solve(mat, b, pc="schur")
    assert result.converged and result.matvecs < 60
    assert norm(b - scale * A @ result.x) <= 1e-6 * norm(b)


@pytest.mark.parametrize(
    "name, parts",
    [
        ("stokes", ["block triangular", "multilevel", "symmetric Gauss-Seidel", "multilevel"]),
        ("equal order", ["block triangular", "multilevel", "symmetric Gauss-Seidel"]),
        ("darcy", ["block triangular", "symmetric Gauss-Seidel", "multilevel"]),
        ("short step", ["block triangular", "symmetric Gauss-Seidel", "multilevel"]),
        ("control", ["PRESB", "multilevel", "multilevel"]),
        ("phase field", ["PRESB", "multilevel"]),
    ],
)
def test_the_parts_suit_the_blocks(name, parts):
    system = SYSTEMS.get(name) or c.stabilised(16)
    result = solve(system.A, system.load(), comm=WORLD, pc="schur", max_it=1)
    assert names(result.pc_tree) == ["schur", *parts]


def test_two_fields_on_the_same_nodes_with_unlike_blocks_get_the_triangular_form():
    cube = c.Cube(8)
    M, K = cube.form(1, 1), cube.stiffness(1)
    system = cube.system([[K + M, 3 * M], [3 * M, -M]], [(0, 0, 1), (1, 0, 1)])
    assert "block triangular" in names(assert_solved(system).pc_tree)


def test_the_steps_do_not_grow_with_the_mesh():
    def solved(system):
        """With an atol, it doesn't go on for the smaller field."""
        b = system.load()
        return solve(system.A, b, comm=WORLD, pc="schur", rtol=0, atol=1e-6 * norm(b))

    coarse, fine = solved(c.stokes(4)), solved(c.stokes(9))
    assert fine.converged and fine.matvecs <= 1.3 * coarse.matvecs


@pytest.mark.parametrize("side", s.SIDES)
@pytest.mark.parametrize("null_space", [False, True])
def test_an_enclosed_flow_is_solved_with_or_without_its_null_space(null_space, side):
    system = c.stokes(closed=True)
    mat, b = s.to_mat(system.A), system.load()
    if null_space:
        constant = s.to_vec(system.field / norm(system.field), mat)
        mat.setNullSpace(PETSc.NullSpace().create(vectors=[constant], comm=WORLD))
    found = s.run(s.make_ksp(mat, side, **SCHUR), b)
    assert found.reason > 0 and found.matvecs < MOST_STEPS
    assert norm(b - system.A @ found.x) < 1e-6 * norm(b) and abs(found.x).max() < 1e4


def test_dense_constraints_are_one_more_block():
    result = assert_solved(bordered(c.stokes(5, closed=True)), most=2 * MOST_STEPS)
    assert result.fields[-1]["role"] == "dense"


def test_a_scalar_problem_with_a_mean_value_constraint_goes_to_multigrid(monkeypatch):
    s.without_one_level_methods(monkeypatch)
    path = s.laplacian(26).tolil()
    path[0, 0] = path[-1, -1] = 1
    L, ones = sp.kronsum(sp.kronsum(path, path), path), np.ones((1, 26**3))
    A, b = sp.bmat([[L, ones.T], [ones, None]], "csr"), s.random(26**3 + 1)
    result = solve(A, b, comm=WORLD)
    assert result.pc == "schur" and result.converged and result.matvecs < 30
    assert norm(b - A @ result.x) <= 1e-6 * norm(b)


@pytest.mark.parametrize(
    "system",
    [SYSTEMS["oseen"], SYSTEMS["biot"], SYSTEMS["phase field"], bordered(c.stokes(5, wind=20))],
    ids=["oseen", "biot", "phase field", "bordered"],
)
def test_the_transposed_application_is_the_transpose(system):
    ksp = s.make_ksp(mat := s.to_mat(system.A), "right", **SCHUR, ksp_rtol=1e-11)
    (u, v), pc, out = (s.to_vec(w, mat) for w in s.random((2, system.n))), ksp.getPC(), []
    for apply, x, y in ((pc.apply, u, v), (pc.applyTranspose, v, u)):
        apply(x, z := x.duplicate())
        out.append(z.tDot(y))
    assert out[0] == pytest.approx(out[1], rel=1e-8)
    found = s.run(ksp, b := system.A.T @ s.random(system.n), transposed=True)
    assert found.reason > 0 and found.matvecs < 2 * MOST_STEPS
    assert max(system.errors(b, found.x, transposed=True)) < 1e-4


@pytest.mark.parametrize("method", ["gmres", "fgmres", "bcgs", "minres"])
def test_it_serves_petscs_methods(method):
    system, side = SYSTEMS["stokes"], "left" if method == "minres" else "right"
    ksp = s.make_ksp(s.to_mat(system.A), side, **SCHUR, ksp_type=method, ksp_rtol=1e-10)
    assert s.steps_to_solve(ksp, system.A, system.load()) < 250


@pytest.mark.parametrize("name", ["oseen", "biot", "phase field"])
def test_new_values_keep_the_fields_and_the_aggregates(name, monkeypatch):
    system = SYSTEMS[name]
    ksp = s.make_ksp(mat := s.to_mat(system.A), "right", **SCHUR, ksp_rtol=1e-10)
    first = s.run(ksp, b := system.load())
    monkeypatch.setattr("fastgmres_mpi.fields.unknowns.Search", None)
    s.overwrite(mat, (system := system.scaled(3, 0.5)).A)
    second = s.run(ksp, b)
    assert max(system.errors(b, second.x)) < 1e-5 and second.matvecs < 1.3 * first.matvecs
    assert {(M.builds, M.refreshes) for M in multigrids(ksp)} == {(1, 1)}


def on_one_pattern(*systems):
    """Each matrix also stores zeros where the others have entries."""
    parts = [system.A.tocoo() for system in systems]
    where = tuple(np.concatenate([getattr(A, index) for A in parts]) for index in ("row", "col"))
    for system, own in zip(systems, parts, strict=True):
        values = np.concatenate([A.data if A is own else np.zeros(A.nnz) for A in parts])
        yield replace(system, A=sp.csr_matrix((values, where), own.shape))


@pytest.mark.parametrize("change", ["longer step", "wall opens", "not finite"])
def test_values_that_need_other_parts_get_them(change):
    before = {
        "longer step": SYSTEMS["short step"],
        "wall opens": c.stokes(closed=True),
        "not finite": SYSTEMS["stokes"].scaled(np.nan, 1),
    }
    before, after = on_one_pattern(before[change], SYSTEMS["stokes"])
    ksp = s.make_ksp(mat := s.to_mat(before.A), "right", **SCHUR, ksp_rtol=1e-10)
    first = s.run(ksp, np.nan_to_num(before.A @ np.ones(before.n)))
    assert (first.reason == s.PC_FAILED) if change == "not finite" else (first.reason > 0)
    s.overwrite(mat, after.A)
    found = s.run(ksp, b := after.load())
    assert found.matvecs <= MOST_STEPS and max(after.errors(b, found.x)) < 1e-5


def test_a_reused_preconditioner_does_not_read_the_matrix():
    system = SYSTEMS["biot"]
    ksp = s.make_ksp(s.to_mat(system.A), "right", pmat=(P := s.to_mat(system.A)), **SCHUR)
    first = s.run(ksp, b := system.load())
    ksp.getPC().setReusePreconditioner(True)
    P.zeroEntries()
    assert s.run(ksp, b).matvecs == first.matvecs


def test_a_matrix_with_one_field_gets_multigrid():
    A, b = s.cube(12), s.random(12**3)
    result = solve(A, b, comm=WORLD, pc="schur")
    assert result.converged and result.matvecs < 20
    assert result.fields == [{"role": "primal", "rows": 12**3, "components": 1}]
    assert solve(sp.identity(5), b[:5], comm=WORLD, pc="schur").outer_iterations == 1


def test_zeros_on_the_diagonal_of_no_saddle_point_are_refused():
    A = sp.csr_matrix(s.convection(10))[np.roll(np.arange(100), 37)]
    with pytest.raises(InputError, match=r"schur preconditioner can't be used: .* not a saddle"):
        solve(A, s.random(100), comm=WORLD, pc="schur")


@pytest.mark.parametrize("pc", ["schur", "auto"])
def test_wrong_fields_cost_only_time(pc):
    system = c.stokes(5)
    assert_solved(
        system, most=5000, pc=pc, fields=np.random.default_rng(0).integers(3, size=system.n)
    )


LARGE = {
    "stokes": c.stokes(11),
    "darcy": c.darcy(22),
    "phase": c.phase_field(16),
}


@pytest.mark.parametrize("name", LARGE)
def test_auto_prefers_it_to_a_factorisation(name, monkeypatch):
    s.without_one_level_methods(monkeypatch)
    result = solve((system := LARGE[name]).A, b := system.load(), comm=WORLD)
    assert result.pc_notes[0] == "schur: chosen, as the fields form a saddle point"
    assert result.converged and norm(b - system.A @ result.x) <= 1e-6 * norm(b)


def test_a_stout_poroelastic_body_gets_no_search_for_its_points(monkeypatch):
    monkeypatch.setattr(rigid, "points_of_rows", lambda *_: pytest.fail("they were sought"))
    assert_solved(c.biot(6))


def test_auto_factors_a_small_saddle_point():
    assert assert_solved(c.stokes(2), pc="auto").pc == "direct"


@pytest.mark.parametrize("vectors", ["nest", "plain"])
@pytest.mark.parametrize("name", ["stokes", "small"])
def test_a_nest_gets_the_same_choice_and_follows_new_values(name, vectors, monkeypatch):
    s.without_one_level_methods(monkeypatch)
    nest, system = s.to_nest(LARGE.get(name) or c.stokes(2))
    ksp, b = s.make_ksp(nest, "right", **AUTO), system.load()
    rhs = s.to_vec(b, plain := s.to_mat(system.A, counts=s.counts(nest)))
    if vectors == "nest":
        rows = nest.getNestISs()[0]
        rhs = PETSc.Vec().createNest([rhs.getSubVector(each).copy() for each in rows], rows, WORLD)
    for factor in (1, 2):
        if factor > 1:
            nest.getNestSubMatrix(1, 0).scale(factor)
            nest.scale(factor)
            nest.assemble()
        ksp.solve(rhs, x := rhs.duplicate())
        x = np.concatenate(WORLD.allgather(local(x)))
        assert norm(b - factor * system.scaled(factor, 1).A @ x) <= 1e-8 * norm(b)
    chosen = PythonPC.preconditioner_of(ksp.getPC()).choice
    assert chosen == solve(plain, b).pc == ("direct" if name == "small" else "schur")
    assert all(M.builds == M.refreshes == 1 for M in multigrids(ksp))
    ksp.destroy()


@pytest.mark.parametrize("kind", ["transpose", "baij", "sbaij", "dense", "nest"])
def test_the_blocks_of_a_nest_may_be_of_any_kind_that_has_entries(kind):
    nest, system = s.to_nest(c.stokes(2), block=3)
    F, G, B = (nest.getNestSubMatrix(*where) for where in ((0, 0), (0, 1), (1, 0)))
    F.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    if kind == "transpose":
        G = PETSc.Mat().createTranspose(B)
    elif kind == "nest":
        F = PETSc.Mat().createNest([[F]], comm=WORLD)
    else:
        F = F.convert(kind, PETSc.Mat())
    nest = PETSc.Mat().createNest([[F, G], [B, None]], comm=WORLD)
    nest.assemble()
    result = solve(nest, b := system.load())
    assert result.outer_iterations == 1 and max(system.errors(b, result.x)) < 1e-8


@pytest.mark.parametrize("kind", ["baij", "sbaij", "sell"])
def test_other_formats_are_solved_and_refreshed(kind):
    if kind == "sell" and PETSc.Sys.getVersion() < (3, 19):
        pytest.skip("PETSc 3.18 converts to MPISELL without setting up its row ranges")
    system, nodes = SYSTEMS["stabilised"], np.array_split(np.arange(9**3), WORLD.size)
    mat = s.to_mat(system.A, counts=[4 * len(share) for share in nodes])
    mat.setBlockSize(1 if kind == "sell" else 4)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    ksp = s.make_ksp(mat := mat.convert(kind, PETSc.Mat()), "right", **SCHUR, ksp_rtol=1e-10)
    for factor in (1, 2):
        mat.scale(factor)
        found = s.run(ksp, factor * (b := system.load()))
        assert found.matvecs <= MOST_STEPS and max(system.errors(b, found.x)) < 1e-5


def test_a_matis_gets_the_same_choice(monkeypatch):
    s.without_one_level_methods(monkeypatch)
    system = LARGE["stokes"]
    mat, b = s.to_mat(system.A).convert("is", PETSc.Mat()), system.load()
    result = solve(mat, b)
    assert result.pc == "schur" and norm(b - system.A @ result.x) <= 1e-6 * norm(b)


def test_a_nest_with_a_matrix_free_block_says_that_it_has_no_preconditioner():
    F = s.to_mat(s.laplacian(12))

    class Product:
        def mult(self, A, x, y):
            F.mult(x, y)

    shell = PETSc.Mat().createPython(F.getSizes(), Product(), comm=WORLD)
    shell.setUp()
    nest = PETSc.Mat().createNest([[F, None], [None, shell]], comm=WORLD)
    nest.assemble()
    result = solve(nest, np.ones(24))
    assert result.converged and "entries of this nest matrix can't be read" in result.pc_notes[0]


def test_the_view_shows_the_fields_and_the_tree(tmp_path):
    system = SYSTEMS["biot"]
    s.run(ksp := s.make_ksp(s.to_mat(system.A), "right", **SCHUR), system.load())
    text, counts = s.view(ksp, tmp_path), np.bincount(system.roles)
    assert f"primal ({counts[0]} rows, 3 components)" in text and f"dual ({counts[1]} rows)" in text
    assert text.index("block triangular") < text.index("  multilevel on F")


def hierarchical(system):
    """The same flow in a basis whose functions at the vertices are the linear ones."""
    velocity = system.field == 0
    lines = [np.unique(system.points[:, axis], return_inverse=True)[1] for axis in range(3)]
    distances = [np.abs(np.subtract.outer(line, line)) for line in lines]
    weights = np.prod([np.maximum(1 - each / 2, 0) for each in distances], axis=0)
    is_vertex = velocity & (np.array(lines) % 2 == 0).all(axis=0) & (system.roles == 0)
    alike = (system.component[:, None] == system.component) & (velocity & (system.roles == 0))[
        :, None
    ]
    T = sp.csr_matrix(np.where(is_vertex, weights * alike, np.eye(system.n)))
    return replace(system, A=sp.csr_matrix(T.T @ system.A @ T))


def test_a_velocity_block_on_which_multigrid_fails_turns_to_schwarz(monkeypatch):
    system, cycle = hierarchical(c.stokes(5, wind=20)), Multigrid.apply
    assert assert_solved(system).recipe["primal"]["type"] == "multilevel"

    def unstable(M, x, y):
        cycle(M, x, y)
        if M.subject == "F":
            y.setArray(local(y) + 1e3 * np.roll(local(y), 7))

    monkeypatch.setattr(Multigrid, "apply", unstable)
    result = assert_solved(system)
    assert result.recipe["primal"]["type"] == "block_ilu" and result.recipe["primal"]["overlap"]
    assert result.recipe["dual"]["type"] == "multilevel"
    assert assert_solved(system, pc=result.recipe).matvecs == result.matvecs
