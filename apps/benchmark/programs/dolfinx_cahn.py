"""The first Newton step of Cahn-Hilliard from a noisy mixture, with two linear fields."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from fenics_assembly import assemble, unit_square
from saving import arguments, save
from ufl import dot, dx, grad

TIME_STEP = 5e-6
INTERFACE = 1e-2
BARRIER = 100

size, folder = arguments()
linear = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(unit_square(int(size)), basix.ufl.mixed_element([linear, linear]))
rng = np.random.default_rng(0)
old = fem.Function(W)
old.sub(0).interpolate(lambda x: rng.uniform(0.62, 0.64, x.shape[1]))
new = old.copy()
c, mu = ufl.split(new)
c_old, mu_old = ufl.split(old)
v, w = ufl.TestFunctions(W)
well_slope = 2 * BARRIER * c * (1 - c) * (1 - 2 * c)
# Crank and Nicolson's rule.
balance = (c - c_old) * v + TIME_STEP / 2 * dot(grad(mu + mu_old), grad(v))
potential = (mu - well_slope) * w - INTERFACE * dot(grad(c), grad(w))
residual = (balance + potential) * dx
save(folder, *assemble([[ufl.derivative(residual, new)]], [-residual]))
