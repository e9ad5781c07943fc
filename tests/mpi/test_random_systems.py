"""Whatever the system and the options, the reason is true and x is no worse than the start."""

import os

import numpy as np
import pytest
import scipy.sparse as sp
import systems
from systems import random

CASES = int(os.environ.get("FASTGMRES_RANDOM_CASES", 64))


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


KINDS = dense, singular, badly_scaled, defective, sparse_integers, permutation, graded, skew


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
    solved = systems.solve(A, b, settings=settings, x0=x0, **how, **limits)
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
        # No double-precision residual is better than the rounding of its own terms.
        terms = systems.residual(A, abs(A) @ abs(solved.x) + abs(b), 0 * b, **how)
        reference = residual(0 * b) or start
        noise = min(4 * np.finfo(float).eps * terms, 1e-3 * reference)
        assert end <= rtol * reference + noise, case


@pytest.mark.parametrize("kind", KINDS)
def test_no_ending_is_a_lie(kind):
    for seed in range(CASES // len(KINDS)):
        check(kind, seed)
