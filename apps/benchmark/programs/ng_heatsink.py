"""NGSolve: heat conduction in a board, a chip and a heat sink with 25 pins.

The elements are hierarchical and cubic, and the size is their length in mm.
"""

from pathlib import Path

import ngsolve as ng
import numpy as np
from netgen import occ
from ngsolve_forms import save_free
from saving import arguments

# In watts, millimetres and kelvins.
_CONDUCTIVITY = {"board": 3e-4, "chip": 0.15, "sink": 0.4}
_TRANSFER_TO_AIR = 2e-5
_HEATING = 0.02


def _mesh(length: float) -> ng.Mesh:
    board = occ.Box((-5, -5, -5), (45, 45, -2))
    chip = occ.Box((12, 12, -2), (28, 28, 0))
    sink = occ.Box((0, 0, 0), (40, 40, 4))
    for i, j in np.ndindex(5, 5):
        sink += occ.Cylinder((4 + 8 * i, 4 + 8 * j, 4), occ.Z, r=2, h=18)
    sink.faces.name = "air"
    sink.faces.Min(occ.Z).name = "base"
    board.faces.Min(occ.X).name = "rail"
    parts = occ.Glue([board.mat("board"), chip.mat("chip"), sink.mat("sink")])
    mesh = ng.Mesh(occ.OCCGeometry(parts).GenerateMesh(maxh=length, curvaturesafety=1))
    mesh.Curve(3)
    return mesh


def main(size: str, folder: Path) -> None:
    mesh = _mesh(float(size))
    space = ng.H1(mesh, order=3, dirichlet="rail")
    u, v = space.TnT()
    conduction = mesh.MaterialCF(_CONDUCTIVITY) * ng.grad(u) * ng.grad(v) * ng.dx
    cooling = _TRANSFER_TO_AIR * u * v * ng.ds("air")
    a = ng.BilinearForm(conduction + cooling).Assemble()
    f = ng.LinearForm(_HEATING * v * ng.dx("chip")).Assemble()
    save_free(folder, a, f)


if __name__ == "__main__":
    main(*arguments())
