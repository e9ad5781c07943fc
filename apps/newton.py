"""Newton's method through SNES for -u'' + 10 u' + u^3 = 100, with fastGMRES for each step.

mpiexec -n 2 python apps/newton.py -snes_monitor -ksp_converged_reason
"""

import sys

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

from fastgmres_mpi import FastGMRES  # noqa: E402

n = PETSc.Options().getInt("n", 200)
h = 1 / (n + 1)
linear = PETSc.Mat().createAIJ((n, n), nnz=(3, 2))
for i in range(*linear.getOwnershipRange()):
    for j, value in (i - 1, -1 - 10 * h), (i, 2 + 10 * h), (i + 1, -1):
        if 0 <= j < n:
            linear[i, j] = value
linear.assemble()


def function(snes, u, f):
    linear.mult(u, f)
    f.array[:] += h**2 * (u.array_r**3 - 100)


def jacobian(snes, u, J, P):
    linear.copy(P)
    P.setDiagonal(3 * h**2 * u * u, PETSc.InsertMode.ADD_VALUES)
    J.assemble()


u, f = linear.createVecs()
snes = PETSc.SNES().create()
snes.setFunction(function, f)
snes.setJacobian(jacobian, linear.copy())
ksp = snes.getKSP()
ksp.setType(PETSc.KSP.Type.PYTHON)
ksp.setPythonContext(FastGMRES(recycle=True))  # each Jacobian is much like the last
snes.setFromOptions()
snes.solve(None, u)

function(snes, u, f)
PETSc.Sys.Print(f"{snes.getIterationNumber()} Newton steps, residual {f.norm():.2e}")
sys.exit(snes.getConvergedReason() < 0)
