"""CalculiX: a bolted steel bracket of quadratic tetrahedra. The size is their length in mm."""

import subprocess
import tempfile
from pathlib import Path

import calculix
import numpy as np
from numpy.typing import NDArray
from saving import arguments, save

# A wall plate, an arm, a rib and a boss, with holes in the boss, the rib and the plate.
_GEOMETRY = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 10, 60, 80};
Box(2) = {0, 0, 0, 130, 60, 10};
Box(3) = {0, 26, 0, 90, 8, 45};
Cylinder(4) = {110, 30, 0, 0, 0, 30, 16};
BooleanUnion(5) = {Volume{1}; Delete;}{Volume{2:4}; Delete;};
Cylinder(6) = {110, 30, -1, 0, 0, 40, 9};
Cylinder(7) = {45, 20, 27, 0, 20, 0, 10};
Cylinder(8) = {-1, 13, 62, 12, 0, 0, 5};
Cylinder(9) = {-1, 47, 62, 12, 0, 0, 5};
BooleanDifference(10) = {Volume{5}; Delete;}{Volume{6:9}; Delete;};
Physical Volume("BODY") = {10};
Mesh.ElementOrder = 2;
Mesh.SecondOrderLinear = 1;
"""
_MODEL = """*INCLUDE,INPUT=mesh.inp
*MATERIAL,NAME=STEEL
*ELASTIC
210000,0.3
*DENSITY
7.8e-9
*SOLID SECTION,ELSET=BODY,MATERIAL=STEEL
*BOUNDARY"""


def _mesh(length: float, work: Path) -> tuple[NDArray, NDArray]:
    """Write mesh.inp with Gmsh, and return the numbers and the points of its nodes."""
    (work / "mesh.geo").write_text(f"{_GEOMETRY}Mesh.MeshSizeMax = {length};\n")
    command = "gmsh", "-3", "mesh.geo", "-o", "mesh.inp"
    subprocess.run(command, cwd=work, check=True, stdout=subprocess.DEVNULL)
    after_heading = (work / "mesh.inp").read_text().partition("*NODE\n")[2]
    table = np.loadtxt(after_heading.partition("*")[0].splitlines(), delimiter=",")
    return table[:, 0].astype(int), table[:, 1:]


def main(size: str, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as work:
        numbers, points = _mesh(float(size), Path(work))
        x, _, z = points.T
        bolted = numbers[(x < 1e-6) & ((z > 50) | (z < 10))]
        model = [_MODEL, *(f"{node},1,3" for node in bolted)]
        A, b, nodes = calculix.assemble(model, Path(work))
    of_rows = points[np.searchsorted(numbers, nodes)]
    save(folder, A, b, points=of_rows, fields=np.zeros(len(b), int), block_size=3)


if __name__ == "__main__":
    main(*arguments())
