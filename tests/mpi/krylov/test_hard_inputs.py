"""Systems that have broken other Krylov solvers. Above order 1000 the inner solve sketches."""

import gc
import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import systems
from systems import SIDES, VARIANTS, Reason, assert_solves, convection, random, residual, solve


def ways(*names):
    """Each variant on each side, with a preconditioner so that the sides differ."""
    pairs = list(itertools.product(names, SIDES))
    cases = [{"settings": VARIANTS[name], "side": side, "pc": "jacobi"} for name, side in pairs]
    return pytest.mark.parametrize("way", cases, ids=map("-".join, pairs))


every_way = ways(*VARIANTS)
main_ways = ways("default", "t0", "t2")


def check(A, b, way, **more):
    solved = solve(A, b, **way, **more)
    assert_solves(A, b, solved, way["side"], way["pc"])
    return solved


def check_failure(A, b, way, solved):
    start, end = (residual(A, b, x, way["side"], way["pc"]) for x in (0 * b, solved.x))
    assert solved.reason < 0 and np.isfinite(solved.x).all()
    assert end <= start * (1 + 1e-12)
    return end


@every_way
def test_exact_guess_and_zero_right_hand_side(way):
    b = -np.ones(2)
    solved = solve(sp.eye(2), b, x0=b, **way)
    assert solved.reason > 0 and solved.iterations == 0 and (solved.x == b).all()
    for atol in (0, 1e-50):
        solved = solve(systems.laplacian(5), np.zeros(5), ksp_atol=atol, **way)
        assert solved.reason > 0 and solved.iterations == 0 and not solved.x.any()


@main_ways
def test_zero_right_hand_side_with_a_guess(way):
    solved = solve(systems.laplacian(5), np.zeros(5), x0=np.ones(5), **way)
    assert solved.reason > 0 and abs(solved.x).max() < 1e-7


@every_way
@pytest.mark.parametrize("n", [1, 2, 3000])
def test_exact_answer_at_the_first_step(way, n):
    b = random(n)
    solved = solve(2 * sp.eye(n), b, **way | {"pc": "none"})
    assert solved.reason > 0 and solved.iterations == 1
    np.testing.assert_allclose(solved.x, b / 2, rtol=1e-12)


@every_way
def test_consistent_singular_system_for_every_seed(way):
    A = systems.grid_laplacian(5)
    for seed in range(4):
        b = random(25, seed)
        sketch = {"sketch_size": 20, "kmax": 10} if seed % 2 else {}
        check(A, b - b.mean(), way | {"settings": way["settings"] | sketch | {"seed": seed}})


@main_ways
def test_large_consistent_singular_system(way):
    b = random(34**2)
    check(systems.grid_laplacian(34), b - b.mean(), way)


@every_way
@pytest.mark.parametrize("diagonal", [[1, 2, 3, 0], [0, 0, 0, 0]])
@pytest.mark.parametrize("copies", [1, 300])
def test_inconsistent_system_ends_soon(way, diagonal, copies):
    A, b = sp.diags(np.tile(diagonal, copies) * 1.0), np.ones(4 * copies)
    solved = solve(A, b, **way)
    end = check_failure(A, b, way, solved)
    assert solved.iterations < 100 and solved.norm == pytest.approx(end)


@ways("default", "t0")
def test_large_inconsistent_system_ends_soon(way):
    A, b = systems.grid_laplacian(33), random(33**2) + 1
    solved = solve(A, b, **way)
    check_failure(A, b, way, solved)
    assert solved.reason == Reason.DIVERGED_BREAKDOWN and solved.iterations < 300


@every_way
@pytest.mark.parametrize("m", [5, 33])
def test_tolerance_below_rounding_ends_soon(way, m):
    A, b = convection(m) + sp.eye(m * m), random(m * m)
    solved = solve(A, b, ksp_rtol=1e-30, **way)
    assert check_failure(A, b, way, solved) < 1e-13 * systems.norm(b)
    assert solved.reason == Reason.DIVERGED_BREAKDOWN and solved.iterations < 100


@every_way
def test_hilbert_matrix_is_judged_by_its_recomputed_residual(way):
    A, b = sp.csr_matrix(scipy.linalg.hilbert(12)), random(12)
    solved = solve(A, b, ksp_max_it=100, **way)
    check_failure(A, b, way, solved)  # x is near 1e16, so no residual can be near 1e-8
    mat = systems.to_mat(A)  # whose product rounds as it did in the solve
    r = b - systems.whole(mat * systems.to_vec(solved.x, mat))
    r /= A.diagonal() if way["side"] == "left" else 1
    assert solved.norm == pytest.approx(systems.norm(r), rel=1e-12)


@every_way
@pytest.mark.parametrize("m", [12, 33])
def test_iteration_limit(way, m):
    A, b = convection(m), random(m * m)
    solved = solve(A, b, ksp_max_it=3, **way | {"settings": way["settings"] | {"kmax": 4}})
    assert (solved.reason, solved.iterations) == (Reason.DIVERGED_MAX_IT, 3)
    assert len(solved.history) == 4
    assert solved.norm == pytest.approx(check_failure(A, b, way, solved), rel=1e-10)


@ways("default", "t0", "t2", "ffom", "gmres")
@pytest.mark.parametrize("kmax", [5, 500])
def test_cyclic_shift(way, kmax):
    A, b = sp.csr_matrix(np.roll(np.eye(60), 1, axis=0)), np.eye(60)[0]
    check(A, b, way | {"settings": way["settings"] | {"kmax": kmax}})


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("name", ["default", "t0", "t2"])
def test_each_residual_is_that_of_a_dense_least_squares_solve(side, name):
    """The iterates span the search space, so the best combination of them is the last."""
    A, b = random((20, 20)) + 6 * np.eye(20), random(20, 1)
    ksp = systems.make_ksp(systems.to_mat(A), side, "jacobi", VARIANTS[name] | {"kmax": 2})
    iterates = []
    ksp.setMonitor(lambda ksp, i, norm: iterates.append(systems.whole(ksp.buildSolution())))
    history = systems.run(ksp, b).history
    if side == "left":
        A, b = A / A.diagonal()[:, None], b / A.diagonal()
    assert len(history) > 5
    for j in range(1, len(history)):
        W = A @ np.diff(iterates[: j + 1], axis=0).T
        Q = np.linalg.qr(W / np.linalg.norm(W, axis=0))[0]
        assert history[j] == pytest.approx(np.linalg.norm(b - Q @ (Q.conj().T @ b)), rel=1e-5)


@every_way
@pytest.mark.parametrize("m", [4, 33])
def test_nan_on_one_rank(way, m):
    for value, where in [(np.nan, "A"), (np.nan, "b"), (np.inf, "A"), (np.inf, "b")]:
        A, b = convection(m), random(m * m)
        (A.data if where == "A" else b)[-2] = value
        solved = solve(A, b, **way)
        assert solved.reason == Reason.DIVERGED_NANORINF and np.isfinite(solved.x).all()


@main_ways
@pytest.mark.parametrize("m", [6, 33])
@pytest.mark.parametrize("pc", ["none", "jacobi"])
def test_scale_does_not_matter(way, m, pc):
    A, b, way = convection(m) + sp.eye(m * m), random(m * m), way | {"pc": pc}
    counts = [check(s * A, s * b, way, ksp_atol=0).iterations for s in (1, 1e-100, 1e100)]
    assert max(counts) <= min(counts) + 2


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("side", SIDES)
def test_scale_does_not_stop_packing(scale, side):
    A, b = scale * convection(80, 0.05), scale * random(6400)
    solved = check(A, b, {"side": side, "pc": "none"}, ksp_atol=0)
    assert any(step.packed for step in solved.steps)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_guess_is_not_passed_because_the_norm_of_b_overflows(scale):
    A, b = convection(6), scale * random(36)
    check(A, b, {"side": "right", "pc": "none"}, x0=1e3 * b, ksp_atol=0)


@every_way
@pytest.mark.parametrize("m", [1, 3, 33])
def test_ranks_without_rows(way, m, comm):
    A, b = convection(m) + sp.eye(m * m), random(m * m)
    check(A, b, way, counts=[m * m * (rank == comm.size // 2) for rank in range(comm.size)])


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("pc", ["none", "jacobi", "bjacobi"])
def test_packing_with_a_rank_without_rows(side, pc, comm):
    A, b = sp.kronsum(*[systems.laplacian(70)] * 2), random(4900)
    counts = {1: [4900], 2: [0, 4900], 3: [2000, 0, 2900]}.get(comm.size)
    solved = solve(A, b, side, pc, {"kmax": 20}, counts=counts, ksp_rtol=1e-11)
    assert solved.reason > 0 and residual(A, b, solved.x) < 1e-9 * systems.norm(b)
    assert any(step.packed for step in solved.steps)


def test_memory_is_flat_over_200_solvers():
    """Without the garbage collector, which ranks would run at different moments."""
    mat = systems.to_mat(sp.eye(8))
    b, x = systems.to_vec(random(8), mat), mat.createVecRight()
    references, sizes = (mat.getRefCount(), b.getRefCount()), []
    gc.disable()
    try:
        for i in range(200):
            if i == 180:
                tracemalloc.start()
            ksp = systems.make_ksp(mat)
            ksp.solve(b, x)
            ksp.destroy()
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
        gc.enable()
    assert (mat.getRefCount(), b.getRefCount()) == references
    assert sizes[-1] - sizes[-11] < 40_000  # one workspace is larger
