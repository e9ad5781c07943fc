"""Writes benchmark problems of other kinds than the four built in, as FOLDER/NAME.npz.

python apps/benchmark/make_problems.py FOLDER [--scale 0.1]
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import Delaunay, cKDTree


def transport(points, i, j, conductance, peclet, sink):
    """Diffusion along the edges (i, j), and a swirl taken upwind. `sink` leaks at the walls."""
    n = len(points)
    i, j, conductance = np.append(i, j), np.append(j, i), np.tile(conductance, 2)
    middle, edge = (points[i] + points[j]) / 2 - 0.5, points[j] - points[i]
    flux = middle[:, 1] * edge[:, 0] - middle[:, 0] * edge[:, 1]
    W = sp.csr_matrix((conductance + peclet * np.maximum(flux, 0), (i, j)), (n, n))
    wall = np.minimum(points, 1 - points).min(axis=1) < n ** (-1 / points.shape[1])
    return (sp.diags(W @ np.ones(n) + sink * wall) - W).tocsr()


def renumbered(A):
    order = reverse_cuthill_mckee(A, symmetric_mode=True)
    return A[order][:, order]


def grid(n, dimensions):
    axes = np.meshgrid(*[np.arange(n)] * dimensions, indexing="ij")
    return (np.stack(axes[::-1], -1).reshape(-1, dimensions) + 0.5) / n


def neighbours(points, radius, p=2):
    return cKDTree(points).query_pairs(radius, p=p, output_type="ndarray").T


def mesh2d(scale, rng):
    """Irregular: a Delaunay mesh, numbered by reverse Cuthill-McKee."""
    points = rng.random((int(200_000 * scale), 2))
    starts, j = Delaunay(points).vertex_neighbor_vertices
    i = np.repeat(np.arange(len(points)), np.diff(starts))
    i, j = i[i < j], j[i < j]
    return renumbered(transport(points, i, j, rng.uniform(0.5, 1.5, len(i)), 100, 1))


def cloud3d(scale, rng):
    """Irregular: about 14 neighbours a point, numbered at random."""
    n = int(200_000 * scale)
    points = rng.random((n, 3))
    i, j = neighbours(points, (3.4 / n) ** (1 / 3))
    return transport(points, i, j, np.ones(len(i)), 50, 1) + 1e-4 * sp.identity(n)


def powerlaw(scale, rng):
    """Irregular: PageRank on a graph with a few very long rows, and mostly local links."""
    n = int(300_000 * scale)
    source = np.repeat(np.arange(n), 6)
    near = (source + rng.integers(-50, 51, len(source))) % n
    hub = rng.permutation(n)[(n * rng.random(len(source)) ** 4).astype(int)]
    target = np.where(rng.random(len(source)) < 0.02, hub, near)
    return sp.identity(n) - sp.csr_matrix(
        (np.full(len(source), 0.999 / 6), (target, source)), (n, n)
    )


def box27(scale, rng):
    """A wide stencil: 27 points, with coefficients that vary from edge to edge."""
    n = round(64 * scale ** (1 / 3))
    points = grid(n, 3)
    i, j = neighbours(points, 1.01 / n, np.inf)
    return transport(points, i, j, rng.lognormal(0, 1, len(i)), 100, 5)


def upwind(scale, rng):
    """Strong convection, taken upwind: the cell Peclet number reaches 10."""
    n = round(400 * scale**0.5)
    points = grid(n, 2)
    i, j = neighbours(points, 1.01 / n)
    return transport(points, i, j, np.ones(len(i)), 20 * n, 1)


def _cube(n, wind, shift):
    line = sp.diags([-1 - wind / 2, 2 - shift / 3, -1 + wind / 2], [-1, 0, 1], (n, n))
    return sp.kronsum(sp.kronsum(line, line), line)


def central(scale, rng):
    """Strong convection by central differences, with a tall complex spectrum."""
    return _cube(round(80 * scale ** (1 / 3)), 4.0, 0.0)


def shifted3d(scale, rng):
    """Indefinite: a shifted convection-diffusion operator on a cube."""
    n = round(64 * scale ** (1 / 3))
    return _cube(n, 4 / (n + 1), (14 / (n + 1)) ** 2)


def write(problems, doc):
    """The command line of a script that offers these problems."""
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of rows")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for make in problems:
        A = sp.csr_matrix(make(args.scale, np.random.default_rng(0)))
        A.eliminate_zeros()
        sp.save_npz(args.folder / make.__name__, A, compressed=False)
        print(f"{make.__name__}: {A.shape[0]} rows, {A.nnz} nonzeros")


PROBLEMS = mesh2d, cloud3d, powerlaw, box27, upwind, central, shifted3d

if __name__ == "__main__":
    write(PROBLEMS, __doc__)
