"""Systems as simulators write them: reservoirs, solids with supports, frames and constraints."""

from dataclasses import dataclass, replace
from functools import reduce

import coupled_systems as c
import numpy as np
import scipy.sparse as sp
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve


@dataclass
class Cells:
    """Each row has a cell, and each column says whether it is a pressure. A well's cell is -1."""

    A: sp.csr_matrix
    cell: np.ndarray
    is_pressure: np.ndarray

    @property
    def n(self):
        return len(self.cell)

    def permuted(self, columns, rows=None):
        A = sp.csr_matrix(self.A[columns if rows is None else rows][:, columns]).sorted_indices()
        return Cells(A, self.cell[columns], self.is_pressure[columns])

    def by_field(self):
        size = np.count_nonzero(self.cell == 0)
        field = np.where(self.cell < 0, size, np.arange(self.n) % size)
        return self.permuted(np.argsort(field, kind="stable"))

    def within_cells(self, order):
        """Return an order of all rows. `order` is one for all cells, or has a row for each."""
        rows = np.arange(self.n)
        cells = rows[self.cell >= 0].reshape(self.cell.max() + 1, -1)
        moved = np.take_along_axis(cells, np.broadcast_to(order, cells.shape), axis=1)
        return np.append(moved, rows[self.cell < 0])

    def load(self):
        x = np.random.default_rng(0).standard_normal(self.n)
        return self.A @ (x * np.where(self.is_pressure, 1e5, 0.1))


def incidence(shape):
    """Return the differences across the faces of a grid, and the axis of each face."""
    parts = []
    for axis, m in enumerate(shape):
        factors = [sp.identity(k) for k in shape]
        factors[axis] = sp.diags([1.0, -1.0], [0, 1], (m - 1, m))
        parts.append(reduce(sp.kron, factors))
    axes = np.repeat(np.arange(len(shape)), [part.shape[0] for part in parts])
    G = sp.vstack(parts, "csr")
    G.eliminate_zeros()
    return G, axes


def reservoir(m=10, phases=3, wells=0, seed=0):
    """A fully implicit step on m x m x m/2 cells, in SI units, with upwinding and without zeros.

    A cell's unknowns are its pressure, and the saturations of all phases but the first. Its wells
    hold their rates, and have a row each.
    """
    rng, shape = np.random.default_rng(seed), (m // 2, m, m)
    G, axes = incidence(shape)
    cells = G.shape[1]
    noise = gaussian_filter(rng.standard_normal(shape), 1.5).ravel()
    permeability = 1e-13 * np.exp(2 * noise / noise.std())
    T = 20 * np.where(axes == 0, 5, 1) / (abs(G) @ (1 / permeability))
    saturations = rng.dirichlet(np.full(phases, 20), cells).T
    viscosities = 1e-3 * 0.2 ** np.arange(phases)[:, None]
    mobilities, slopes = saturations**2 / viscosities, 2 * saturations / viscosities
    volume = 200 / 1e6  # over the time step
    source = np.zeros(cells)
    source[[0, -1]] = volume * cells / 200 * np.array([1, -1])
    total = G.T @ sp.diags(T * (abs(G) @ mobilities.sum(axis=0)) / 2) @ G
    drops = G @ spsolve(sp.csc_matrix(total + 1e-9 * volume * sp.identity(cells)), source)
    upwind = (sp.diags(np.sign(drops)) @ G).maximum(0)
    by_pressure = [
        G.T @ sp.diags(T * (upwind @ mobility)) @ G + sp.diags(1e-9 * volume * saturation)
        for mobility, saturation in zip(mobilities, saturations, strict=True)
    ]
    by_saturation = [
        G.T @ sp.diags(T * drops) @ upwind @ sp.diags(slope) + volume * sp.identity(cells)
        for slope in slopes
    ]
    blocks = [[by_pressure[0], *(phases - 1) * [-by_saturation[0]]]]
    for k in range(1, phases):
        blocks.append([by_pressure[k], *(by_saturation[k] * (j == k) for j in range(1, phases))])
    A = sp.bmat(blocks, "csr")
    if wells:
        columns = rng.choice(m * m, wells, replace=False)
        perforated = sp.csr_matrix(np.arange(cells)[:, None] % (m * m) == columns)
        inflows = [sp.diags(30 * permeability * mobility) @ perforated for mobility in mobilities]
        own = sp.vstack([sp.diags(inflow @ np.ones(wells)) for inflow in inflows])
        pressure, rates = sp.eye(cells, phases * cells), sum(inflows).T
        border = [-rates @ pressure, sp.diags(rates @ np.ones(cells))]
        A = sp.bmat([[A + own @ pressure, -sp.vstack(inflows)], border], "csr")
    A.eliminate_zeros()
    rows = np.arange(A.shape[0])
    is_well = rows >= phases * cells
    system = Cells(A, np.where(is_well, -1, rows % cells), is_well | (rows < cells))
    return system.permuted(np.argsort(np.where(is_well, cells, system.cell), kind="stable"))


def upwind_elements(m=8, size=10):
    """Like discontinuous elements: dense blocks, each of which sees a part of those upstream."""
    rng = np.random.default_rng(0)
    G, _ = incidence((m, m))
    upstream = sp.tril(abs(G.T @ G), -1) > 0
    face = np.outer(*(rng.permutation(size) < 0.6 * size for _ in range(2)))
    own = np.eye(size) + rng.uniform(-0.5, 0.5, (size, size)) / size**0.5
    A = sp.kron(sp.identity(m * m), own) - sp.kron(upstream, face / size / 2)
    A = sp.csr_matrix(A)
    A.eliminate_zeros()
    return Cells(A, np.arange(A.shape[0]) // size, np.zeros(A.shape[0], bool))


def solid(cells=(24, 3, 3), lengths=(8, 1, 1), degree=1, shift=0.0):
    """A free box, numbered by node."""
    cube = c.Cube(1)
    rng = np.random.default_rng(0)
    widths = [rng.uniform(0.8, 1.2, count) for count in cells]
    cube.edges = [
        np.append(0, np.cumsum(h)) * x / h.sum() for h, x in zip(widths, lengths, strict=True)
    ]
    system = cube.system(cube.strain(degree, 1.5), [(0, k, degree) for k in range(3)])
    return replace(system, points=system.points + np.array([shift, 0, 0]))


def without(system, mask):
    """The rows of a mask are eliminated, as CalculiX does."""
    return system.permuted(np.flatnonzero(~mask))


def clamp(system):
    return system.points[:, 0] == system.points[:, 0].min()


def roller(system):
    """A plane of symmetry along the beam."""
    return (system.points[:, 1] == 0) & (system.component == 1)


def weight(system):
    return 1.0 * (system.component == 2) * (system.roles == 0)


def rigid_motions(system):
    directions = np.eye(3)[system.component]
    x = system.points - system.points.mean(axis=0)
    return np.hstack([directions, np.cross(x, directions)])


def with_multipliers(system, B):
    count = B.shape[0]
    A = sp.bmat([[system.A, sp.csr_matrix(B).T], [sp.csr_matrix(B), None]], "csr")
    labels = np.append(system.field, np.ones(count, int)), np.pad(system.component, (0, count))
    return c.System(A, *labels, np.pad(system.points, ((0, count), (0, 0))))


def tied(m=6):
    """A clamped block, and a finer one that is held only by the multipliers that tie its face."""
    coarse, fine = solid((m, m, m), (1, 1, 1)), solid((2 * m, 2 * m, 2 * m), (1, 1, 1), shift=1)
    coarse = without(coarse, clamp(coarse))
    masters, slaves = np.flatnonzero(coarse.points[:, 0] > 1 - 1e-9), np.flatnonzero(clamp(fine))
    weights = 1.0 * (fine.component[slaves, None] == coarse.component[masters])
    for axis in (1, 2):
        knots, which = np.unique(coarse.points[masters, axis], return_inverse=True)
        hats = [np.interp(fine.points[slaves, axis], knots, row) for row in np.eye(len(knots))]
        weights *= np.transpose(hats)[:, which]
    to_masters = sp.csr_matrix(weights) @ sp.identity(coarse.n, format="csr")[masters]
    B = sp.hstack([-to_masters, sp.identity(fine.n, format="csr")[slaves]])
    arrays = (np.concatenate(pair) for pair in zip(_labels(coarse), _labels(fine), strict=True))
    return with_multipliers(c.System(sp.block_diag([coarse.A, fine.A], "csr"), *arrays), B)


def _labels(system):
    return system.field, system.component, system.points


def inertia_relief(cells=(12, 10, 10)):
    """A free solid, and six dense rows that take out its rigid motions."""
    system = solid(cells, (1.2, 1, 1))
    return with_multipliers(system, rigid_motions(system).T)


def frame(shape, slenderness=0.02):
    """A lattice of Timoshenko beams, clamped at one end. Returns A and the points of its nodes."""
    d = len(shape)
    G, axes = incidence(shape)
    points = np.indices(shape).reshape(d, -1).T.astype(float)
    turns = np.eye(3) if d == 3 else np.eye(3)[2:]
    size, A = d + len(turns), 0
    for axis in range(d):
        differences = G[axes == axis]
        lever = np.cross(turns, np.eye(3)[axis]).T[:d]
        shear = sp.kron(differences, np.eye(d, size))
        shear += sp.kron(abs(differences) / 2, np.hstack([np.zeros((d, d)), lever]))
        bending = sp.kron(differences, np.eye(size)[d:])
        A = A + shear.T @ shear + slenderness * bending.T @ bending
    free = points[:, 0] > 0
    rows = np.repeat(free, size)
    return sp.csr_matrix(A)[rows][:, rows].sorted_indices(), points[free]


def conductor(m=100, frequency=20.0):
    """The real form of K + i omega M, with a mass term only in a disc."""
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (m, m))
    x, y = np.indices((m, m)).reshape(2, -1) / m - 0.5
    mass = sp.diags(frequency * (np.hypot(x, y) < 0.25))
    A = sp.kron(sp.kronsum(line, line), np.eye(2)) + sp.kron(mass, [[0, -1], [1, 0]])
    A = sp.csr_matrix(A)
    A.eliminate_zeros()
    return A
