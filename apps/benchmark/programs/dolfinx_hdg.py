"""Poisson's equation with cubic hybridised DG: the cells' unknowns, then the facets' traces."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from fenics_assembly import assemble, boundary_facets, constrain, unit_square
from saving import arguments, save

DEGREE = 3

size, folder = arguments()
domain = unit_square(int(size))
walls = boundary_facets(domain)
facets = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
skeleton, to_domain = mesh.create_submesh(domain, 1, facets)[:2]
V = fem.functionspace(domain, ("DG", DEGREE))
M = fem.functionspace(skeleton, ("DG", DEGREE))
penalty = 16 * DEGREE**2 / ufl.CellDiameter(domain)

# Each triangle integrates over its own three sides, as if they were on the boundary.
sides = np.indices((domain.topology.index_map(2).size_local, 3), np.int32).reshape(2, -1).T
rim = ufl.Measure("ds", domain, subdomain_data=[(1, sides.ravel())])(1)
dx = ufl.dx(domain)


def coupling(trial: tuple[Any, Any], test: tuple[Any, Any]) -> Any:
    """Return the terms on the rims. A pair is a share of u - trace, and its normal slope."""
    (gap_u, slope_u), (gap_v, slope_v) = trial, test
    return (penalty * gap_u * gap_v - slope_u * gap_v - gap_u * slope_v) * rim


u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
trials = (u, ufl.Dn(u)), (-ufl.TrialFunction(M), 0)
tests = (v, ufl.Dn(v)), (-ufl.TestFunction(M), 0)
blocks = [[coupling(trial, test) for trial in trials] for test in tests]
blocks[0][0] += ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
x, y = ufl.SpatialCoordinate(domain)
heat = ufl.exp(-30 * ((x - 0.3) ** 2 + (y - 0.6) ** 2))
loads = [heat * v * dx, fem.Constant(domain, 0.0) * ufl.TestFunction(M) * rim]
A, b = assemble(blocks, loads, entity_maps=[to_domain])
traces = M.dofmap.list[to_domain.sub_topology_to_topology(walls, inverse=True)]
constrain(A, b, V.dofmap.index_map.size_local + traces.ravel())
save(folder, A, b)
