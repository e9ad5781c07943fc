"""NGSolve: a Picard step of steady flow past a cylinder in a 3D duct, at a Reynolds number of 20.

The elements are hierarchical Taylor-Hood ones, and the size is their length in metres.
"""

from pathlib import Path

import ngsolve as ng
import numpy as np
from netgen import occ
from ngsolve_forms import save_free
from saving import arguments

_WIDTH = 0.41
_RADIUS = 0.05
_VISCOSITY = 1e-3


def _mesh(length: float) -> ng.Mesh:
    cylinder = occ.Cylinder((0.5, 0.2, 0), occ.Z, r=_RADIUS, h=_WIDTH)
    duct = occ.Box((0, 0, 0), (2.5, _WIDTH, _WIDTH)) - cylinder
    duct.faces.name = "wall"
    duct.faces.Min(occ.X).name = "inlet"
    duct.faces.Max(occ.X).name = "outlet"
    mesh = ng.Mesh(occ.OCCGeometry(duct).GenerateMesh(maxh=length))
    mesh.Curve(2)
    return mesh


def _first_guess() -> ng.CoefficientFunction:
    """Return the inflow's parabolic profile, which is brought to rest on the cylinder."""
    profile = 0.45 * 16 * ng.y * (_WIDTH - ng.y) * ng.z * (_WIDTH - ng.z) / _WIDTH**4
    damping = 1 - ng.exp(1 - ((ng.x - 0.5) ** 2 + (ng.y - 0.2) ** 2) / _RADIUS**2)
    return ng.CF((profile, 0, 0)) * damping


def main(size: str, folder: Path) -> None:
    mesh = _mesh(float(size))
    velocities = ng.VectorH1(mesh, order=2, dirichlet="wall|inlet")
    space = velocities * ng.H1(mesh, order=1)
    (u, p), (v, q) = space.TnT()
    state = ng.GridFunction(space)
    wind = state.components[0]
    wind.Set(_first_guess())
    momentum = _VISCOSITY * ng.InnerProduct(ng.grad(u), ng.grad(v)) + (ng.grad(u) * wind) * v
    a = ng.BilinearForm((momentum - ng.div(u) * q - ng.div(v) * p) * ng.dx).Assemble()
    f = ng.LinearForm(space).Assemble()
    f.vec.data = -a.mat * state.vec
    is_pressure = np.arange(space.ndof) >= velocities.ndof
    save_free(folder, a, f, fields=is_pressure.astype(int))


if __name__ == "__main__":
    main(*arguments())
