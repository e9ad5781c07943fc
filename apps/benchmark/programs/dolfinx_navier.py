"""A time step of Kovasznay's flow at Re 25, with divergence-conforming discontinuous Galerkin.

The velocity is in the second Raviart-Thomas space, and the pressure is discontinuous and linear.
The system is consistent, and the constant pressure is its null space.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from fenics_assembly import assemble, boundary_dofs, constrain, unit_square
from numpy.typing import NDArray
from saving import arguments, save
from ufl import avg, div, dot, dS, ds, dx, grad, inner, outer

REYNOLDS = 25
TIME_STEP = 0.4
PENALTY = 6


def kovasznay(x: NDArray) -> NDArray:
    decay = REYNOLDS / 2 - np.hypot(REYNOLDS / 2, 2 * np.pi)
    wake = np.exp(decay * x[0] + 2j * np.pi * x[1])
    return np.stack([1 - wake.real, decay / (2 * np.pi) * wake.imag])


size, folder = arguments()
domain = unit_square(int(size))
V = fem.functionspace(domain, ("RT", 2))
Q = fem.functionspace(domain, ("DG", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
n, h = ufl.FacetNormal(domain), ufl.CellDiameter(domain)
wind = fem.Function(V)
wind.interpolate(kovasznay)


def nitsche(du: Any, dv: Any, jump_u: Any, jump_v: Any, width: Any) -> Any:
    """Return the symmetric interior penalty terms of a facet."""
    return inner(PENALTY / width * jump_u - du, jump_v) - inner(jump_u, dv)


jump_u, jump_v = (2 * avg(outer(field, n)) for field in (u, v))
viscous = inner(grad(u), grad(v)) * dx
viscous += nitsche(avg(grad(u)), avg(grad(v)), jump_u, jump_v, avg(h)) * dS
viscous += nitsche(grad(u), grad(v), outer(u, n), outer(v, n), h) * ds
outflow = ufl.max_value(dot(wind, n), 0)
inflow = outflow - dot(wind, n)
convective = -dot(u, div(outer(v, wind))) * dx + outflow * dot(u, v) * ds
convective += dot(ufl.jump(outflow * u), ufl.jump(v)) * dS
momentum = dot(u, v) / TIME_STEP * dx + (1 / REYNOLDS) * viscous + convective

load = dot(wind, v) / TIME_STEP * dx + inflow * dot(wind, v) * ds
load += inner(outer(wind, n), PENALTY / h * outer(v, n) - grad(v)) / REYNOLDS * ds
no_source = fem.Constant(domain, 0.0) * q * dx
A, b = assemble([[momentum, -p * div(v) * dx], [-div(u) * q * dx, None]], [load, no_source])
walls = boundary_dofs(V)
constrain(A, b, walls, wind.x.array[walls])
save(folder, A, b)
