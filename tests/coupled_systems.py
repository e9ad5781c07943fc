"""Systems with several fields on a cube of hexahedra, as products of one-dimensional elements."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import lagrange
from scipy.sparse.linalg import splu

from fastgmres_mpi.fields.roles import Role


@dataclass
class System:
    A: sp.csr_matrix
    field: np.ndarray
    """The last one is the dual one, if there are several."""
    component: np.ndarray
    points: np.ndarray

    @property
    def n(self):
        return len(self.field)

    @property
    def roles(self):
        coupled = (self.A - sp.diags(self.A.diagonal()) != 0).getnnz(axis=1) > 0
        dual = (self.field == self.field.max()) & (self.field > 0)
        return np.where(coupled, np.where(dual, Role.DUAL, Role.PRIMAL), Role.DIAGONAL)

    @property
    def coordinates(self):
        return self.points[(self.field == 0) & (self.component == 0)]

    def permuted(self, order):
        A = sp.csr_matrix(self.A[order][:, order]).sorted_indices()
        return System(A, self.field[order], self.component[order], self.points[order])

    def numbered(self, how, ranks=1):
        """It begins numbered by node. Each rank is taken to hold an even share of the rows."""
        share = np.searchsorted(self.n * np.arange(ranks) // ranks, np.arange(self.n), "right")
        keys = {
            "by node": [0 * share],
            "by field on each rank": [self.field, share],
            "by field": [self.field],
            "by component": [self.component, self.field],
        }
        return self.permuted(np.lexsort(keys[how]))

    def fixed(self, mask, stored=False):
        """The entries that it clears may stay `stored`, as in PETSc's assembly."""
        A = self.A.tocoo()
        values = np.append(A.data * ~(mask[A.row] | mask[A.col]), np.ones(mask.sum()))
        where = tuple(np.append(index, np.flatnonzero(mask)) for index in (A.row, A.col))
        A = sp.csr_matrix((values, where), A.shape)
        if not stored:
            A.eliminate_zeros()
        return replace(self, A=A)

    def scaled(self, rows, columns):
        """The factors are for the last field."""
        left, right = (np.where(self.field == self.field.max(), k, 1) for k in (rows, columns))
        A = self.A.tocoo()
        values = left[A.row] * A.data * right[A.col]
        return replace(self, A=sp.csr_matrix((values, (A.row, A.col)), A.shape))

    def load(self):
        """Return b for a random x whose fields all matter, whatever their units."""
        first = abs(self.A[self.roles == Role.PRIMAL])
        x = np.random.default_rng(0).standard_normal(self.n)
        if (dual := self.roles == Role.DUAL).any():
            x[dual] *= first[:, self.roles == Role.PRIMAL].max() / first[:, dual].max()
        return self.A @ x

    def errors(self, b, x, transposed=False):
        """Return the relative error of each field, against a direct solve."""
        A = self.A.T if transposed else self.A
        rows = 1 / abs(A).max(axis=1).toarray().ravel()
        factors = splu(sp.csc_matrix(sp.diags(rows) @ A, dtype=np.result_type(A.dtype, b)))
        exact = factors.solve(rows * b)
        exact += factors.solve(rows * (b - A @ exact))
        masks = (self.field == k for k in np.unique(self.field))
        return [np.linalg.norm((x - exact)[k]) / np.linalg.norm(exact[k]) for k in masks]


def line(edges, test, trial):
    """Each of `test` and `trial` is a degree, and how often the function is differentiated."""
    x, w = np.polynomial.legendre.leggauss(3)
    x, w, cells = (x + 1) / 2, w / 2, len(edges) - 1

    def values(degree, derivative):
        shapes = (lagrange(np.linspace(0, 1, degree + 1), e) for e in np.eye(degree + 1))
        return np.array([(f.deriv() if derivative else f)(x) for f in shapes])

    local, sizes = values(*test) * w @ values(*trial).T, (test[0], trial[0])
    M = np.zeros([max(p, 1) * cells + (p > 0) for p in sizes])
    for k, h in enumerate(np.diff(edges)):
        where = tuple(slice(k * max(p, 1), k * max(p, 1) + p + 1) for p in sizes)
        M[where] += local * h ** (1 - test[1] - trial[1])
        M[where] += 1e-25  # as rounding would, so that every component has the mesh's pattern
    return sp.csr_matrix(M)


class Cube:
    """Of slightly uneven cells. The length along the first axis is a multiple of the others."""

    def __init__(self, cells, length=1):
        rng = np.random.default_rng(0)
        widths = (rng.uniform(0.8, 1.2, k * cells) for k in (length, 1, 1))
        self.edges = [np.append(0, np.cumsum(h)) / cells for h in widths]

    def form(self, test, trial, i=None, j=None):
        """Degrees are one number, or one for each axis. i and j are the axes of derivatives."""
        test, trial = np.broadcast_to(test, 3), np.broadcast_to(trial, 3)
        factors = (line(e, (test[k], k == i), (trial[k], k == j)) for k, e in enumerate(self.edges))
        return reduce(lambda A, B: sp.kron(A, B, "csr"), factors)

    def stiffness(self, degree):
        return sum(self.form(degree, degree, i, i) for i in range(3))

    def strain(self, degree, lam=0.0):
        K = self.stiffness(degree)
        G = [[self.form(degree, degree, i, j) for j in range(3)] for i in range(3)]
        return [[K * (i == j) + G[j][i] + lam * G[i][j] for j in range(3)] for i in range(3)]

    def nodes(self, degree):
        def along(edges, p):
            cells = len(edges) - 1
            places = np.arange(p * cells + 1) / p if p else np.arange(cells) + 0.5
            return np.interp(places, np.arange(cells + 1), edges)

        axes = map(along, self.edges, np.broadcast_to(degree, 3))
        return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)

    def system(self, blocks, spaces):
        """Each space is a field, a component and a degree. The result is numbered by node."""
        points = [self.nodes(degree) for _, _, degree in spaces]
        labels = np.repeat([space[:2] for space in spaces], [*map(len, points)], axis=0)
        whole = System(sp.bmat(blocks, "csr"), *labels.T, np.concatenate(points))
        return whole.permuted(np.lexsort(whole.points.T[::-1]))


def _flow(cube, F, degree, C=None):
    B = [-cube.form(1, degree, j=j) for j in range(3)]
    blocks = [*([*row, b.T] for row, b in zip(F, B, strict=True)), [*B, C]]
    return cube.system(blocks, [*((0, k, degree) for k in range(3)), (1, 0, 1)])


def _apart(K):
    return [[K if i == j else None for j in range(3)] for i in range(3)]


def _walls(system, closed=False):
    x = system.points
    walls = (x == 0) | ((x == x.max(axis=0)) & [closed, True, True])
    return system.fixed(walls.any(axis=1) & (system.field == 0))


def stokes(cells=4, length=1, inverse_step=0.0, closed=False, wind=0.0):
    """Taylor-Hood."""
    cube = Cube(cells, length)
    F = cube.stiffness(2) + inverse_step * cube.form(2, 2) + wind * cube.form(2, 2, j=1)
    return _walls(_flow(cube, _apart(F), 2), closed)


def stabilised(cells=8):
    cube = Cube(cells)
    K = cube.stiffness(1)
    return _walls(_flow(cube, _apart(K), 1, -0.1 / cells**2 * K))


def biot(cells=4):
    """It stands on rollers and is drained on top, so some rows of each field are fixed."""
    cube = Cube(cells)
    C = -1e-3 * (cube.form(1, 1) + cube.stiffness(1))
    system = _flow(cube, cube.strain(2, 1.5), 2, C)
    rollers = system.points[np.arange(system.n), system.component] == 0
    drained = system.points[:, 2] == system.points[:, 2].max()
    return system.fixed(np.where(system.field == 0, rollers, drained), stored=True)


def darcy(cells=8):
    """Raviart-Thomas."""
    cube, degrees = Cube(cells), np.eye(3, dtype=int)
    B = [-cube.form(0, p, j=j) for j, p in enumerate(degrees)]
    M = [[cube.form(p, p) if i == j else None for j in range(3)] for i, p in enumerate(degrees)]
    blocks = [*([*row, b.T] for row, b in zip(M, B, strict=True)), [*B, None]]
    return cube.system(blocks, [*((0, 0, p) for p in degrees), (1, 0, 0)])


def control(cells=10, beta=1e-4):
    cube = Cube(cells)
    M, K = cube.form(1, 1), cube.stiffness(1)
    system = cube.system([[M, K], [K, -M / beta]], [(0, 0, 1), (1, 0, 1)])
    return system.fixed((system.points == 0).any(axis=1))


def phase_field(cells=10):
    """Its potential is concave, and both diagonal blocks are positive."""
    cube = Cube(cells)
    M, K = cube.form(1, 1), cube.stiffness(1)
    return cube.system([[M, 5e-5 * K], [80 * M - 0.3 * K, M]], [(0, 0, 1), (1, 0, 1)])


def beam(cells=4, length=10):
    cube = Cube(cells, length)
    system = cube.system(cube.strain(1, 1.5), [(0, k, 1) for k in range(3)])
    return system.fixed(system.points[:, 0] == 0)


def eddy(cells=8, sigma=1e-3):
    """Return a curl-curl system of edge elements, its discrete gradient and its vertices."""
    cube, degrees = Cube(cells), 1 - np.eye(3, dtype=int)

    def block(i, j):
        if i != j:
            return -cube.form(degrees[i], degrees[j], j, i)
        p = degrees[i]
        return sigma * cube.form(p, p) + sum(cube.form(p, p, k, k) for k in range(3) if k != i)

    def differences(axis):
        step = sp.diags([-1.0, 1.0], [0, 1], (cells, cells + 1))
        factors = [sp.identity(cells + 1)] * 3
        factors[axis] = sp.diags(1 / np.diff(cube.edges[axis])) @ step
        return reduce(sp.kron, factors)

    blocks = [[block(i, j) for j in range(3)] for i in range(3)]
    system = cube.system(blocks, [(0, k, p) for k, p in enumerate(degrees)])
    order = np.lexsort(np.concatenate([cube.nodes(p) for p in degrees]).T[::-1])
    G = sp.vstack([differences(axis) for axis in range(3)], "csr")[order]
    return system.fixed((system.points == 0).any(axis=1)), G, cube.nodes(1)
