"""Whatever the system and the options, the reason and the reported residual are true.

FASTGMRES_RANDOM_CASES sets how many systems each of the two tests draws.
"""

import os

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from petsc4py import PETSc
from systems import random

from fastgmres_mpi import InputError, Solver, solve

CASES = int(os.environ.get("FASTGMRES_RANDOM_CASES", 80))


def dense(n, rng):
    return random((n, n), rng)


def singular(n, rng):
    rank = rng.integers(n)
    return random((n, rank), rng) @ random((rank, n), rng)


def badly_scaled(n, rng):
    rows, columns = 10.0 ** rng.uniform(-6, 6, (2, n))
    return rows[:, None] * (random((n, n), rng) + np.sqrt(n) * np.eye(n)) * columns


def defective(n, rng):
    return rng.choice([0, 0.1, 1, 2]) * np.eye(n) + np.diag(rng.random(n - 1) < 0.9, 1)


def sparse_integers(n, rng):
    return rng.integers(-2, 3, (n, n)) * (rng.random((n, n)) < 2.5 / n) * 1.0


def permutation(n, rng):
    return np.eye(n)[rng.permutation(n)]


def graded(n, rng):
    U, V = (np.linalg.qr(random((n, n), rng))[0] for _ in range(2))
    return U * np.logspace(0, -rng.uniform(2, 20), n) @ V


def skew(n, rng):
    A = random((n, n), rng)
    return A - A.T


def neumann(n, rng):
    links = np.triu(rng.random((n, n)) * (rng.random((n, n)) < 3 / n), 1) + np.eye(n, k=1)
    return np.diag((links + links.T).sum(axis=1)) - links - links.T


def penalised(n, rng):
    return neumann(n, rng) + np.diag(10 ** rng.uniform(4, 40) * (np.arange(n) % 5 == 0))


def saddle_point(n, rng):
    """Its second field may have other units, a zero block, and constraints that depend."""
    m, units = n // 3, 10 ** rng.uniform(-12, 12, 2) ** rng.integers(2)
    A = neumann(n, rng) + np.eye(n) * rng.random()
    B = A[n - m :, : n - m] = rng.standard_normal((m, n - m)) * (rng.random((m, n - m)) < 4 / n)
    A[: n - m, n - m :] = B.T
    A[n - m :, n - m :] *= -rng.choice([0, 1e-6, 1])
    rows, columns = np.where(np.arange(n) < n - m, 1, units[:, None])
    return rows[:, None] * A * columns


KINDS = dense, singular, badly_scaled, defective, sparse_integers, permutation, graded, skew
KINDS += neumann, penalised, saddle_point
PCS = "auto", "none", "jacobi", "ilu", "multilevel", "direct", "schur", "sor", "asm"


def draw(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n = int(rng.integers(1, 31))
    A = sp.csr_matrix(kind(n, rng) * pick(1, 1, 1e-100, 1e100))
    if seed % 8 == 7:  # larger than the default sketch
        A = sp.kron(sp.diags(np.linspace(1, 2, 1000 // n + 1)), A, format="csr")
        n = A.shape[0]
    b = pick(random(n, rng), random(n, rng) * (rng.random(n) < 0.15), A @ random(n, rng))
    settings = {
        "seed": int(rng.integers(2**31)),
        "outer": pick("fgmres", "fgmres", "fgmres", "ffom", "restarted"),
        **pick({}, {}, {"basis": "arnoldi"}, {"basis": "newton"}, {"inner": "gmres"}),
        **pick({}, {}, {"sketch_size": 8}, {"kmax": 2}, {"max_vectors": 30}),
    }
    if n > 1000:
        settings.setdefault("kmax", 4 if "sketch_size" in settings else 30)  # to be quick
    if "basis" not in settings:
        settings["truncation"] = pick(0, 0, 1, 2)
    x0 = pick(None, None, random(n, rng) * systems.norm(b) / (abs(A).max() or 1))
    how = {"side": pick("left", "right"), "pc": pick("none", "jacobi")}
    return A, b, x0, how, settings, pick(1e-4, 1e-8, 1e-12, 0)


def check(kind, seed):
    A, b, x0, how, settings, rtol = draw(kind, seed)
    limits = {"ksp_rtol": rtol, "ksp_atol": 0, "ksp_max_it": 100}
    # The same preconditioner, as one that the solver can't look into and takes to be expensive.
    opaque = {"pc": "composite", "pc_composite_pcs": how["pc"]} if seed % 3 == 1 else {}
    solved = systems.solve(A, b, settings=settings, x0=x0, **how | opaque, **limits)
    case = kind.__name__, seed, solved.reason

    def residual(x):
        """In extended precision, so that a huge x can't hide behind rounding."""
        wide = np.result_type(b, np.longdouble)
        return systems.residual(A.astype(wide), b, x.astype(wide), **how)

    assert np.isfinite(solved.x).all(), case
    start, end = residual(0 * b if x0 is None else x0), residual(solved.x)
    assert end <= start * (1 + 1e-9), case
    assert solved.reason != systems.Reason.DIVERGED_NANORINF, case
    if solved.reason > 0:
        # Extended precision has its own rounding, which is some thousand times smaller.
        terms = systems.residual(A, abs(A) @ abs(solved.x) + abs(b), 0 * b, **how)
        reference = residual(0 * b) or start
        noise = 4 * np.finfo(float).eps * terms
        noise = min(noise, 0.51 * rtol * reference + 1e-3 * noise)
        assert end <= rtol * reference + noise, case


@pytest.mark.parametrize("kind", KINDS)
def test_no_ending_is_a_lie(kind):
    for seed in range(CASES // len(KINDS)):
        check(kind, seed)


class Noisy:
    def __init__(self, mat, noise, seed):
        self._mat, self._noise, self._rng = mat, noise, np.random.default_rng(seed)

    def mult(self, shell, x, y):
        self._mat.mult(x, y)
        y.array *= 1 + self._noise * self._rng.uniform(-1, 1, y.getLocalSize())


def as_nest(mat):
    """Each rank's last third is the second field."""
    rows = np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType)
    fields = [
        PETSc.IS().createGeneral(part, mat.comm) for part in np.split(rows, [len(rows) * 2 // 3])
    ]
    blocks = [[mat.createSubMatrix(i, j) for j in fields] for i in fields]
    nest = PETSc.Mat().createNest(blocks, fields, fields, mat.comm)
    for item in (*blocks[0], *blocks[1], *fields):
        item.destroy()
    return nest


def check_solve(kind, seed):
    """A, b and x0 each have a scale of their own. Returns the reason."""
    rng = np.random.default_rng([seed, KINDS.index(kind), 1])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def scaled(values):
        return values / (abs(values).max() or 1) * 10 ** pick(0, 0, rng.uniform(-300, 300))

    n = int(rng.integers(1, 31))
    A = kind(n, rng)
    if seed % 16 == 15:  # large enough for sketches and levels
        A = sp.kron(sp.diags(np.linspace(1, 2, 1000 // n + 1)), A)
    unscaled, A, n = A, sp.csr_matrix(scaled(A)), A.shape[0]
    compatible = unscaled @ random(n, rng)
    nearly = compatible + 10 ** rng.uniform(-12, -2) * abs(compatible).max() * random(n, rng)
    b = scaled(pick(random(n, rng), compatible, nearly))
    x0, pc, rtol = pick(None, scaled(random(n, rng))), pick(*PCS), pick(1e-3, 1e-6, 1e-10)
    operator = mat = systems.to_mat(A)
    if noise := pick(0, 0, 0, 0, 10 ** rng.uniform(-13, -4)):
        operator = PETSc.Mat().createPython(mat.getSizes(), Noisy(mat, noise, seed), mat.getComm())
        operator.setUp()
        pc = pick("auto", "none")
    elif pick(False, False, True):
        operator, pc = as_nest(mat), pick("auto", "auto", "none", "schur", "direct")
    transposed = not noise and pc != "sor" and pick(False, False, True)
    try:
        given = None if rtol == 1e-6 and seed % 2 == 0 else rtol
        with Solver(operator, pc=pc, rtol=given, max_it=60) as solver:
            result = solver.solve(b, x0, transposed)
    except InputError:
        assert pc in ("multilevel", "schur", "sor", "asm", "ilu"), (kind.__name__, seed)
        return "refused"
    finally:
        operator.destroy()
        mat.destroy()

    case, wide = (kind.__name__, seed, pc, result.reason), np.result_type(b, np.longdouble)
    assert np.isfinite(result.x).all(), case
    assert result.converged != bool(result.diagnosis), case
    assert given or result.error_estimate is not None or not result.x.any(), case
    A, b, x = (A.T if transposed else A).astype(wide), b.astype(wide), result.x.astype(wide)
    size = np.linalg.norm(b) or 1
    true = np.linalg.norm(b - A @ x) / size
    terms = np.linalg.norm(abs(A) @ abs(x) + abs(b))
    error = (8 * np.finfo(float).eps * terms + noise * np.linalg.norm(A @ x) + n * 5e-324) / size
    if np.isfinite(result.relative_residual):
        assert abs(result.relative_residual - true) <= error + 1e-9 * true, case
    assert not result.converged or true <= rtol + min(
        error, 1e-3 if noise else 0.51 * rtol + 1e-3 * error
    ), case
    return result.reason


@pytest.mark.parametrize("kind", KINDS)
def test_solve_reports_the_true_residual_at_any_scale(kind):
    for seed in range(CASES // len(KINDS)):
        check_solve(kind, seed)


def test_ranks_whose_rows_are_of_unlike_scale():
    n = 2400
    scales = np.where(np.arange(n) < n // 2, 1e-60, 1)
    A = sp.diags(scales) @ systems.shuffled(
        sp.kronsum(systems.laplacian(40), systems.laplacian(60))
    )
    result = solve(A, b := scales * random(n), pc="multilevel", max_it=5, comm=systems.WORLD)
    assert result.relative_residual == pytest.approx(
        systems.norm(b - A @ result.x) / systems.norm(b)
    )


def test_a_nest_without_a_preconditioner_does_not_pass_by_rounding():
    check_solve(badly_scaled, 4553)
