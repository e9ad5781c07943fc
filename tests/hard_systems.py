"""Systems whose residual says little of their error, and a solver that is independent of ours."""

import coupled_systems as c
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def exact(A, b):
    """SciPy's LU, with the rows scaled and a few steps of refinement."""
    A = sp.csr_matrix(A, dtype=np.result_type(A.dtype, b))
    rows = 1 / abs(A).max(axis=1).toarray().ravel()
    factors, wide = splu(sp.csc_matrix(sp.diags(rows) @ A)), np.result_type(A.dtype, np.longdouble)
    x = np.zeros(len(b), A.dtype)
    for _ in range(3):
        x += factors.solve((rows * (b - A.astype(wide) @ x)).astype(A.dtype))
    return x


def error(x, solution):
    return np.linalg.norm(x - solution) / np.linalg.norm(solution)


def differences(m):
    return sp.diags([-1.0, 1.0], [0, 1], (m - 1, m))


def incidence(m):
    """Of the m x m grid, with a row for each edge."""
    D, one = differences(m), sp.identity(m)
    return sp.vstack([sp.kron(D, one), sp.kron(one, D)], "csr")


def surface_fit(m, weight=1e-4, share=0.002, seed=0):
    """Least squares through a few points, with a penalty on second differences."""
    second = differences(m - 1) @ differences(m)
    marked = 1.0 * (np.random.default_rng(seed).random(m * m) < share)
    x, y = np.indices((m, m)).reshape(2, -1) / m
    A = sp.diags(marked) + weight * sp.kronsum(second.T @ second, second.T @ second)
    return sp.csr_matrix(A), marked * np.sin(5 * x) * np.cos(3 * y)


def barrier(m, permeability, shape="wall"):
    """Diffusion from one side of a square, of which a wall or a ring cuts off a part."""
    B, (i, j) = incidence(m), np.indices((m, m)).reshape(2, -1)
    inside = i > m // 2 if shape == "wall" else np.hypot(i - m / 2, j - m / 2) < m / 4
    conductances = np.where(B @ inside, permeability, 1)
    A = B.T @ sp.diags(conductances) @ B + sp.diags(1.0 * (i == 0))
    return sp.csr_matrix(A), (i == 0) * (1 + j / m)


def interior_point(m, mu, seed=0, share=0.58):
    """The KKT system of a network flow near its optimum, its solution, and the primal rows."""
    rng, B = np.random.default_rng(seed), incidence(m).T.tocsr()[1:]
    basic = rng.random(B.shape[1]) < share
    D = sp.diags(np.where(basic, mu, 1 / mu) * rng.uniform(0.5, 2, len(basic)))
    A = sp.bmat([[D, B.T], [B, None]], "csr")
    x, primal = rng.standard_normal(A.shape[0]), slice(len(basic))
    x[primal] *= np.where(basic, 1, mu)
    return A, x, primal


def plate(m, thickness=1e-3):
    """A clamped Mindlin plate, with a deflection and two rotations at each node."""
    step = differences(m + 2).tocsr()[:, 1:-1]
    D, mean = m * step, abs(step) / 2
    dx, dy, centre = sp.kron(D, mean), sp.kron(mean, D), sp.kron(mean, mean)
    shear = sp.bmat([[dx, -centre, None], [dy, None, -centre]], "csr")
    line = D.T @ D
    bending = thickness**2 * sp.kronsum(line, line)
    A = shear.T @ shear + sp.block_diag([thickness**2 * bending, bending, bending])
    order = np.arange(3 * m * m).reshape(3, -1).T.ravel()
    return sp.csr_matrix(A)[order][:, order]


def grad_div(cells, element, mass=1e-4):
    """With face elements, or with a vector field on the nodes."""
    cube = c.Cube(cells)
    degrees = np.eye(3, dtype=int) if element == "face" else np.ones((3, 3), int)
    blocks = [
        [
            cube.form(p, q, i, j) + (mass * cube.form(p, p) if i == j else 0)
            for j, q in enumerate(degrees)
        ]
        for i, p in enumerate(degrees)
    ]
    return cube.system(blocks, [(0, k, p) for k, p in enumerate(degrees)]).A


def lattice(m, slenderness=1e-3):
    """Timoshenko beams along the edges of a cube of m^3 joints, which have six unknowns each."""
    one, A = sp.identity(m), 0
    for axis in range(3):
        slope, mean = (
            sp.kron(sp.kron(*factors[:2]), factors[2])
            for line in (differences(m), abs(differences(m)) / 2)
            for factors in [[line if k == axis else one for k in range(3)]]
        )
        turning = np.zeros((6, 6))
        turning[:3, 3:] = np.cross(np.eye(3)[axis], np.eye(3)).T
        strains = sp.kron(slope, np.eye(6)) + sp.kron(mean, turning)
        stiffness = np.where(np.arange(6) == axis, 1, slenderness)
        A = A + strains.T @ sp.diags(np.tile(stiffness, slope.shape[0])) @ strains
    return sp.csr_matrix(A)[6 * m * m :, 6 * m * m :]
