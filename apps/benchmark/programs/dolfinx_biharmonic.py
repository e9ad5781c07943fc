"""A simply supported plate under a patch of load, with quadratic C0 interior penalty elements."""

import ufl
from dolfinx import fem
from fenics_assembly import assemble, boundary_dofs, constrain, unit_square
from saving import arguments, save

PENALTY = 8

size, folder = arguments()
domain = unit_square(int(size))
V = fem.functionspace(domain, ("Lagrange", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
curvature_u, curvature_v = (ufl.div(ufl.grad(field)) for field in (u, v))
kink_u, kink_v = (2 * ufl.avg(ufl.Dn(field)) for field in (u, v))
hinges = PENALTY / ufl.avg(ufl.CellDiameter(domain)) * kink_u * kink_v
hinges -= ufl.avg(curvature_u) * kink_v + kink_u * ufl.avg(curvature_v)
x, y = ufl.SpatialCoordinate(domain)
pressure = 1000 * ufl.exp(-40 * ((x - 0.4) ** 2 + (y - 0.55) ** 2))
A, b = assemble([[curvature_u * curvature_v * ufl.dx + hinges * ufl.dS]], [pressure * v * ufl.dx])
constrain(A, b, boundary_dofs(V))
save(folder, A, b)
