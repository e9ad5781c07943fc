"""Small systems, and a KSP around them. Importing this starts MPI: it is for tests/mpi.

Every rank holds a system whole, in SciPy, so that it can check an answer without PETSc.
"""

import ctypes
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
Reason = PETSc.KSP.ConvergedReason
PC_FAILED = -11  # its name depends on the version
DROP_IN = {"ksp_type": "python", "ksp_python_type": "fastgmres_mpi.FastGMRES"}

SIDES = "left", "right"
VARIANTS = {
    "default": {},
    "t0": {"basis": "arnoldi"},
    "t2": {"truncation": 2},
    "ffom": {"outer": "ffom"},
    "restarted": {"outer": "restarted"},
    "gmres": {"inner": "gmres", "kmax": 30},
}


def laplacian(n):
    return sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), format="csr")


def poisson(m, x=1.0, y=1.0):
    return sp.kronsum(x * laplacian(m), y * laplacian(m), format="csr")


def cube(m, shift=0.0):
    line = laplacian(m)
    return sp.csr_matrix(sp.kronsum(sp.kronsum(line, line), line) - shift * sp.identity(m**3))


def grid_laplacian(m):
    """Of the m x m grid graph. Constants are its null space."""
    path = laplacian(m).tolil()
    path[0, 0] = path[-1, -1] = 1
    return sp.kronsum(path, path, format="csr")


def convection(m, wind=0.3):
    """Nonsymmetric, of order m^2, with an uneven diagonal. Complex where PETSc is."""
    line = sp.diags([-1 - wind, 2.0, -1 + wind], [-1, 0, 1], (m, m))
    reaction = np.linspace(0, 0.2, m * m) * (1 + 1j if COMPLEX else 1)
    return sp.csr_matrix(sp.kronsum(line, line) + sp.diags(reaction))


def slow(m=80):
    """Hundreds of products, with or without ILU."""
    line = sp.diags([-1.05, 2.0, -0.95], [-1, 0, 1], (m, m))
    return sp.csr_matrix(sp.kronsum(line, line) + (1e-3j * sp.identity(m * m) if COMPLEX else 0))


def flow(m):
    """A stabilised saddle point, with (u, v, p) at each of m^2 nodes."""
    one, slope = sp.identity(m), sp.diags([-0.5, 0.5], [-1, 1], (m, m))
    dx, dy, L = sp.kron(one, slope), sp.kron(slope, one), sp.kronsum(laplacian(m), laplacian(m))
    A = sp.bmat([[L + 0.3 * dx, None, dx], [None, L + 0.3 * dx, dy], [dx, dy, 0.1 * L]], "csr")
    order = np.arange(3 * m * m).reshape(3, -1).T.ravel()
    return A[order][:, order].sorted_indices()


def elasticity(length, height):
    """A plane beam of bilinear elements, clamped at one end, and its three rigid body modes."""

    def matrices(n):
        K, M, D = laplacian(n).tolil(), abs(laplacian(n)).tolil(), sp.eye(n, k=1).tolil()
        M.setdiag(4)
        K[0, 0], M[0, 0] = K[-1, -1], M[-1, -1] = 1, 2
        D -= D.T
        D[0, 0], D[-1, -1] = -1, 1
        return K, M / 6, D / 2

    (Kx, Mx, Dx), (Ky, My, Dy) = ([B[1:, 1:] for B in matrices(length + 1)], matrices(height))
    xx, yy, xy = sp.kron(Kx, My), sp.kron(Mx, Ky), sp.kron(Dx.T, Dy)
    blocks = {(0, 0): 3 * xx + yy, (1, 1): xx + 3 * yy, (0, 1): xy + xy.T, (1, 0): xy + xy.T}
    A = sum(sp.kron(B, sp.coo_matrix(([1], ([i], [j])), (2, 2))) for (i, j), B in blocks.items())
    x, y = np.indices((length, height)).reshape(2, -1)
    modes = np.array([[1 + 0 * x, 0 * x, -y], [0 * x, 1 + 0 * x, x]], float)
    A = sp.csr_matrix(A)
    A.eliminate_zeros()
    return A, modes.transpose(2, 0, 1).reshape(-1, 3)


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_matrix(A)[order][:, order].sorted_indices()


def random(shape, seed=0):
    """`seed` may be a generator. Complex where PETSc is."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if COMPLEX else values


def norm(v):
    top = np.abs(v).max(initial=0)
    return float(top * np.linalg.norm(v / top)) if 0 < top < np.inf else float(top)


def to_mat(A, comm=WORLD, counts=None, diagonal=True):
    """`counts` gives each rank's number of rows. The `diagonal` is stored even where it is zero."""
    A, n = sp.coo_matrix(A), A.shape[0]
    where = (np.append(index, np.arange(n * diagonal)) for index in (A.row, A.col))
    A = sp.csr_matrix((np.append(A.data, np.zeros(n * diagonal)), tuple(where)), A.shape)
    ends = np.cumsum([0, *counts]) if counts else n * np.arange(comm.size + 1) // comm.size
    rows = A[ends[comm.rank] : ends[comm.rank + 1]]
    pattern = (index.astype(PETSc.IntType) for index in (rows.indptr, rows.indices))
    sizes = rows.shape[0], n
    csr = *pattern, rows.data.astype(PETSc.ScalarType)
    mat = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=comm)
    mat.assemble()
    return mat


def to_nest(system, block=1):
    """Return a coupled system as a MatNest, and in that one's order. Empty blocks are absent."""
    fields = [np.flatnonzero(system.field == k) for k in range(system.field.max() + 1)]
    widths = [block] + [1] * (len(fields) - 1)
    shares = [
        [part.ravel() for part in np.array_split(rows.reshape(-1, width), WORLD.size)]
        for rows, width in zip(fields, widths, strict=True)
    ]

    def submatrix(i, j):
        rows = system.A[shares[i][WORLD.rank]][:, fields[j]].sorted_indices()
        pattern = (index.astype(PETSc.IntType) for index in (rows.indptr, rows.indices))
        sizes = [(len(shares[k][WORLD.rank]), len(fields[k])) for k in (i, j)]
        csr, empty = (*pattern, rows.data), not system.A[fields[i]][:, fields[j]].nnz
        return None if empty else PETSc.Mat().createAIJ(sizes, csr=csr, comm=WORLD)

    blocks = [[submatrix(i, j) for j in range(len(fields))] for i in range(len(fields))]
    blocks[0][0].setBlockSize(block)
    nest = PETSc.Mat().createNest(blocks, comm=WORLD)
    nest.assemble()
    order = [part for parts in zip(*shares, strict=True) for part in parts]
    return nest, system.permuted(np.concatenate(order))


def counts(mat):
    return np.diff(mat.getOwnershipRanges()).tolist()


def view(ksp, folder):
    path = WORLD.bcast(folder / "view")
    WORLD.Barrier()
    ksp.view(viewer := PETSc.Viewer().createASCII(str(path), comm=WORLD))
    viewer.destroy()
    WORLD.Barrier()
    return path.read_text()


def overwrite(mat, A):
    new = to_mat(A)
    new.copy(mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    new.destroy()


def eliminate_zeros(mat):
    """petsc4py has no method for it."""
    assert not ctypes.CDLL(PETSc.__file__).MatEliminateZeros(ctypes.c_void_p(mat.handle), 1)


def to_vec(values, mat):
    vec = mat.createVecLeft()
    vec.setArray(np.asarray(values, PETSc.ScalarType)[slice(*vec.getOwnershipRange())])
    return vec


def whole(vec):
    return np.concatenate(vec.getComm().tompi4py().allgather(vec.getArray(readonly=True).copy()))


@contextmanager
def options(entries, prefix=""):
    """Puts entries in PETSc's database for the length of the block."""
    database = PETSc.Options()
    for name, value in entries.items():
        database[prefix + name] = value
    try:
        yield
    finally:
        for name in entries:
            del database[prefix + name]


def without_methods(monkeypatch, *names):
    """Take them out of the registry of `auto`."""
    from fastgmres_mpi.auto.methods import METHODS

    for name in names:
        monkeypatch.setitem(METHODS, name, lambda facts: ())


def without_one_level_methods(monkeypatch):
    """On a system as small as a test's, they are about as fast as any other."""
    without_methods(monkeypatch, "ilu", "block_ilu", "jacobi", "none")


def without_found_modes(monkeypatch):
    """Multigrid is then slow on a solid that has no hint."""
    from fastgmres_mpi.precond.multilevel import rigid

    monkeypatch.setattr(rigid, "displacements", lambda *arguments: None)


def own(settings):
    """The database's spelling of the solver's own options."""
    return {f"ksp_fastgmres_{name}": value for name, value in settings.items()}


def make_ksp(mat, side="left", pc="none", settings=None, pmat=None, **petsc):
    """Set up by options alone, as a user's program would be. `petsc` holds PETSc's options."""
    ksp = PETSc.KSP().create(mat.getComm())
    ksp.setOperators(mat, pmat)
    chosen = {"ksp_pc_side": side, "pc_type": pc, "ksp_rtol": 1e-8}
    with options(DROP_IN | chosen | own(settings or {}) | petsc):
        ksp.setFromOptions()
        ksp.setUp()
        ksp.setUpOnBlocks()
    return ksp


@dataclass
class Solved:
    x: np.ndarray
    reason: int
    iterations: int
    norm: float
    history: np.ndarray
    steps: list
    matvecs: int


def run(ksp, b, x0=None, transposed=False):
    mat = ksp.getOperators()[0]
    rhs, x = to_vec(b, mat), to_vec(np.zeros(len(b)) if x0 is None else x0, mat)
    ksp.setInitialGuessNonzero(x0 is not None)
    ksp.setConvergenceHistory(reset=True)
    (ksp.solveTranspose if transposed else ksp.solve)(rhs, x)
    context = ksp.getPythonContext()
    ending = ksp.getConvergedReason(), ksp.getIterationNumber(), ksp.getResidualNorm()
    solved = Solved(whole(x), *ending, ksp.getConvergenceHistory(), context.steps, context.matvecs)
    rhs.destroy()
    x.destroy()
    return solved


def run_any(ksp, b):
    """Returns x, from a KSP of any type."""
    mat = ksp.getOperators()[0]
    ksp.solve(to_vec(b, mat), x := to_vec(0 * b, mat))
    return whole(x)


def steps_to_solve(ksp, A, b=None):
    b = random(A.shape[0]) if b is None else b
    x = run_any(ksp, b)
    assert ksp.getConvergedReason() > 0
    assert norm(b - A @ x) <= 1e-6 * norm(b)
    return ksp.getIterationNumber()


def solve(A, b, side="left", pc="none", settings=None, x0=None, comm=WORLD, counts=None, **petsc):
    mat = to_mat(A, comm, counts)
    ksp = make_ksp(mat, side, pc, settings, **petsc)
    try:
        return run(ksp, b, x0)
    finally:
        ksp.destroy()
        mat.destroy()


def residual(A, b, x, side="right", pc="none"):
    """The norm that the KSP should report, for pc none or jacobi."""
    r = b - A @ x
    if (side, pc) == ("left", "jacobi"):
        r = r / np.where(A.diagonal() == 0, 1, A.diagonal())
    return norm(r)


def assert_solves(A, b, solved, side="right", pc="none", rtol=1e-8):
    assert solved.reason > 0, solved
    assert residual(A, b, solved.x, side, pc) <= 1.01 * rtol * residual(A, b, 0 * b, side, pc)
