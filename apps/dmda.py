"""Convection and diffusion on a DMDA grid, solved by a KSP that is set up in Python.

mpiexec -n 2 python apps/dmda.py -da_grid_x 200 -da_grid_y 200 -ksp_monitor
"""

import sys

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

from fastgmres_mpi import FastGMRES  # noqa: E402

grid = PETSc.DMDA().create(sizes=(48, 48), stencil_width=1, setup=False)
grid.setFromOptions()
grid.setUp()
nx, ny = grid.getSizes()
wind = 20 / (nx + 1)

# -laplace(u) + 20 du/dx = 1, by upwind differences, with u = 0 around the grid.
stencil = {(0, 0): 4 + wind, (-1, 0): -1 - wind, (1, 0): -1, (0, -1): -1, (0, 1): -1}
A = grid.createMat()
row, column = PETSc.Mat.Stencil(), PETSc.Mat.Stencil()
(i0, i1), (j0, j1) = grid.getRanges()
for j in range(j0, j1):
    for i in range(i0, i1):
        row.index = i, j
        for (di, dj), value in stencil.items():
            if 0 <= i + di < nx and 0 <= j + dj < ny:
                column.index = i + di, j + dj
                A.setValueStencil(row, column, value)
A.assemble()
b, x = grid.createGlobalVec(), grid.createGlobalVec()
b.set(1 / (nx + 1) ** 2)

ksp = PETSc.KSP().createPython(FastGMRES(max_vectors=150), grid.getComm())
ksp.setOperators(A)
ksp.setPCSide(PETSc.PC.Side.RIGHT)
ksp.setTolerances(rtol=1e-8)
ksp.setFromOptions()
ksp.solve(b, x)

residual = (b - A * x).norm() / b.norm()
PETSc.Sys.Print(f"{ksp.getIterationNumber()} outer steps, residual {residual:.2e}")
sys.exit(ksp.getConvergedReason() < 0)
