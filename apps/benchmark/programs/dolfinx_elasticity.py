"""A steel blade that spins about its clamped root, with linear tetrahedra, in SI units."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from fenics_assembly import assemble, constrain
from mpi4py import MPI
from saving import arguments, save

SHEAR = 8.1e10
LAME = 1.2e11
DENSITY = 7850
ANGULAR_SPEED = 300

size, folder = arguments()
cells = int(size)
corners = np.array([[0.2, -0.05, 0], [0.6, 0.05, 0.03]])
domain = mesh.create_box(MPI.COMM_SELF, corners, [4 * cells, cells, cells // 2])
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
energy = 2 * SHEAR * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + LAME * ufl.div(u) * ufl.div(v)
x, y, _ = ufl.SpatialCoordinate(domain)
force = DENSITY * ufl.as_vector([ANGULAR_SPEED**2 * x, ANGULAR_SPEED**2 * y, -9.81])
A, b = assemble([[energy * ufl.dx]], [ufl.dot(force, v) * ufl.dx])
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], corners[0, 0]))
constrain(A, b, (3 * root[:, None] + np.arange(3)).ravel())
save(folder, A, b)
