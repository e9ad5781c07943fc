"""The hierarchy from inside: each level against SciPy's PᴴAP, and the cycle against a model."""

from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from systems import WORLD, convection, elasticity, flow, laplacian, norm, random, shuffled, to_mat

from fastgmres_mpi import native
from fastgmres_mpi.facts.block_size import block_size
from fastgmres_mpi.petsc.rows import local_rows
from fastgmres_mpi.precond.base import Usage
from fastgmres_mpi.precond.multilevel import (
    agglomeration,
    aggregation,
    hierarchy,
    prolongator,
    smoother,
)
from fastgmres_mpi.precond.multilevel.nodes import NodalData
from fastgmres_mpi.sparse.rows import CSR

BEAM, MODES = elasticity(70, 14)
SYSTEMS = {
    "stencil": (convection(45), 1, None),
    "wide stencil": (sp.csr_matrix(convection(45) @ convection(45).T), 1, None),
    "shuffled": (shuffled(convection(45)), 1, None),  # so aggregates must span ranks
    "anisotropic": (sp.kronsum(laplacian(50), 0.01 * laplacian(50), "csr"), 1, None),
    "three fields": (flow(26), 3, None),
    "near-null space": (BEAM, 2, MODES),
}


@pytest.fixture(params=[(0, 0, 0), (200, 0, 1e9), (0, 1e9, 0)], ids=["spread", "hosts", "serial"])
def coarsenings(request, monkeypatch):
    """Records the calls that make coarse levels."""
    calls, coarsen = [], prolongator.Prolongator.coarsen

    def recorded(self, fine):
        calls.append((self, fine.rows.first, coarse := coarsen(self, fine)))
        return coarse

    monkeypatch.setattr(prolongator.Prolongator, "coarsen", recorded)
    least, serial, light = request.param
    monkeypatch.setattr(agglomeration, "_LEAST_ROWS", least)
    monkeypatch.setattr(agglomeration, "_SERIAL_NONZEROS", serial)
    monkeypatch.setattr(aggregation, "_LIGHT", light)
    return calls


@contextmanager
def built(A, block, modes, **parts):
    mat = to_mat(A)
    own = slice(*mat.getOwnershipRange())
    with local_rows(mat) as rows:
        local = None if modes is None else modes[own].astype(rows.own.values.dtype)
        coarsening = partial(aggregation.PairwiseAggregation, may_smooth=block != 3)
        parts = hierarchy.Parts(**{"coarsest_rows": 120, "coarsening": coarsening} | parts)
        levels = hierarchy.Hierarchy(rows, WORLD, NodalData(block, local), parts)
    yield levels, own
    levels.free()
    mat.destroy()


def whole_levels(calls, facts):
    """For each coarse level: P, its matrix, and the first row of each rank that has any."""
    above = np.arange(facts[0].rows)
    for T, first, coarse in calls:
        M, rows, own = T.matrix, coarse.rows, coarse.rows.first + np.arange(len(coarse))
        names = WORLD.allgather(own)  # which have gaps between the ranks
        firsts, names = np.cumsum([0, *filter(None, map(len, names))])[:-1], np.concatenate(names)
        P = [(first + M.row_indices().astype(np.int64), T.columns[M.columns], M.values)]
        halves = (rows.own, own), (rows.ghost, rows.ghosts)
        A = [(own[B.row_indices()], indices[B.columns], B.values) for B, indices in halves]
        yield matrix(P, above, names), matrix(A, names, names), firsts
        above = names


def matrix(parts, rows, columns):
    everyones = (part for theirs in WORLD.allgather(parts) for part in theirs)
    i, j, values = map(np.concatenate, zip(*everyones, strict=True))
    assert np.isin(i, rows).all() and np.isin(j, columns).all()
    where = np.searchsorted(rows, i), np.searchsorted(columns, j)
    return sp.csr_matrix((values, where), (len(rows), len(columns)))


def assert_galerkin(A, calls, facts):
    assert len(facts) >= 3
    for (P, coarse, firsts), level in zip(whole_levels(calls, facts), facts[1:], strict=True):
        assert abs(P.conj().T @ A @ P - coarse).max() <= 1e-12 * abs(A).max()
        assert (level.nonzeros, level.ranks) == (coarse.nnz, len(firsts))
        assert P.shape[1] < 0.8 * P.shape[0]
        A = coarse


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_level_is_the_galerkin_product_also_after_a_refresh(name, coarsenings):
    A = SYSTEMS[name][0]
    with built(*SYSTEMS[name]) as (levels, _):
        assert_galerkin(A, coarsenings, levels.facts)
        coarsenings.clear()
        B = A.copy()
        B.data *= np.random.default_rng(0).uniform(0.9, 1.1, A.nnz)
        mat = to_mat(B)
        with local_rows(mat) as rows:
            levels.refresh(rows)
        mat.destroy()
        assert_galerkin(B, coarsenings, levels.facts)


class Linear:
    """Coarsens the rows as if they lay on a line, and interpolates between them."""

    def prolongator(self, equations, halo, facts):
        ranges = np.cumsum([0, *WORLD.allgather(len(equations))])
        n, counts = ranges[-1], np.diff(-(-ranges // 3))
        if n < 3 * 120:
            counts = np.append(counts.sum(), 0 * counts[1:])
        P = sp.diags([1, 2, 3, 2, 1], range(-2, 3), (n, n), "csc", equations.sums.dtype)[:, ::3]
        P = sp.csr_matrix(P / 3)[slice(*ranges[WORLD.rank : WORLD.rank + 2])]
        names = [rank * agglomeration.STRIDE + np.arange(k) for rank, k in enumerate(counts)]
        P, owned = CSR(P.indptr, P.indices, P.data), int(counts[WORLD.rank])
        return prolongator.SparseProlongator(P, np.concatenate(names), owned, halo)


def test_any_sparse_prolongator_serves(coarsenings):
    A = sp.csr_matrix(laplacian(3000), dtype=random(1).dtype)
    b = random(3000)
    with built(A, 1, None, coarsening=Linear) as (levels, own):
        assert_galerkin(A, coarsenings, levels.facts)
        x, z = 0 * b, np.empty_like(b[own])
        for _ in range(15):
            levels.apply((b - A @ x)[own], z, Usage(flexible=True))
            x += np.concatenate(WORLD.allgather(z))
    assert norm(b - A @ x) < 1e-6 * norm(b)


def test_the_coarse_space_holds_the_near_null_space(coarsenings):
    with built(*SYSTEMS["near-null space"]) as (levels, _):
        modes, A = MODES, BEAM
        pairs = zip(coarsenings, whole_levels(coarsenings, levels.facts), strict=True)
        for (T, _, equations), (P, next_A, _) in pairs:
            coarse = np.concatenate(WORLD.allgather(equations.modes))
            sums, d = abs(A).sum(axis=1).A1, A.diagonal().real
            kept = 1.8 * d < sums  # the other rows are left to the smoother
            expected = modes * kept[:, None]
            if T.smoothed:
                expected -= (1.6 / np.where(sums, sums, 1))[:, None] * (A @ expected)
            assert kept.mean() > 0.8
            assert np.allclose(P @ coarse, expected, atol=1e-9 * abs(modes).max())
            modes, A = coarse, next_A


def test_ranks_merge_as_levels_shrink():
    with built(convection(220), 1, None) as (levels, _):
        ranks = [level.ranks for level in levels.facts]
    assert ranks == sorted(ranks, reverse=True)
    assert (ranks[1], ranks[-1]) == (WORLD.size, 1)


@pytest.mark.parametrize(
    "A, block, smoothed",
    [
        (convection(240), 1, [False, False, True, True]),
        (sp.kronsum(laplacian(120), 0.01 * laplacian(120), "csr"), 1, [True] * 3),
        (sp.kronsum(0.01 * laplacian(120), laplacian(120), "csr"), 1, [True] * 3),
        (elasticity(120, 60)[0], 2, [False, False, True]),
        (flow(70), 3, [False] * 4),
    ],
    ids=["isotropic", "along x", "along y", "solid", "saddle point"],
)
def test_which_prolongators_are_smoothed(A, block, smoothed, monkeypatch):
    monkeypatch.setattr(aggregation, "_LIGHT", 0)
    with built(A, block, None) as (levels, _):
        assert [P.smoothed for P in levels.prolongators][: len(smoothed)] == smoothed
        assert not any(smoothed) or max(level.cycles for level in levels.facts) <= 4


def without_skew_pairs(pivots):
    """The model leaves out the enlargement of pivots for those, which a smoothed level may have."""

    def plain(equations):
        equations.mixed_signs = False
        return pivots(equations)

    return plain


def model_cycle(levels, r, flexible, symmetric):
    (A, firsts, P, _, smoothed), (coarse, _, _, steps, _) = levels[:2]
    owner, B = np.searchsorted(firsts, np.arange(len(r)), "right"), A.tocoo()
    B = sp.csc_matrix((B.data * (owner[B.row] == owner[B.col]), (B.row, B.col)))
    E = sp.diags(A.diagonal() * np.maximum(1, 0.5 + abs(A - B).sum(axis=1).A1 / abs(A.diagonal())))

    def smooth(x):
        y = spsolve(sp.csc_matrix(E + sp.tril(B, -1)), r - A @ x)
        return x + spsolve(sp.csc_matrix(E + sp.triu(B, 1)), E @ y)

    def below(r):
        if len(levels) == 2:
            return np.linalg.solve(coarse.toarray(), r)
        return model_cycle(levels[1:], r, flexible, symmetric)

    x = smooth(0 * r) if symmetric or smoothed else 0 * r
    rc = P.conj().T @ (r - A @ x)
    xc = below(rc)
    if steps == 2:
        Z = np.stack([xc, below(rc - coarse @ xc)], axis=1)
        d = coarse.diagonal()
        W = Z.conj().T * ((abs(d.real) + abs(d.imag)) / d)
        xc = Z @ (np.linalg.solve(W @ (coarse @ Z), W @ rc) if flexible else [1, 1.8])
    return smooth(x + P @ xc)


@pytest.mark.parametrize("isa", native.supported)
@pytest.mark.parametrize("flexible, symmetric", [(False, False), (True, False), (False, True)])
@pytest.mark.parametrize("name", ["stencil", "shuffled"])
def test_the_cycle_is_that_of_a_model(name, flexible, symmetric, isa, coarsenings, monkeypatch):
    monkeypatch.setattr(native, "isa", isa)
    monkeypatch.setattr(smoother, "_pivots", without_skew_pairs(smoother._pivots))
    A = SYSTEMS[name][0]
    v = random(A.shape[0])
    with built(A, 1, None) as (levels, own):
        usage = Usage(flexible, symmetric)
        z = np.empty_like(v[own])
        levels.apply(np.full_like(z, np.nan), z, usage)  # which must leave no trace
        levels.apply(v[own], z, usage)
        Ps, As, firsts = zip(*whole_levels(coarsenings, levels.facts), strict=True)
        cycles = np.array([1] + [level.cycles for level in levels.facts])
    steps, firsts = cycles[1:] // cycles[:-1], [WORLD.allgather(own.start), *firsts]
    smoothed = [T.smoothed for T, _, _ in coarsenings]
    model = list(zip([A, *As], firsts, [*Ps, None], steps, [*smoothed, None], strict=True))
    expected = model_cycle(model, v, flexible, symmetric)
    assert 2 in steps
    assert norm(np.concatenate(WORLD.allgather(z)) - expected) <= 1e-5 * norm(expected)


@pytest.mark.parametrize("isa", native.supported)
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_transposed_cycle_is_the_exact_transpose(
    name, symmetric, isa, coarsenings, monkeypatch
):
    monkeypatch.setattr(native, "isa", isa)
    n, usage = SYSTEMS[name][0].shape[0], Usage(symmetric=symmetric)
    u, v = random(n), random(n)[::-1].copy()
    with built(*SYSTEMS[name]) as (levels, own):
        Mv, Mtu = np.empty((2, len(u[own])), u.dtype)
        levels.apply(np.full_like(Mv, np.nan), Mtu, usage, True)  # which must leave no trace
        levels.apply(u[own], Mtu, usage, True)
        levels.apply(v[own], Mv, usage)
    Mv, Mtu = (np.concatenate(WORLD.allgather(z)) for z in (Mv, Mtu))
    assert abs(u @ Mv - Mtu @ v) <= 1e-9 * norm(u) * norm(Mv)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("isa", native.supported)
def test_a_cycle_on_a_panel_is_a_cycle_on_each_column(name, isa, coarsenings, monkeypatch):
    monkeypatch.setattr(native, "isa", isa)
    A, block, modes = SYSTEMS[name]
    with built(A, block, modes) as (levels, own):
        V = random((A.shape[0], native.PANEL))[own].astype(levels.dtype)
        V[:, 2] = 0
        for poison in (np.nan, 1):  # the first panel must leave nothing behind
            V[:, 5] = poison
            levels.apply_panel(V, Z := np.empty_like(V))
        for v, found in zip(V.T.copy(), Z.T, strict=True):
            levels.apply(v, z := np.empty_like(v), Usage(flexible=True))
            np.testing.assert_allclose(found, z, rtol=0, atol=1e-9 * np.abs(z).max(initial=0))


@pytest.mark.parametrize(
    "A, size",
    [
        (convection(24), 1),
        (sp.kronsum(1e-3 * convection(4), convection(6)), 1),
        (shuffled(convection(24)), 1),
        (sp.identity(24), 1),
        (BEAM, 2),
        (flow(24), 3),
    ],
)
def test_the_block_size_is_found(A, size):
    mat = to_mat(A)
    with local_rows(mat) as rows:
        assert block_size(rows, WORLD) == size
    mat.destroy()
