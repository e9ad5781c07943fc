"""The packed copy of a Mat and a PC: when it is made, and that it is faithful."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from systems import SIDES, assert_solves, make_ksp, random, run, slow, solve, to_mat

from fastgmres_mpi.adapters import compact, system
from fastgmres_mpi.adapters.blocks import Blocks
from fastgmres_mpi.adapters.packing import Packing
from fastgmres_mpi.sparse.packed import PackedOperator

A = slow()
B = random(A.shape[0])


def packed_steps(solved):
    return [step for step in solved.steps if step.packed]


def parts_of_copy(ksp):
    return ksp.getPythonContext()._engine.system._packing._parts


def assert_packed_faithfully(solved):
    """A wrong copy would still converge, through the fallback, so compare the inner residuals."""
    assert solved.steps[-1].packed
    for step in packed_steps(solved):
        assert step.true_inner_residual < 2 * step.inner_residual + 0.05


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("pc", ["none", "jacobi", "bjacobi"])
def test_assembled_operators_are_packed(side, pc):
    A = sp.diags(np.linspace(1, 1.3, 80 * 80)) @ slow(80)
    b = random(80 * 80)
    solved = solve(A, b, side, pc, ksp_rtol=1e-10)
    assert_packed_faithfully(solved)
    assert solved.reason > 0 and systems.residual(A, b, solved.x) < 1e-7 * systems.norm(b)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("pc", ["none", "jacobi", "bjacobi", "asm"])
def test_forward_and_transposed_solves_each_keep_a_copy(side, pc, monkeypatch):
    packs, pack = [], Packing._pack
    monkeypatch.setattr(Packing, "_pack", lambda *arguments: packs.append(pack(*arguments)))
    ksp = make_ksp(mat := to_mat(A), side, pc, ksp_rtol=1e-10)
    for M in (A, sp.csr_matrix(sp.diags(np.linspace(1, 1.3, 80 * 80)) @ A)):
        systems.overwrite(mat, M)
        for transposed in (False, True, False, True):
            solved = run(ksp, B, transposed=transposed)
            assert_packed_faithfully(solved)
            exact = spsolve(sp.csc_matrix(M.T if transposed else M), B)
            assert systems.norm(solved.x - exact) < 1e-6 * systems.norm(exact)
    assert len(packs) == 4


def test_packing_leaves_a_reused_factorisation_as_gmres_does():
    results = []
    for kind in ("gmres", None):
        ksp = make_ksp(mat := to_mat(A), "right", "bjacobi")
        if kind:
            ksp.setType(kind)
        systems.run_any(ksp, B)
        ksp.getPC().setReusePreconditioner(True)
        mat.shift(1e-3)
        systems.run_any(ksp, B)
        ksp.getPC().apply(systems.to_vec(B, mat), z := mat.createVecRight())
        results.append(systems.whole(z))
    assert packed_steps(ksp.getPythonContext())
    assert np.array_equal(*results)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("pc", ["none", "bjacobi"])
def test_packing_scales_into_single_precision(scale, pc):
    petsc = {"ksp_rtol": 1e-10, "sub_pc_factor_zeropivot": 0}
    solved = solve(scale * slow(80), b := random(80 * 80), "right", pc, **petsc)
    assert_packed_faithfully(solved)
    assert_solves(scale * slow(80), b, solved)


def test_irregular_rows_and_a_rank_without_any(comm):
    counts = [[6400], [0, 6400], [3001, 0, 3399]][comm.size - 1] if comm.size < 4 else None
    solved = solve(matrix := systems.shuffled(A), B, "right", counts=counts)
    assert_packed_faithfully(solved)
    assert_solves(matrix, B, solved)


@pytest.mark.parametrize("kind", ["baij", "sell"])
def test_other_assembled_types_are_packed(kind):
    if kind == "sell" and PETSc.Sys.getVersion() < (3, 19):
        pytest.skip("PETSc 3.18 converts to MPISELL without setting up its row ranges")
    mat = to_mat(A).convert(kind)
    ksp = make_ksp(mat, "right")
    assert_packed_faithfully(solved := run(ksp, B))
    assert_solves(A, B, solved)
    ksp.destroy()


@pytest.mark.parametrize(
    ("pc", "petsc"),
    [
        ("bjacobi", {"sub_pc_type": "jacobi"}),
        ("bjacobi", {"pc_bjacobi_local_blocks": 2}),
        ("asm", {"sub_pc_type": "jacobi"}),
        ("sor", {"pc_sor_its": 2}),
        ("none", {"ksp_fastgmres_pack": "false"}),
    ],
)
def test_anything_else_goes_through_petsc(pc, petsc):
    solved = solve(A, B, "right", pc, **petsc)
    assert not packed_steps(solved)
    assert_solves(A, B, solved)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    "matrix", [slow(100), systems.elasticity(150, 24)[0]], ids=["grid", "nodes"]
)
@pytest.mark.parametrize(
    ("pc", "petsc"),
    [
        ("bjacobi", {"sub_pc_factor_levels": 2}),
        ("bjacobi", {"sub_pc_factor_levels": 1, "sub_pc_factor_mat_ordering_type": "rcm"}),
        ("bjacobi", {"sub_pc_factor_mat_ordering_type": "nd"}),
        ("bjacobi", {"sub_pc_type": "icc", "sub_pc_factor_mat_ordering_type": "rcm"}),
        ("bjacobi", {"sub_pc_type": "sor"}),
        ("sor", {}),
        ("sor", {"pc_sor_omega": 1.2}),
        ("asm", {}),
        ("asm", {"pc_asm_type": "basic", "pc_asm_overlap": 2, "sub_pc_type": "icc"}),
        ("asm", {"sub_pc_factor_mat_ordering_type": "qmd"}),
    ],
    ids=str,
)
def test_one_level_preconditioners_are_packed_and_refreshed(matrix, pc, petsc, side):
    mat, b = to_mat(matrix), random(matrix.shape[0])
    ksp = make_ksp(mat, side, pc, {"kmax": 10, "sketch_size": 400}, ksp_rtol=1e-9, **petsc)
    copies = []
    for scales in (np.ones(len(b)), np.linspace(1.5, 2, len(b))):
        mat.diagonalScale(*[systems.to_vec(scales, mat)] * 2)
        assert_packed_faithfully(solved := run(ksp, b))
        scaled = sp.diags(scales) @ matrix @ sp.diags(scales)
        assert systems.residual(scaled, b, solved.x) < 1e-5 * systems.norm(b)
        copies.append(parts_of_copy(ksp))
    assert copies[0] is copies[1]
    ksp.destroy()


def test_factors_of_dense_blocks_are_packed():
    matrix = systems.elasticity(150, 24)[0]
    mat = to_mat(matrix)
    blocked = PETSc.Mat().createBAIJ(mat.getSizes(), 2, nnz=(9, 9), comm=mat.getComm())
    blocked.setValuesCSR(*mat.getValuesCSR())
    blocked.assemble()
    ksp = make_ksp(
        blocked, "right", "bjacobi", {"kmax": 10, "sketch_size": 400}, sub_pc_factor_levels=1
    )
    assert_packed_faithfully(solved := run(ksp, b := random(matrix.shape[0])))
    assert_solves(matrix, b, solved)
    ksp.destroy()


def test_the_copy_follows_a_lagged_preconditioner():
    rough = sp.diags(10 ** np.random.default_rng(0).uniform(-1, 1, 6400)) @ slow(80)
    mat, b = to_mat(slow(80)), random(6400)
    ksp = make_ksp(mat, "left", "jacobi")
    run(ksp, b)
    ksp.getPC().setReusePreconditioner(True)
    mat.diagonalScale(systems.to_vec(rough.diagonal() / slow(80).diagonal(), mat))
    lagged = run(ksp, b)
    ksp.getPC().setReusePreconditioner(False)
    rebuilt, new = run(ksp, b), solve(rough, b, "left", "jacobi")
    assert_solves(rough, b, rebuilt, "left", "jacobi")
    assert_packed_faithfully(rebuilt)
    assert rebuilt.matvecs < 1.3 * new.matvecs < lagged.matvecs
    ksp.destroy()


def test_a_short_solve_does_not_pay_for_packing():
    solved = solve(A + 40 * sp.identity(A.shape[0]), B, "right")
    assert solved.reason > 0 and not packed_steps(solved) and solved.matvecs < 14


def markov_chain(n):
    """Its factors must be solved row by row."""
    source = np.repeat(np.arange(n), 6)
    links = (source + np.random.default_rng(0).integers(-50, 51, len(source))) % n, source
    return sp.identity(n) - sp.csr_matrix((np.full(len(source), 0.995 / 6), links))


def test_factors_that_refuse_packing_are_read_once_and_the_solve_still_turns(monkeypatch):
    chain = markov_chain(n := 90_000)
    reads, read = [], Blocks.factors
    monkeypatch.setattr(Blocks, "factors", lambda self: reads.append(1) or read(self))
    solved = solve(chain, b := random(n), "right", "bjacobi", ksp_rtol=1e-6)
    assert_solves(chain, b, solved, rtol=1e-6)
    assert len(reads) == 1 and not packed_steps(solved)
    assert solved.steps[0].k < 30 and solved.steps[-1].sketched


def test_a_copy_that_was_refused_at_first_is_still_refreshed_for_a_short_solve(monkeypatch):
    chain, b = markov_chain(n := 90_000), random(n)
    horizons, packed = [], system.PetscSystem.packed
    monkeypatch.setattr(system.PetscSystem, "packed", lambda self, _: packed(self, horizons[-1]))
    monkeypatch.setattr(system.PetscSystem, "packing_cost", lambda self, horizon: 0.0)
    ksp, copied = make_ksp(mat := to_mat(chain), "right", "bjacobi", ksp_rtol=1e-6), []
    for horizon in (10, 1000, 10):
        horizons.append(horizon)
        mat.scale(2)
        chain = 2 * chain
        assert_solves(chain, b, solved := run(ksp, b), rtol=1e-6)
        copied.append(bool(packed_steps(solved)))
    ksp.destroy()
    assert copied == [False, True, True]


def test_the_copy_follows_the_matrix():
    mat = to_mat(A)
    ksp = make_ksp(mat, "right")
    run(ksp, B)
    assert run(ksp, B).steps[0].packed
    mat.scale(-3)
    assert_packed_faithfully(solved := run(ksp, B))
    assert_solves(-3 * A, B, solved)
    ksp.destroy()


def test_the_exact_operator_takes_over_where_single_precision_hurts(monkeypatch):
    """The copy's errors are made by hand, as few matrices defeat it reliably."""
    correction = PackedOperator.correction

    def spoilt(self, y, size, z):
        correction(self, y, size, z)
        z *= 1 + 30 * np.cos(np.arange(len(z)))

    sound = solve(A, B, "right")
    monkeypatch.setattr(PackedOperator, "correction", spoilt)
    assert_solves(A, B, solved := solve(A, B, "right"))
    assert packed_steps(solved) and not solved.steps[-1].packed
    assert solved.matvecs < 3 * sound.matvecs


def test_a_petsc_in_single_precision_is_not_packed(monkeypatch):
    assert packed_steps(solve(A, B, "right"))
    monkeypatch.setattr(PETSc, "RealType", np.float32)
    assert_solves(A, B, solved := solve(A, B, "right"))
    assert solved.steps[-1].sketched and not packed_steps(solved)


def test_solvers_share_one_duplicate_of_a_communicator(comm):
    mat = to_mat(A)
    ksps = [make_ksp(mat, "right", pc, {"kmax": 10}, ksp_max_it=5) for pc in ("none", "bjacobi")]
    assert all(packed_steps(run(ksp, B)) for ksp in ksps)
    halos = [parts_of_copy(ksp)[1] for ksp in ksps]
    assert halos[0].comm == halos[1].comm != comm
    for ksp in ksps:
        ksp.destroy()


def test_outsize_diagonal_entries_do_not_cut_the_basis_short():
    spikes = np.where(np.arange(A.shape[0]) % 97 == 0, np.linspace(10, 300, A.shape[0]), 0)
    solved = solve(A + sp.diags(spikes), B, "right")
    assert_solves(A + sp.diags(spikes), B, solved)
    assert packed_steps(solved) and solved.matvecs < 400


@pytest.mark.parametrize("transposed", [False, True])
def test_a_long_solve_leaves_out_stored_zeros_and_the_next_sees_new_values(transposed, monkeypatch):
    made, compacted = [], compact.compacted
    monkeypatch.setattr(compact, "compacted", lambda A: made.append(compacted(A)) or made[-1])
    monkeypatch.setattr(compact, "_LEAST_ENTRIES", 0)
    C = systems.convection(40)
    blocks = sp.bsr_matrix((C.data[:, None, None] * np.eye(3), C.indices, C.indptr)).tocsr()
    ksp = make_ksp(mat := to_mat(blocks), "right", "pbjacobi")
    for factor in (1, 3):
        mat.scale(factor)
        M, b = factor * (blocks.T if transposed else blocks), random(4800)
        solved = run(ksp, b, transposed=transposed)
        assert systems.residual(M, b, solved.x) <= 1e-8 * systems.norm(b)
    assert len(made) == 2 and None not in made
