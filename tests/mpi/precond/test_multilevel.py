"""The multilevel preconditioner as its users meet it, against direct solves."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from nodal_systems import conductor
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from systems import (
    WORLD,
    convection,
    elasticity,
    flow,
    grid_laplacian,
    laplacian,
    norm,
    overwrite,
    poisson,
    random,
    steps_to_solve,
)

import fastgmres_mpi
from fastgmres_mpi import InputError, Solver, native
from fastgmres_mpi.adapters.pc import PythonPC

PC = {"pc_type": "python", "pc_python_type": "fastgmres_mpi.Multilevel"}
M = 48
N = M * M
RNG = np.random.default_rng(0)


def rows_scaled(A, factors):
    return sp.csr_matrix(sp.diags(1.0 * factors) @ A)


def with_identity_rows(A, chosen):
    return rows_scaled(A, 1.0 * ~chosen) + sp.diags(1.0 * chosen)


def with_hubs(A, count):
    """A graph Laplacian's links from a few rows to every other."""
    W = sp.lil_matrix(A.shape)
    W[RNG.choice(A.shape[0], count, replace=False)] = 1e-3
    W = sp.csr_matrix(W + W.T)
    return A + sp.diags(W @ np.ones(A.shape[0])) - W


def inclusions(contrast):
    """Islands that conduct far better than the rest, with coefficients that floats must round."""
    step = sp.diags([-1.0, 1.0], [-1, 0], (M + 1, M))
    G = sp.vstack([sp.kron(step, sp.identity(M)), sp.kron(sp.identity(M), step)])
    inside = np.arange(M) // 6 % 3 == 1
    within = abs(G) @ np.outer(inside, inside).ravel() == 2
    return G.T @ sp.diags(np.where(within, contrast, 1) * RNG.uniform(1, 2, len(within))) @ G


def by_component(A, block):
    order = np.arange(A.shape[0]).reshape(-1, block).T.ravel()
    return A[order][:, order]


HARD = {
    "convection": (convection(M), 25),
    "wind that central differences can't resolve": (convection(M, wind=2), 30),
    "links that all tie": (poisson(M), 25),
    "anisotropy": (poisson(M, y=1e3), 30),
    "negative diagonal": (-convection(M), 25),
    "rows of both signs": (rows_scaled(poisson(M), np.repeat([1, -1], N // 2)), 60),
    "rows of random signs": (rows_scaled(poisson(M), RNG.choice([1, -1], N)), 60),
    "identity rows": (with_identity_rows(convection(M), RNG.random(N) < 0.1), 25),
    "decoupled rows": (sp.block_diag([sp.identity(900), poisson(M), -5 * sp.identity(9)]), 25),
    "dominant rows": (poisson(M) + 100 * sp.identity(N), 6),
    "diagonal": (sp.diags(RNG.uniform(1, 9, N)), 2),
    "disconnected": (sp.block_diag([poisson(m) for m in (30, 1, 2, 25, *[3] * 150)]), 25),
    "dense rows": (with_hubs(poisson(M), 3), 25),
    "shuffled": (s.shuffled(poisson(M)), 40),
    "one dimension": (laplacian(N), 40),
    "high contrast": (inclusions(1e5), 35),
    "huge entries": (1e200 * convection(M), 25),
    "tiny entries": (1e-200 * convection(M), 25),
    "three fields": (flow(30), 40),
    "fields by component": (by_component(flow(30), 3), 100),
    "elasticity by component": (by_component(elasticity(30, 20)[0], 2), 100),
    "one row": (sp.identity(1) * 3, 1),
    "five rows": (laplacian(5), 5),
}


def solve(A, b, **arguments):
    return fastgmres_mpi.solve(A, b, pc="multilevel", comm=WORLD, **({"rtol": 1e-8} | arguments))


def make_ksp(mat, kind="fastgmres", side="right", **petsc):
    ksp = PETSc.KSP().create(mat.getComm())
    ksp.setOperators(mat)
    method = s.DROP_IN if kind == "fastgmres" else {"ksp_type": kind}
    with s.options(method | PC | {"ksp_pc_side": side, "ksp_rtol": 1e-9} | petsc):
        ksp.setFromOptions()
        ksp.setUp()
    return ksp


@pytest.mark.parametrize("name", HARD)
def test_what_breaks_other_multigrid_codes(name):
    A, most = HARD[name]
    b = random(A.shape[0])
    result, exact = solve(A, b), spsolve(sp.csc_matrix(A, dtype=b.dtype), b)
    assert result.converged and result.outer_iterations <= most
    assert norm(b - A @ result.x) <= 1.01e-8 * norm(b)
    assert norm(result.x - exact) <= 1e-5 * norm(exact)


def test_contrast_beyond_single_precision():
    A = inclusions(1e9)
    b = A @ spsolve(A.tocsc(), np.ones(N))
    result = solve(A, b, rtol=1e-3)
    assert result.converged and result.outer_iterations <= 25
    assert norm(b - A @ result.x) <= 1.1e-3 * norm(b)


def test_cycles_hardly_grow_with_size():
    small, large = (solve(poisson(m), random(m * m)) for m in (60, 240))
    assert large.converged and large.outer_iterations <= 1.3 * small.outer_iterations
    assert len(large.levels) > len(small.levels)
    assert large.levels[0] == {"rows": 57600, "nonzeros": 287040, "ranks": WORLD.size, "cycles": 1}
    assert WORLD.bcast((large.reductions, large.levels)) == (large.reductions, large.levels)


@pytest.mark.parametrize("side", s.SIDES)
@pytest.mark.parametrize("told", [False, True])
def test_a_singular_neumann_operator(told, side):
    A, b = grid_laplacian(M), random(N)
    mat = s.to_mat(A)
    if told:
        mat.setNullSpace(PETSc.NullSpace().create(constant=True, comm=WORLD))
    assert steps_to_solve(make_ksp(mat, side=side), A, b - b.mean()) <= 35


def test_many_singular_components():
    A = sp.block_diag([grid_laplacian(m) for m in (30, 20, *[4] * 200)], "csr")
    b = A @ random(A.shape[0])
    result = solve(A, b)
    assert result.converged and result.outer_iterations <= 30


def test_an_inconsistent_system_ends_with_its_true_residual():
    A, b = grid_laplacian(M), random(N) + 1
    result = solve(A, b)
    assert not result.converged
    assert result.relative_residual == pytest.approx(norm(b - A @ result.x) / norm(b), rel=1e-3)


@pytest.mark.parametrize("holder", [0, -1])
def test_ranks_without_rows(holder):
    A, counts = convection(100), [0] * WORLD.size
    counts[holder] += 9000
    counts[WORLD.size // 3] += 1000
    assert steps_to_solve(make_ksp(s.to_mat(A, counts=counts)), A) <= 30


@pytest.mark.parametrize(
    "kind, side",
    [(kind, "left") for kind in ("fastgmres", "gmres", "bcgs", "cg", "minres")]
    + [(kind, "right") for kind in ("fastgmres", "gmres", "fgmres", "gcr")],
)
def test_under_each_kind_of_ksp(kind, side):
    A = poisson(M)
    assert steps_to_solve(make_ksp(s.to_mat(A), kind, side), A) <= 30


@pytest.mark.parametrize("variant", s.VARIANTS)
def test_under_the_papers_variants(variant):
    A, b = convection(M), random(N)
    result = solve(A, b, **s.VARIANTS[variant])
    assert result.converged and result.matvecs <= 70


def test_a_long_solve_turns_to_sketched_inner_solves():
    A = poisson(100) - 0.03 * sp.identity(100**2)
    result = solve(A, random(100**2))
    assert result.converged
    assert 40 <= [step.sketched for step in result.steps].index(True) <= 90


@pytest.mark.parametrize("kind", ["fastgmres", "gmres", "bcgs"])
@pytest.mark.parametrize(
    "A",
    [
        convection(70),
        flow(26),
        s.shuffled(convection(M)),
        rows_scaled(convection(M), np.linspace(1, 9, N)),
    ],
    ids=["stencil", "three fields", "shuffled", "scaled rows"],
)
def test_a_transposed_solve_costs_what_a_forward_one_does(A, kind):
    ksp, b = make_ksp(mat := s.to_mat(A), kind, ksp_rtol=1e-9), random(A.shape[0])
    for factor in (1, 3):
        if factor > 1:
            overwrite(mat, factor * A)
        forward = steps_to_solve(ksp, factor * A, b)
        ksp.solveTranspose(s.to_vec(b, mat), x := mat.createVecRight())
        exact = spsolve(sp.csc_matrix(factor * A.T), b)
        assert norm(s.whole(x) - exact) <= 1e-6 * norm(exact)
        assert ksp.getIterationNumber() <= 1.3 * forward + 2
    assert PythonPC.preconditioner_of(ksp.getPC()).builds == 1


def test_outside_a_flexible_solve_it_is_linear():
    A = convection(M)
    ksp = make_ksp(mat := s.to_mat(A))
    steps_to_solve(ksp, A)

    def apply(v):
        ksp.getPC().apply(s.to_vec(v, mat), z := mat.createVecRight())
        return s.whole(z)

    u, v = random((2, N))
    assert norm(apply(u - 3 * v) - apply(u) + 3 * apply(v)) <= 1e-13 * norm(apply(u))


def test_inside_a_fieldsplit():
    A = sp.csr_matrix(sp.kron(poisson(M), [[1, 0.1], [-0.2, 2]]))
    split = {"pc_type": "fieldsplit", "pc_fieldsplit_block_size": 2}
    split |= {f"fieldsplit_{i}_{name}": value for name, value in PC.items() for i in range(2)}
    ksp = make_ksp(s.to_mat(A), "gmres", **split)
    with s.options(split):  # the splits read theirs later
        assert steps_to_solve(ksp, A) <= 40
    assert all(
        PythonPC.preconditioner_of(sub.getPC()).levels for sub in ksp.getPC().getFieldSplitSubKSP()
    )


def test_the_near_null_space_pays(monkeypatch):
    s.without_found_modes(monkeypatch)
    A, modes = elasticity(160, 12)
    plain = steps_to_solve(make_ksp(s.to_mat(A), ksp_rtol=1e-7), A)
    mat = s.to_mat(A)
    vectors = [s.to_vec(column, mat) for column in np.linalg.qr(modes)[0].T]
    mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=WORLD))
    assert steps_to_solve(make_ksp(mat, ksp_rtol=1e-7), A) <= 0.7 * plain


def test_new_values_keep_the_aggregates():
    ksp = make_ksp(mat := s.to_mat(A := convection(M)))
    first = steps_to_solve(ksp, A)
    for wind in (0.25, 0.35):
        overwrite(mat, A := 7 * convection(M, wind))
        assert steps_to_solve(ksp, A) <= first + 3
    cycles = PythonPC.preconditioner_of(ksp.getPC())
    assert (cycles.builds, cycles.refreshes) == (1, 2)


@pytest.mark.parametrize("kind", ["fastgmres", "gmres"])
def test_aggregates_that_suffer_are_rebuilt(kind):
    ksp = make_ksp(mat := s.to_mat(A := poisson(2 * M, x=1e3)), kind)
    steps_to_solve(ksp, A)
    overwrite(mat, A := poisson(2 * M, y=1e3))
    fresh = steps_to_solve(make_ksp(s.to_mat(A), kind), A)
    suffered, healed = steps_to_solve(ksp, A), steps_to_solve(ksp, A)
    assert suffered > healed == fresh
    assert PythonPC.preconditioner_of(ksp.getPC()).builds == 2


def test_another_pattern_gets_new_aggregates():
    ksp = make_ksp(mat := s.to_mat(A := poisson(M)))
    steps_to_solve(ksp, A)
    A = with_hubs(A, 1)
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    mat.axpy(1, s.to_mat(A - poisson(M)), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    assert steps_to_solve(ksp, A) <= 30
    assert PythonPC.preconditioner_of(ksp.getPC()).builds == 2


def test_the_view_shows_the_levels(tmp_path):
    path = WORLD.bcast(str(tmp_path / "view.txt"))
    viewer = PETSc.Viewer().createASCII(path, comm=WORLD)
    make_ksp(s.to_mat(flow(30))).view(viewer)
    viewer.destroy()
    WORLD.Barrier()
    with open(path) as file:
        text = file.read()
    assert "block size 3" in text and "level 2: rows" in text
    assert f"level 0: rows 2700, nonzeros {flow(30).nnz}, ranks {WORLD.size}" in text


def test_a_zero_on_the_diagonal_is_refused_on_all_ranks():
    A = poisson(M).tolil()
    A[N - 2, N - 2] = 0
    with pytest.raises(InputError, match=f"diagonal has zeros: 1 of {N}, the first in row {N - 2}"):
        solve(A, random(N))


def test_it_is_refused_without_the_c_library(monkeypatch):
    monkeypatch.setattr(native, "compiled", WORLD.rank != WORLD.size - 1)
    with pytest.raises(InputError, match=r"^[^\n]*needs the C kernels[^\n]*$"):
        solve(poisson(5), random(25))


def test_a_matrix_that_is_not_assembled_is_refused():
    dense = s.to_mat(poisson(5)).convert("dense")
    with pytest.raises(InputError, match="needs an assembled sparse matrix"):
        solve(dense, random(25))


def test_a_nan_fails_the_solve_and_the_next_one_recovers():
    ksp = make_ksp(mat := s.to_mat(A := poisson(M)))
    spoilt = A.copy()
    spoilt.data[-2] = np.nan
    overwrite(mat, spoilt)
    ksp.solve(s.to_vec(random(N), mat), mat.createVecRight())
    assert ksp.getConvergedReason() == s.PC_FAILED
    overwrite(mat, A)
    assert steps_to_solve(ksp, A) <= 30


def test_rebuilding_with_other_merges_keeps_no_communicator():
    """MPI gives a new communicator the lowest number that is free."""

    def lowest_free():
        number = (comm := WORLD.Dup()).py2f()
        comm.Free()
        return number

    ksp, numbers = make_ksp(s.to_mat(convection(M))), []
    for m in (30, 130, 50, 210):
        ksp.getPC().reset()
        ksp.getPC().setOperators(mat := s.to_mat(convection(m)))
        ksp.getPC().setUp()
        mat.destroy()
        numbers.append(lowest_free())
    assert len(set(numbers)) == 1


@pytest.mark.parametrize("side", [24, 30])
def test_conductors_that_span_ranks_take_few_cycles(side):
    """A row whose strong link is to another rank must not be paired across a weak one."""
    x = (np.indices((side,) * 3).reshape(3, -1) + 0.5) / side
    inside = ((3 * x % 1 - 0.5) ** 2).sum(axis=0) < 0.12
    links = sp.triu(s.cube(side), 1).tocoo()
    weights = np.where(inside[links.row] & inside[links.col], 1e4, 1)
    W = sp.csr_matrix((weights, (links.row, links.col)), links.shape)
    A = sp.csr_matrix(sp.diags((W + W.T).sum(axis=1).A1 + (x[0] < 1 / side)) - W - W.T)
    assert steps_to_solve(make_ksp(s.to_mat(A), ksp_rtol=1e-7), A) <= 20


def test_a_matrix_without_rows_is_set_up():
    mat = PETSc.Mat().createAIJ((0, 0), nnz=0, comm=WORLD)
    mat.assemble()
    pc = PETSc.PC().createPython(fastgmres_mpi.Multilevel(), comm=WORLD)
    pc.setOperators(mat)
    pc.setUp()
    pc.apply(*mat.createVecs())
    assert [level["rows"] for level in PythonPC.preconditioner_of(pc).levels] == [0]


@pytest.mark.parametrize("frequency", [2, 20, 200])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_real_form_of_a_conductor_takes_no_more_cycles_than_diffusion(frequency, sign):
    A = sp.diags(np.resize([1.0, sign], 20000)) @ conductor(100, frequency)
    with Solver(A, pc="multilevel", block_size=2, rtol=1e-8, comm=WORLD) as solver:
        for M, transpose in ((A, False), (3 * A, True)):
            solver.update(M)
            result = solver.solve(b := s.random(20000), transpose=transpose)
            assert s.norm(b - (M.T if transpose else M) @ result.x) <= 1e-8 * s.norm(b)
            assert result.outer_iterations < 22


@pytest.mark.parametrize("dominant", ["first", "last"])
def test_ranks_whose_rows_are_all_dominant_leave_the_coarse_levels_to_one_other(dominant):
    n = 120**2
    rows = np.arange(n) if dominant == "last" else np.arange(n)[::-1]
    A = poisson(120) + sp.diags(100.0 * (rows >= n // max(WORLD.size, 2)))
    result = fastgmres_mpi.solve(A, b := random(n), pc="multilevel", rtol=1e-8, comm=WORLD)
    assert norm(b - A @ result.x) <= 1e-8 * norm(b) and len(result.levels) > 2
