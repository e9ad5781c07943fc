"""`Auto` on matrices and vectors that are not plain AIJ, and with a separate P."""

import ctypes

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from commands import model_matrix
from petsc4py import PETSc
from systems import WORLD, convection, make_ksp, norm, poisson, random, to_mat

from fastgmres_mpi import solve
from fastgmres_mpi.petsc import compat

A, B = convection(70, 0.05), random(4900)
AUTO = {"pc_python_type": "fastgmres_mpi.Auto"}


def auto(mat, pmat=None, **options):
    options |= AUTO
    return make_ksp(mat, "right", "python", pmat=pmat, **options)


def products(ksp, matrix, b=B):
    solved = systems.run(ksp, b)
    systems.assert_solves(matrix, b, solved)
    ksp.destroy()
    return solved.matvecs


def in_hypre(matrix):
    if not PETSc.Sys.hasExternalPackage("hypre"):
        pytest.skip("needs hypre")
    return to_mat(matrix).convert("hypre", PETSc.Mat())


def as_transpose(matrix):
    return PETSc.Mat().createTranspose(to_mat(matrix.T))


def as_two_transposes(matrix):
    return PETSc.Mat().createTranspose(as_transpose(matrix.T))


def unsorted(matrix):
    """PETSc takes these arrays as they are."""
    first, end = to_mat(matrix).getOwnershipRange()
    rows = sp.csr_matrix(matrix, dtype=PETSc.ScalarType)[first:end]
    rows.sort_indices()
    is_own = np.zeros(matrix.shape[0])
    is_own[first:end] = 1
    parts = rows[:, first:end], rows @ sp.diags(1 - is_own)
    arrays = []
    for part in parts:
        part.eliminate_zeros()
        order = np.lexsort((-part.indices, part.tocoo().row))
        pattern = (index.astype(PETSc.IntType) for index in (part.indptr, part.indices[order]))
        arrays.append((*pattern, part.data[order]))
    sizes = end - first, matrix.shape[0]
    return PETSc.Mat().createAIJWithArrays((sizes, sizes), arrays if WORLD.size > 1 else arrays[0])


@pytest.mark.parametrize("convert", [in_hypre, as_transpose, as_two_transposes, unsorted])
def test_the_choice_is_that_for_aij(convert):
    assert products(auto(convert(A)), A) <= products(auto(to_mat(A)), A) + 3


@pytest.mark.parametrize(("name", "pc"), [("oseen:40", "multilevel"), ("stokes:12", "schur")])
def test_unsorted_columns_hide_no_entry(name, pc):
    matrix = model_matrix(name)
    b = random(matrix.shape[0])
    given, plain = (solve(make(matrix), b, pc=pc, rtol=1e-8) for make in (unsorted, to_mat))
    assert norm(b - matrix @ given.x) <= 1e-8 * norm(b) and given.matvecs <= plain.matvecs + 2


def test_a_submatrix_for_an_unsorted_index_set():
    """Since PETSc 3.25, the columns that belong to other ranks then stay out of order."""
    matrix = model_matrix("stokes:16")
    counts = [4 * len(part) for part in np.array_split(range(16**3), WORLD.size)]
    mat, b = to_mat(matrix, counts=counts), random(4 * 16**3)
    nodes = np.arange(*mat.getOwnershipRange()).reshape(-1, 4)
    own = np.random.default_rng(0).permutation(nodes).ravel()
    indices = PETSc.IS().createGeneral(own.astype(PETSc.IntType), WORLD)
    order = np.concatenate(WORLD.allgather(own))
    permuted = sp.csr_matrix(matrix)[order][:, order]
    given, again = (
        solve(M, b, pc="schur", rtol=1e-8)
        for M in (mat.createSubMatrix(indices, indices), to_mat(permuted, counts=counts))
    )
    assert norm(b - permuted @ given.x) <= 1e-8 * norm(b) and given.matvecs <= again.matvecs + 2


def test_a_kronecker_product():
    S, T = (np.array(M, PETSc.ScalarType, order="F") for M in (np.eye(2) / 100, [[2, 1], [0, 3]]))
    inner, handle = to_mat(A), ctypes.c_void_p()
    sizes = [ctypes.c_int64(2)] * 2
    arrays = (M.ctypes.data_as(ctypes.c_void_p) for M in (S, T))
    compat.call(
        "MatCreateKAIJ", ctypes.c_void_p(inner.handle), *sizes, *arrays, ctypes.byref(handle)
    )
    whole = sp.kron(sp.identity(4900), S) + sp.kron(A, T)
    assert products(auto(compat.wrapped(handle.value, inner)), whole, random(9800)) < 150


def test_a_matrix_free_operator_is_not_converted():
    class Product:
        count = 0

        def multTranspose(self, _, x, y):
            self.count += 1
            mat.multTranspose(x, y)

    mat = to_mat(A.T)
    shell = PETSc.Mat().createPython(mat.getSizes(), counter := Product(), WORLD).setUp()
    assert products(auto(PETSc.Mat().createTranspose(shell)), A) + 10 > counter.count


@pytest.mark.parametrize("exclude", ["ilu,jacobi,none,direct", "multilevel,direct,ilu,block_ilu"])
def test_nested_vectors_whose_fields_are_interleaved(exclude):
    matrix = sp.kron(poisson(40), [[2, 0.3], [0.1, 1]]).tocsr()
    counts = [2 * len(part) for part in np.array_split(range(1600), WORLD.size)]
    mat, b = to_mat(matrix, counts=counts), random(3200)
    first, end = mat.getOwnershipRange()
    sets = [PETSc.IS().createStride((end - first) // 2, first + k, 2, WORLD) for k in (0, 1)]
    blocks = [[mat.createSubMatrix(rows, columns) for columns in sets] for rows in sets]
    nest = PETSc.Mat().createNest(blocks, sets, sets, WORLD)
    nest.assemble()
    plain = products(auto(nest, pc_fastgmres_exclude=exclude), matrix, b)

    x, rhs = (PETSc.Vec().createNest([M.createVecLeft() for M in blocks[0]], sets) for _ in "xb")
    for k, part in enumerate(rhs.getNestSubVecs()):
        part.setArray(b[first + k : end : 2])
    ksp = auto(nest, pc_fastgmres_exclude=exclude)
    ksp.solve(rhs, x)
    solution = np.column_stack([systems.whole(part) for part in x.getNestSubVecs()]).ravel()
    assert norm(b - matrix @ solution) <= 1.01e-8 * norm(b)
    assert ksp.getPythonContext().matvecs <= 1.2 * plain + 2
    ksp.destroy()


POOR = {
    "identity": sp.identity(4900),
    "singular": sp.diags(np.arange(4900) % 2 * 1.0),
    "unlike": poisson(70, 1, 1e-4),
}


@pytest.mark.parametrize("P", POOR.values(), ids=POOR)
def test_a_poor_p_gives_way_to_a(P, tmp_path):
    mat = to_mat(A)
    ksp = auto(mat, to_mat(P))
    first = systems.run(ksp, B)
    systems.assert_solves(A, B, first)
    assert "built from A" in systems.view(ksp, tmp_path)
    other = convection(70, -0.9)
    systems.overwrite(mat, other)
    alone = [products(auto(to_mat(M)), M) for M in (A, other)]
    assert first.matvecs < alone[0] + 150 and products(ksp, other) < max(alone) + 60


def test_a_p_for_a_fieldsplit_is_left_to_other_ksps(tmp_path):
    gradient = sp.kron(sp.identity(1600), [[1], [0], [-1]])
    F = sp.kron(poisson(40), sp.identity(3))
    matrix, b = sp.bmat([[F, gradient], [gradient.T, None]]), random(6400)
    operators = to_mat(matrix), to_mat(sp.block_diag([F, sp.identity(1600)]))
    minres = make_ksp(operators[0], "left", "python", pmat=operators[1], ksp_type="minres", **AUTO)
    assert systems.steps_to_solve(minres, matrix, b) and "from A" not in systems.view(
        minres, tmp_path
    )
    minres.destroy()
    ksp = auto(*operators)
    assert "built from A" in systems.view(ksp, tmp_path)
    assert products(ksp, matrix, b) == products(auto(to_mat(matrix)), matrix, b)


def test_a_good_p_is_kept(tmp_path):
    ksp = auto(to_mat(A), to_mat(convection(70, 0.04)))
    systems.assert_solves(A, B, systems.run(ksp, B))
    assert "built from A" not in systems.view(ksp, tmp_path)
    ksp.destroy()


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")
def test_real_values_that_are_declared_hermitian():
    matrix, b = systems.cube(20), random(8000)
    mat = to_mat(matrix)
    mat.setOption(PETSc.Mat.Option.HERMITIAN, True)
    result = solve(mat, b, pc="direct")
    assert norm(b - matrix @ result.x) < 1e-12 * norm(b)
    assert [note for note in result.pc_notes if "MUMPS, symmetric): chosen" in note]
