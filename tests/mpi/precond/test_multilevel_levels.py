"""The hierarchy from inside: each level against SciPy's PᴴAP, and the cycle against a model."""

from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from systems import WORLD, convection, elasticity, flow, laplacian, norm, random, shuffled, to_mat

from fastgmres_mpi import native
from fastgmres_mpi.petsc.rows import local_rows
from fastgmres_mpi.precond.base import Usage
from fastgmres_mpi.precond.multilevel import blocks, hierarchy, prolongator
from fastgmres_mpi.sparse.rows import CSR

BEAM, MODES = elasticity(40, 12)
SYSTEMS = {
    "stencil": (convection(45), 1, None),
    "wide stencil": (sp.csr_matrix(convection(45) @ convection(45).T), 1, None),
    "shuffled": (shuffled(convection(45)), 1, None),  # so aggregates must span ranks
    "three fields": (flow(26), 3, None),
    "near-null space": (BEAM, 2, MODES),
}


@pytest.fixture(params=[70, 1000], ids=["spread", "merged"])
def coarsenings(request, monkeypatch):
    """Records the calls that make coarse levels."""
    calls, coarsen = [], prolongator.Prolongator.coarsen

    def recorded(self, fine):
        calls.append((self, fine.rows.first, coarse := coarsen(self, fine)))
        return coarse

    monkeypatch.setattr(prolongator.Prolongator, "coarsen", recorded)
    monkeypatch.setattr(prolongator, "_LEAST_ROWS", request.param)
    return calls


@contextmanager
def built(A, block, modes, **parts):
    mat = to_mat(A)
    own = slice(*mat.getOwnershipRange())
    with local_rows(mat) as rows:
        local = None if modes is None else modes[own].astype(rows.own.values.dtype)
        levels = hierarchy.Hierarchy(rows, WORLD, block, local, hierarchy.Parts(**parts))
    yield levels, own
    levels.free()
    mat.destroy()


def whole_levels(calls, facts):
    """For each coarse level: P, its matrix, and the first row of each rank."""
    mine = []
    for T, first, coarse in calls:
        M = T.matrix
        P, parts = [(first + M.row_indices(), T.columns[M.columns], M.values)], []
        if coarse is not None:
            rows = coarse.rows
            own = rows.first + np.arange(len(coarse))
            for A, indices in ((rows.own, own), (rows.ghost, rows.ghosts)):
                parts.append((np.repeat(own, np.diff(A.starts)), indices[A.columns], A.values))
        mine.append((P, parts, [coarse.rows.first] if parts else []))
    ranks = WORLD.allgather(mine)
    for depth, (fine, coarse) in enumerate(pairwise(facts)):
        P, A, firsts = ([x for r in ranks if depth < len(r) for x in r[depth][k]] for k in range(3))
        yield matrix(P, fine.rows, coarse.rows), matrix(A, coarse.rows, coarse.rows), firsts


def matrix(parts, *shape):
    i, j, values = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_matrix((values, (i, j)), shape)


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

    def prolongator(self, equations, halo):
        rows = equations.rows
        n, ranges = rows.ranges[-1], -(-rows.ranges // 3)
        P = sp.diags([1, 2, 3, 2, 1], range(-2, 3), (n, n), "csc", rows.own.values.dtype)[:, ::3]
        P = sp.csr_matrix(P / 3)[rows.first : rows.first + len(equations)]
        P = CSR(P.indptr, P.indices, P.data)
        return prolongator.SparseProlongator(P, np.arange(ranges[-1]), ranges, halo)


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
        modes = MODES
        for P, _, _ in whole_levels(coarsenings, levels.facts):
            kept, coarse = P.getnnz(axis=1) > 0, P.conj().T @ modes
            assert kept.mean() > 0.8
            assert np.allclose((P @ coarse)[kept], modes[kept], atol=1e-9 * abs(modes).max())
            modes = coarse


def test_ranks_merge_as_levels_shrink(monkeypatch):
    monkeypatch.setattr(prolongator, "_LEAST_ROWS", 200)
    with built(convection(70), 1, None) as (levels, _):
        ranks = [level.ranks for level in levels.facts]
    assert ranks == sorted(ranks, reverse=True)
    assert (ranks[1], ranks[-1]) == (WORLD.size, 1)


def model_cycle(levels, r, flexible, symmetric):
    """For matrices with no skew pairs of entries."""
    (A, firsts, P, _), (coarse, _, _, steps) = levels[:2]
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

    x = smooth(0 * r) if symmetric else 0 * r
    rc = P.T @ (r - A @ x)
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
    model = list(zip([A, *As], firsts, [*Ps, None], steps, strict=True))
    expected = model_cycle(model, v, flexible, symmetric)
    assert 2 in steps
    assert norm(np.concatenate(WORLD.allgather(z)) - expected) <= 1e-5 * norm(expected)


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
        assert blocks.block_size(rows, WORLD) == size
    mat.destroy()
