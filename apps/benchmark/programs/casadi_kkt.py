"""CasADi and Ipopt: the primal-dual KKT system after eight interior-point steps.

The problem is the control of a semilinear heat equation on SIZE^3 points, with bounds on the states
and the controls. The rows are the states, then the controls, and then the multipliers.
"""

from pathlib import Path

import casadi as ca
import numpy as np
import scipy.sparse as sp
from saving import arguments, save

_IPOPT = {"ipopt.max_iter": 8, "ipopt.print_level": 0, "ipopt.bound_relax_factor": 0}
# The next step aims at a barrier parameter that is so many times smaller.
_BARRIER_REDUCTION = 5


def _program(n: int) -> tuple[ca.MX, ca.MX, ca.MX]:
    """Return the unknowns, the cost and the equality constraint."""
    h = 1 / (n + 1)
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
    laplacian = ca.DM(sp.csc_matrix(sp.kronsum(sp.kronsum(line, line), line)))
    wave = np.sin(np.pi * h * np.arange(1, n + 1))
    target = np.einsum("i,j,k", wave, wave, wave).ravel()
    x = ca.MX.sym("x", 2 * n**3)
    state, control = x[: n**3], x[n**3 :]
    cost = (ca.sumsqr(state - target) + 1e-4 * ca.sumsqr(control)) / 2
    return x, cost, laplacian @ state + h**2 * (state**3 - control)


def main(size: str, folder: Path) -> None:
    n = int(size)
    x, cost, constraint = _program(n)
    lower = np.repeat([-1.0, 0.0], n**3)
    upper = np.repeat([0.6, 20.0], n**3)
    ipopt = ca.nlpsol("ipopt", "ipopt", {"x": x, "f": cost, "g": constraint}, _IPOPT)
    iterate = ipopt(lbx=lower, ubx=upper, lbg=0, ubg=0)

    multipliers = ca.MX.sym("multipliers", n**3)
    of_lagrangian = ca.hessian(cost + ca.dot(multipliers, constraint), x)
    outputs = [*of_lagrangian, ca.jacobian(constraint, x), constraint]
    derivatives = ca.Function("derivatives", [x, multipliers], outputs)
    H, gradient, J, defect = derivatives(iterate["x"], iterate["lam_g"])

    below = iterate["x"].full().ravel() - lower
    above = upper - iterate["x"].full().ravel()
    barrier_slope = 1 / above - 1 / below
    # Ipopt does not return its barrier parameter, but the multipliers of the bounds imply it.
    mu = np.median(np.abs(iterate["lam_x"].full().ravel() / barrier_slope))
    H = H.sparse() + sp.diags(mu / below**2 + mu / above**2)
    A = sp.bmat([[H, J.sparse().T], [J.sparse(), None]], "csr")
    stationarity = gradient.full().ravel() + mu / _BARRIER_REDUCTION * barrier_slope
    save(folder, A, -np.concatenate([stationarity, defect.full().ravel()]))


if __name__ == "__main__":
    main(*arguments())
