"""Stokes flow in a cube, solved with no word on its fields or on a preconditioner for them.

mpiexec -n 2 python apps/stokes.py -da_grid_x 40 -da_grid_y 40 -da_grid_z 40 -ksp_view
"""

import itertools
import sys

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

from fastgmres_mpi import Auto, FastGMRES  # noqa: E402

# A staggered grid: each cell has the velocities on its three upper faces, and then its pressure.
PRESSURE = 3
grid = PETSc.DMDA().create(sizes=(16, 16, 16), dof=4, stencil_width=1, setup=False)
grid.setFromOptions()
grid.setUp()
sizes = grid.getSizes()

# -laplace(u) + grad p = f and div u = 0. Each entry is (equation, unknown, axis, step, value).
stencil = []
for u in range(3):
    stencil += [(u, u, axis, step, -1) for axis in range(3) for step in (-1, 1)] + [(u, u, 0, 0, 6)]
    stencil += [(u, PRESSURE, u, 1, 1), (u, PRESSURE, u, 0, -1)]
    stencil += [(PRESSURE, u, u, -1, 1), (PRESSURE, u, u, 0, -1)]

A, b, x = grid.createMat(), grid.createGlobalVec(), grid.createGlobalVec()
row, column = PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
for cell in itertools.product(*(range(*ends) for ends in grid.getRanges())):
    row.index = cell
    for row.field, column.field, axis, step, value in stencil:
        if 0 <= cell[axis] + step < sizes[axis]:
            column.index = [at + step * (along == axis) for along, at in enumerate(cell)]
            A.setValueStencil(row, column, value)
A.assemble()

# The force along x grows with the height. A rank's cells are stored layer by layer.
layers = range(*grid.getRanges()[2])
with b as force:
    for z, layer in zip(layers, force.reshape(len(layers), -1, 4), strict=True):
        layer[:, 0] = z / sizes[2]

ksp = PETSc.KSP().createPython(FastGMRES(), grid.getComm())
ksp.setOperators(A)
ksp.getPC().setType("python")
ksp.getPC().setPythonContext(Auto())
ksp.setTolerances(rtol=1e-8)
ksp.setFromOptions()
ksp.solve(b, x)

residual = (b - A * x).norm() / b.norm()
PETSc.Sys.Print(f"{ksp.getIterationNumber()} outer steps, residual {residual:.2e}")
sys.exit(ksp.getConvergedReason() < 0)
