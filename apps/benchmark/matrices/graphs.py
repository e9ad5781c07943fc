"""Matrices that NumPy and SciPy assemble from a stencil or a graph."""

import itertools

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator


def line(n: int, *stencil: float) -> sp.spmatrix:
    return sp.diags(stencil, [-1, 0, 1], (n, n))


def poisson2d(n: int, rng: Generator) -> sp.spmatrix:
    return sp.kronsum(line(n, -1.0, 2.0, -1.0), line(n, -1.0, 2.0, -1.0))


def poisson3d(n: int, rng: Generator) -> sp.spmatrix:
    return sp.kronsum(poisson2d(n, rng), line(n, -1.0, 2.0, -1.0))


def implicit2d(n: int, rng: Generator) -> sp.spmatrix:
    """A backward Euler step of the heat equation, of 20 h^2."""
    return sp.identity(n**2) + 20 * poisson2d(n, rng)


def implicit3d(n: int, rng: Generator) -> sp.spmatrix:
    """The same in a cube, with a step of h^2."""
    return sp.identity(n**3) + poisson3d(n, rng)


def upwind2d(n: int, rng: Generator) -> sp.spmatrix:
    """Diffusion in a weak wind along the diagonal."""
    return sp.kronsum(line(n, -1.3, 2.3, -1.0), line(n, -1.3, 2.3, -1.0))


def staggered2d(n: int, rng: Generator) -> sp.spmatrix:
    """Poisson's equation in mixed form, with the fluxes on the faces of the cells."""
    step, one = sp.diags([-1.0, 1.0], [-1, 0], (n + 1, n)), sp.identity(n)
    gradient = sp.vstack([sp.kron(step, one), sp.kron(one, step)])
    return sp.bmat([[sp.identity(gradient.shape[0]), gradient], [gradient.T, None]])


def anisotropic(n: int, rng: Generator) -> sp.spmatrix:
    """A cube that conducts 1, 0.01 and 100 along its axes."""
    second = line(n, -1.0, 2.0, -1.0)
    return sp.kronsum(sp.kronsum(second, 0.01 * second), 100 * second)


def rotated(n: int, rng: Generator) -> sp.spmatrix:
    """Bilinear elements, with an anisotropy of 1000 at 30 degrees to the grid."""
    K, M, D = line(n, -1.0, 2.0, -1.0), line(n, 1.0, 4.0, 1.0) / 6, line(n, -0.5, 0.0, 0.5)
    along = np.array([3**0.5, 1]) / 2
    k = 1e-3 * np.eye(2) + np.outer(along, along)
    return k[0, 0] * sp.kron(M, K) + k[1, 1] * sp.kron(K, M) - 2 * k[0, 1] * sp.kron(D, D)


def supg(n: int, rng: Generator, diffusion: float = 1e-3) -> sp.spmatrix:
    """A swirl with streamline diffusion, on jittered tetrahedra graded towards the walls."""
    nodes = np.indices((n + 1,) * 3).reshape(3, -1).T
    inside = ((nodes > 0) & (nodes < n)).all(axis=1)
    x = (nodes + inside[:, None] * rng.uniform(-0.15, 0.15, nodes.shape)) / n
    x -= 0.8 * np.sin(2 * np.pi * x) / (2 * np.pi)
    A = sp.csr_matrix((len(x), len(x)))
    for steps in itertools.permutations((1, n + 1, (n + 1) ** 2)):  # six to a cube
        cells = np.flatnonzero((nodes < n).all(axis=1))[:, None] + np.cumsum([0, *steps])
        corners = np.insert(x[cells], 3, 1, axis=2)
        volume, gradients = np.abs(np.linalg.det(corners)) / 6, np.linalg.inv(corners)[:, :3]
        s, c = (f(np.pi * x[cells].mean(axis=1).T) for f in (np.sin, np.cos))
        wind = np.stack([s[0] * c[1], -c[0] * s[1], 0.3 * s[0] * s[1]], axis=1)
        along = np.einsum("ed,edi->ei", wind, gradients)
        stiffness = diffusion * gradients.transpose(0, 2, 1) @ gradients
        tau = 1 / np.hypot(np.abs(along).sum(axis=1), 2 * np.einsum("eii->e", stiffness))
        local = stiffness + (0.25 + tau[:, None] * along)[:, :, None] * along[:, None]
        where = np.repeat(cells, 4, axis=1).ravel(), np.tile(cells, 4).ravel()
        A += sp.csr_matrix(((volume[:, None, None] * local).ravel(), where), A.shape)
    return A[inside][:, inside]


def network(side: int, rng: Generator) -> sp.spmatrix:
    """A grounded graph Laplacian: a lattice with gaps and uneven weights, and links to hubs."""
    n, index = side**2, np.arange(side**2).reshape(side, side)
    far = rng.integers(n, size=n // 200)
    hubs = rng.permutation(n)[(n * rng.random(len(far)) ** 6).astype(int)]
    i = np.concatenate([index[:-1].ravel(), index[:, :-1].ravel(), far])
    j = np.concatenate([index[1:].ravel(), index[:, 1:].ravel(), hubs])
    W = sp.csr_matrix((rng.lognormal(0, 1.5, len(i)) * (rng.random(len(i)) < 0.8), (i, j)), (n, n))
    W += W.T
    return sp.diags(W @ np.ones(n) + 1e-6) - W


def pagerank(side: int, rng: Generator) -> sp.spmatrix:
    """A graph of side^2 pages, with mostly local links and a few very long rows."""
    n = side**2
    source = np.repeat(np.arange(n), 6)
    near = (source + rng.integers(-50, 51, len(source))) % n
    hub = rng.permutation(n)[(n * rng.random(len(source)) ** 4).astype(int)]
    target = np.where(rng.random(len(source)) < 0.02, hub, near)
    links = sp.csr_matrix((np.full(len(source), 0.999 / 6), (target, source)), (n, n))
    return sp.identity(n) - links


def central(n: int, rng: Generator) -> sp.spmatrix:
    """Strong convection in a cube by central differences, on which ILU is unstable."""
    along = line(n, -3.0, 2.0, 1.0)
    return sp.kronsum(sp.kronsum(along, along), along)


def heat(n: int, rng: Generator) -> sp.spmatrix:
    """A short implicit time step in a cube, which ILU solves in a few iterations."""
    along = line(n, -0.12, 0.2, -0.08)
    return sp.identity(n**3) + sp.kronsum(sp.kronsum(along, along), along)


MATRICES = {
    make.__name__: make
    for make in (
        *(poisson2d, poisson3d, implicit2d, implicit3d, upwind2d, staggered2d),
        *(anisotropic, rotated, supg, network, pagerank, central, heat),
    )
}
