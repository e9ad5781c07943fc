"""Mixed Poisson with linear BDM fluxes and constant pressures, mingled in one mixed space."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from fenics_assembly import assemble, constrain, unit_square
from saving import arguments, save

size, folder = arguments()
domain = unit_square(int(size))
elements = [basix.ufl.element(family, "triangle", k) for family, k in [("BDM", 1), ("DG", 0)]]
W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
flux, p = ufl.TrialFunctions(W)
w, q = ufl.TestFunctions(W)
x, y = ufl.SpatialCoordinate(domain)
well = 10 * ufl.exp(-60 * ((x - 0.6) ** 2 + (y - 0.4) ** 2))
darcy = (ufl.dot(flux, w) - p * ufl.div(w) - ufl.div(flux) * q) * ufl.dx
# The pressure falls from 1 to 0 along x, between two sealed walls.
load = -well * q * ufl.dx - (1 - x) * ufl.dot(w, ufl.FacetNormal(domain)) * ufl.ds
A, b = assemble([[darcy]], [load])
sealed = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
constrain(A, b, fem.locate_dofs_topological(W.sub(0), 1, sealed))
save(folder, A, b)
