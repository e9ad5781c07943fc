"""An operator that is only a function: a periodic stencil, applied to each rank's part of a line.

mpiexec -n 2 python apps/matrix_free.py -n 100000
"""

import sys

import petsc4py

petsc4py.init(sys.argv)
import numpy as np  # noqa: E402
from petsc4py import PETSc  # noqa: E402

import fastgmres_mpi  # noqa: E402


class Stencil:
    def __init__(self, line):
        self.line, self.padded = line, line.createLocalVec()

    def mult(self, A, x, y):
        self.line.globalToLocal(x, self.padded)
        u = self.padded.array_r
        y.array[:] = 2.05 * u[1:-1] - 1.3 * u[:-2] - 0.7 * u[2:]


n = PETSc.Options().getInt("n", 5000)
line = PETSc.DMDA().create(sizes=(n,), boundary_type=("periodic",), stencil_width=1)
b = line.createGlobalVec()
b.array[:] = np.sin(np.arange(*b.getOwnershipRange()) ** 2.0)
A = PETSc.Mat().createPython((b.getSizes(), b.getSizes()), Stencil(line))
A.setUp()

result = fastgmres_mpi.solve(A, b, rtol=1e-8)

residual = (b - A * result.x).norm() / b.norm()
PETSc.Sys.Print(f"{result.matvecs} products, residual {residual:.2e}")
sys.exit(not result.converged)
