"""in_fenicsx.py CASE: prints our products, and our solution's distance from that of MUMPS."""

import sys

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from manual import examples
from mpi4py import MPI

COMM = MPI.COMM_WORLD
OURS = {
    "ksp_type": "python",
    "ksp_python_type": "fastgmres_mpi.FastGMRES",
    "pc_type": "python",
    "pc_python_type": "fastgmres_mpi.Auto",
    "ksp_rtol": 1e-10,
    "ksp_error_if_not_converged": True,
}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def solid():
    """A cantilever under its own weight."""
    beam = mesh.create_box(COMM, [[0, 0, 0], [3, 1, 1]], [36, 12, 12])
    V = fem.functionspace(beam, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    a = (2 * strains + 1.5 * ufl.inner(ufl.div(u), ufl.div(v))) * ufl.dx
    L = ufl.inner(ufl.as_vector([0, 0, -1]), v) * ufl.dx
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return a, L, {"bcs": [fem.dirichletbc(fem.Function(V), wall)]}, {}


def nest():
    """Darcy flow, with the Riesz map of its spaces as a second nest for P."""
    square = mesh.create_unit_square(COMM, 64, 64)
    spaces = (fem.functionspace(square, element) for element in (("RT", 1), ("DG", 0)))
    W = ufl.MixedFunctionSpace(*spaces)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (ufl.inner(u, v) + ufl.inner(p, ufl.div(v)) + ufl.inner(ufl.div(u), q)) * ufl.dx
    P = (ufl.inner(u, v) + ufl.inner(ufl.div(u), ufl.div(v)) + ufl.inner(p, q)) * ufl.dx
    x = ufl.SpatialCoordinate(square)
    L = (ufl.inner(x, v) + ufl.inner(ufl.sin(5 * x[0]), q)) * ufl.dx
    blocks = ufl.extract_blocks
    return blocks(a), blocks(L), {}, {"P": blocks(P), "kind": "nest"}


def solution(problem):
    found = problem.solve()
    parts = found if isinstance(found, list | tuple) else [found]
    return np.concatenate([part.x.petsc_vec.array_r for part in parts])


case = sys.argv[1]
a, L, common, only_ours = (nest if case == "nest" else solid)()
ours = LinearProblem(a, L, petsc_options=OURS, petsc_options_prefix="ours_", **common, **only_ours)
if case == "solid with coordinates":
    exec(examples("docs/coupled.md", "python")[0], {"ksp": ours.solver, "V": ours.u.function_space})
theirs = LinearProblem(a, L, petsc_options=MUMPS, petsc_options_prefix="theirs_", **common)
x, exact = solution(ours), solution(theirs)
error, size = COMM.allreduce(np.linalg.norm([x - exact, exact], axis=1) ** 2)
if COMM.rank == 0:
    print(ours.solver.getPythonContext().matvecs, np.sqrt(error / size))
