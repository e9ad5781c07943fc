"""NGSolve: the magnetostatic field of a coil on an iron core with an air gap.

The elements are second-order H(curl) ones without gradients, and the size is their length in the
core and the coil.
"""

from pathlib import Path

import ngsolve as ng
import numpy as np
from netgen import occ
from ngsolve_forms import save_free
from saving import arguments

_VACUUM_PERMEABILITY = 4e-7 * np.pi
# A small mass term stands in for a gauge.
_GAUGE = 1e-6


def _mesh(length: float) -> ng.Mesh:
    window = occ.Box((0.2, -1, -0.5), (0.8, 1, 0.5))
    gap = occ.Box((0.7, -1, -0.03), (1.3, 1, 0.03))
    core = occ.Box((-0.2, -0.2, -0.8), (1.2, 0.2, 0.8)) - window - gap
    outer, inner = (occ.Cylinder((0, 0, -0.35), occ.Z, r=r, h=0.7) for r in (0.55, 0.35))
    coil = outer - inner
    box = occ.Box((-3, -3, -3), (4, 3, 3))
    box.faces.name = "far"
    core.maxh = length
    coil.maxh = length
    parts = occ.Glue([(box - core - coil).mat("air"), core.mat("iron"), coil.mat("coil")])
    mesh = ng.Mesh(occ.OCCGeometry(parts).GenerateMesh(maxh=6 * length))
    mesh.Curve(2)
    return mesh


def main(size: str, folder: Path) -> None:
    mesh = _mesh(float(size))
    space = ng.HCurl(mesh, order=2, nograds=True, dirichlet="far")
    u, v = space.TnT()
    reluctivity = 1 / (_VACUUM_PERMEABILITY * mesh.MaterialCF({"iron": 1000}, default=1))
    energy = reluctivity * (ng.curl(u) * ng.curl(v) + _GAUGE * u * v)
    a = ng.BilinearForm(energy * ng.dx).Assemble()
    current = 1e4 * ng.CF((-ng.y, ng.x, 0)) / ng.sqrt(ng.x**2 + ng.y**2)
    f = ng.LinearForm(current * v * ng.dx("coil")).Assemble()
    save_free(folder, a, f)


if __name__ == "__main__":
    main(*arguments())
