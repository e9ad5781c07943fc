"""The C kernels on each instruction set, against NumPy, SciPy and their twins."""

import ctypes
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fastgmres_mpi import native
from fastgmres_mpi.native import dense, structs
from fastgmres_mpi.native.qr import GrowingQR
from fastgmres_mpi.native.sketch import Sketch
from fastgmres_mpi.native.storage import block
from fastgmres_mpi.sparse import factors
from fastgmres_mpi.sparse.layout import factor_layout, product_layout
from fastgmres_mpi.sparse.matrix import Exchange, PackedMatrix
from fastgmres_mpi.sparse.packed import PackedOperator
from fastgmres_mpi.sparse.residual import DistributedRows
from fastgmres_mpi.sparse.rows import CSR, Rows
from fastgmres_mpi.sparse.triangles import Triangles

DOUBLES = [np.float64, np.complex128]
TYPES = [*DOUBLES, np.float32, np.complex64]


def use(monkeypatch, kernel):
    monkeypatch.setattr(native, "compiled", kernel != "numpy")
    monkeypatch.setattr(native, "isa", kernel)


@pytest.fixture(params=[*native.supported, "numpy"])
def any_kernel(request, monkeypatch):
    use(monkeypatch, request.param)


@pytest.fixture(params=native.supported)
def c_kernel(request, monkeypatch):
    use(monkeypatch, request.param)


def random(shape, dtype, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *np.atleast_1d(shape)))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def assert_close(found, expected, dtype, slack=50):
    error = np.linalg.norm(found - expected)
    assert error <= slack * np.finfo(dtype).eps * np.linalg.norm(expected)


def test_the_c_kernels_are_the_default():
    assert native.describe() == f"C, {native.supported[-1]}"


def test_a_library_with_other_structs_is_not_used(monkeypatch):
    grown = type("Map", (ctypes.Structure,), {"_fields_": [("more", ctypes.c_void_p * 3)]})
    monkeypatch.setattr(structs, "ALL", [*structs.ALL, grown])
    library, cause = native._load()
    assert library is None and "another Map struct" in cause


def test_every_struct_of_the_header_is_mirrored():
    header = (Path(native.__file__).parent / "c/common.h").read_text()
    assert re.findall(r"^} (\w+);", header, re.M) == [kind.__name__ for kind in structs.ALL]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(("m", "n"), [(2, 0), (2, 1), (5, 37), (11, 9001)])
def test_dots_and_combine(any_kernel, dtype, m, n):
    V = block(m, n, dtype)
    V[:] = before = random((m, n), dtype)
    for count in (1, 2):
        assert_close(dense.dots(V, count), before[-count:] @ before.conj().T, dtype)
    weights = random((2, m), dtype, 1)
    dense.combine(weights, V, V[-2:])
    assert_close(V[-2:], weights @ before, dtype)
    assert np.array_equal(V[:-2], before[:-2])


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("run", [1, native.RUN])
@pytest.mark.parametrize("size", [2, 100])
def test_the_fused_sketch_equals_its_twin(monkeypatch, dtype, run, size):
    c, outcomes = random(3, dtype, 1), []
    for kernel in ("numpy", *native.supported):
        use(monkeypatch, kernel)
        w, x, previous = random((3, 20011), dtype)
        out = np.zeros(size, np.result_type(dtype, float))
        Sketch(size, 7, 2**40 + 5, run, dtype).recur(w, x, previous, c, out)
        outcomes.append((w, out))
    for w, out in outcomes[1:]:
        assert_close(w, outcomes[0][0], dtype)
        assert_close(out, outcomes[0][1], dtype, slack=500)


@pytest.mark.parametrize("run", [1, native.RUN])
def test_the_sketch_embeds_awkward_subspaces(any_kernel, run):
    """Smooth vectors, and ones that live in a single lane of the runs."""
    n, rows = 16000, np.arange(16000)
    smooth = np.cos(np.arange(10)[:, None] * rows * np.pi / n)
    for vectors in (smooth, smooth * (rows % 16 == 3), np.eye(16)[rows % 16].T):
        Q = np.linalg.qr(vectors.T)[0].T.copy()
        SQ, sketch = np.zeros((len(Q), 1000)), Sketch(1000, 1, 0, run, float)
        for q, out in zip(Q, SQ, strict=True):
            sketch.apply(q, out)
        assert np.abs(np.linalg.svd(SQ, compute_uv=False) - 1).max() < 0.3


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("scale", [1.0, 1e-200, 1e200])
def test_growing_qr_solves_least_squares(any_kernel, dtype, scale):
    M, g = random((21, 70), dtype), random(70, dtype, 1)
    qr = GrowingQR(70, 21, dtype)
    qr.start(g)
    for part in np.split(scale * M, [1, 7]):
        qr.extend(part, 1e15, 0.0)
    y = np.linalg.lstsq(M.T, g, rcond=None)[0]
    assert_close(scale * qr.solve(), y, dtype, slack=500)
    assert qr.residuals[21] == pytest.approx(np.linalg.norm(g - y @ M))
    R = np.linalg.qr(M.T / np.linalg.norm(M, axis=1), mode="r")
    assert qr.conditions[21] == pytest.approx(np.linalg.cond(R, "fro").real)


@pytest.mark.parametrize("bad", [0.0, np.nan, np.inf, "dependent"])
def test_growing_qr_stops_before_a_bad_column(any_kernel, bad):
    M = random((6, 40), float)
    M[3] = M[0] - M[2] if bad == "dependent" else bad
    qr = GrowingQR(40, 6, float)
    qr.start(random(40, float, 1))
    with np.errstate(all="ignore"):
        qr.extend(M, 1e12, 0.0)
    assert qr.k == 3 and np.isfinite(qr.solve()).all()


@pytest.mark.parametrize("dtype", DOUBLES)
def test_every_processor_gets_the_same_bits_from_the_small_problem(monkeypatch, dtype):
    M = random(300, dtype) * np.linspace(0, 1, 300) ** np.arange(30)[:, None]
    answers = set()
    for kernel in native.supported:
        use(monkeypatch, kernel)
        qr = GrowingQR(300, 30, dtype)
        qr.start(random(300, dtype, 1))
        qr.extend(M, 1e15, 0.0)
        answers.add(qr.solve().tobytes() + qr.conditions.tobytes() + qr.residuals.tobytes())
    assert len(answers) == 1


def pattern(kind):
    line = sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (23, 23))
    long_line = sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (110, 110))
    rng = np.random.default_rng(2)

    def scattered(n, count):
        return sp.csr_matrix((np.ones(count), tuple(rng.integers(n, size=(2, count)))), (n, n))

    arrow = sp.lil_matrix((1500, 1500))
    arrow[700, :] = arrow[:, 3] = 1
    return {
        "stencil": lambda: sp.kronsum(sp.kronsum(line, line), line.tocsr()[:3, :3]),
        "blocks": lambda: sp.kron(sp.kronsum(line, line), np.ones((3, 3))),
        "wide": lambda: sp.kron(sp.diags([1.0] * 5, range(-2, 3), (20, 20)), long_line),
        "wavefronts": lambda: sp.kronsum(*[sp.diags([1.0] * 5, range(-2, 3), (110, 110))] * 2),
        "long": lambda: sp.kron(sp.kronsum(line, line), np.ones((11, 11))),
        "chain": lambda: sp.diags([1.0] * 4, [-2, -1, 1, 20], (333, 333)),
        "scattered": lambda: scattered(900, 6000),
        "far": lambda: scattered(70000, 200000),  # beyond 16-bit columns
        "arrow": lambda: arrow + scattered(1500, 3000),
        "tiny": lambda: line.tocsr()[:1, :1],
    }[kind]()


def matrix(kind, dtype):
    A = sp.csr_matrix(pattern(kind))
    A.data = random(A.nnz, dtype)
    A = sp.csr_matrix(A + sp.diags(1.5 + 1.2 * abs(A) @ np.ones(A.shape[0])))
    A.sum_duplicates()
    return A, CSR(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data)


def packed_matrix(csr, layout):
    empty, none = np.zeros(0, csr.single), np.zeros(0, int)
    nothing = CSR(np.zeros_like(csr.starts), csr.columns[:0], csr.values[:0])
    rows = Rows(csr, nothing, none, np.array([0, len(csr)]), 0)
    return PackedMatrix(rows, layout, Exchange(none, empty, empty)).fill(rows)


def packed(csr, layout, **sides):
    return PackedOperator(packed_matrix(csr, layout), **sides)


def check_steps(operator, apply, n, dtype):
    c, v = random((2, 3), dtype, 3), random(n, dtype, 4)
    c[0, 2] = 0
    B, layout = block(3, operator.layout.length, operator.dtype), operator.layout
    sums, sketch = np.zeros((3, 50), dtype), Sketch(50, 9, layout.first, 16, operator.dtype)
    operator.narrow(v, B[0])
    operator.steps(B, 0, c, sketch, sums)
    first = c[0, 0] * apply(v) + c[0, 1] * v
    second = c[1, 0] * apply(first) + c[1, 1] * first + c[1, 2] * v
    for found, expected, sketched in zip(B, (v, first, second), sums, strict=True):
        assert_close(found[layout.place], expected, operator.dtype)
        assert not found[layout.row_at < 0].any()
        alone = np.zeros(50, dtype)
        sketch.apply(found, alone)
        assert_close(sketched, alone, operator.dtype)


KINDS = ["stencil", "blocks", "wide", "wavefronts", "long", "chain", "scattered", "arrow", "tiny"]


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("kind", [*KINDS, "far"])
def test_packed_steps(c_kernel, kind, dtype):
    A, csr = matrix(kind, dtype)
    check_steps(packed(csr, product_layout(csr, 21)), A.dot, len(csr), dtype)


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_product_without_a_sketch(c_kernel, kind, dtype):
    A, csr = matrix(kind, dtype)
    layout, v = product_layout(csr, 21), random(len(csr), dtype)
    x, y = block(2, layout.length, csr.single)
    layout.narrow(v, x)
    packed_matrix(csr, layout).multiply(x, y)
    assert_close(y[layout.place], A @ v, csr.single)


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_factors_of_sor_and_their_packed_solves(monkeypatch, kind, dtype):
    A, csr = matrix(kind, dtype)
    omega, D = 1.2, A.diagonal()
    lower, upper = sp.diags(D / omega) + sp.tril(A, -1), sp.diags(D / omega) + sp.triu(A, 1)
    M = lower @ sp.diags(omega / (2 - omega) / D) @ upper

    solve, layout = splu(M.tocsc()).solve, factor_layout(csr, 5)
    triangles = Triangles(csr, layout).fill(factors.of_sor(csr, omega))
    sides = {"left": lambda v: solve(A @ v), "right": lambda v: A @ solve(v)}
    for kernel, side in itertools.product(native.supported, sides):
        use(monkeypatch, kernel)
        operator = packed(csr, layout, **{side: triangles})
        check_steps(operator, sides[side], len(csr), dtype)


def test_sor_refuses_a_zero_pivot():
    assert factors.of_sor(CSR(np.int32([0, 2, 4]), np.int32([0, 1, 0, 1]), np.ones(4)), 1) is None
    assert factors.of_sor(CSR(np.int32([0, 1, 2]), np.int32([1, 0]), np.ones(2)), 1) is None


class Ghosts:
    """Stands for the routes to other ranks, whose entries are the last rows of a whole array."""

    def __init__(self, far):
        self.far = far

    def ghost_values(self, local):
        return self.far.copy()


def distributed(whole, far):
    n = whole.shape[0]
    own, ghost = (CSR(A.indptr, A.indices, A.data) for A in (whole[:, :n], whole[:, n:]))
    return DistributedRows(Rows(own, ghost, None, None, 0), Ghosts(far))


def rectangle(dtype, rows=301, ghosts=17):
    whole = sp.random(rows, rows + ghosts, 0.02, "csr", random_state=0).astype(dtype)
    whole.data = random(whole.nnz, dtype)
    return whole


@pytest.mark.parametrize("dtype", DOUBLES)
def test_residuals_and_their_measures(any_kernel, dtype):
    whole, X, B = rectangle(dtype), random((318, 3), dtype, 1), random((301, 3), dtype, 2)
    X[whole.indices[40], 2] = np.nan
    sizes, rows = np.empty((3, 301)), distributed(whole, X[301:])
    R, measures = rows.residuals(B.T, X[:301].T, sizes)
    r, expected = B - whole @ X, abs(whole) @ np.abs(X) + np.abs(B)
    assert_close(R[:2], r.T[:2], dtype)
    assert_close(sizes[:2], expected.T[:2], dtype)
    squares = [np.linalg.norm(each, axis=0) ** 2 for each in (r, B, X[:301], expected)]
    wanted = np.array([*squares, (np.abs(r) / expected).max(axis=0)]).T
    np.testing.assert_allclose(measures[:2], wanted[:2], rtol=1e-12)
    assert measures[2, -1] == np.inf


@pytest.mark.parametrize("dtype", DOUBLES)
def test_a_product_with_a_panel(c_kernel, dtype):
    whole, X = rectangle(dtype), random((318, native.PANEL), dtype, 1)
    distributed(whole, X[301:]).times_panel(X[:301], out := np.empty_like(X[:301]))
    assert_close(out, whole @ X, dtype)


@pytest.mark.parametrize("dtype", DOUBLES)
@pytest.mark.parametrize(("m", "n"), [(1, 0), (1, 5), (2, 128), (5, 301)])
def test_dots_and_combinations_of_panels(c_kernel, dtype, m, n):
    V, weights = random((m, n, native.PANEL), dtype), random((m, native.PANEL), dtype, 1)
    products, where = np.empty_like(weights), (n, m, native.address(V), n * native.PANEL)
    native.kernel("panel_dots", dtype)(*where, native.address(products))
    assert_close(products, np.einsum("jic,ic->jc", V.conj(), V[-1]), dtype)
    expected = np.einsum("jic,jc->ic", V, weights)
    native.kernel("panel_combine", dtype)(*where, *map(native.address, (weights, V[-1])))
    assert_close(V[-1], expected, dtype)
