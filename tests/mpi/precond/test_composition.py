"""Preconditioners that contain others."""

import numpy as np
import pytest
import scipy.sparse as sp
import systems as s
from petsc4py import PETSc

from fastgmres_mpi.adapters.pc import PythonPC
from fastgmres_mpi.precond.base import Preconditioner
from fastgmres_mpi.precond.builtin import Builtin
from fastgmres_mpi.precond.multilevel.multigrid import Multigrid

DIFFUSION = s.convection(220, wind=0.01)  # so large that its second level stays on all ranks
N = DIFFUSION.shape[0]
# Even rows are a diffusing field, and odd rows a reacting one.
A = sp.csr_matrix(
    sp.kron(DIFFUSION, [[1, 0], [0, 0]]) + sp.kron(sp.identity(N), [[0, 1e-3], [-0.1, 2]])
)
A.eliminate_zeros()


class TwoBlocks(Preconditioner):
    def __init__(self, *children):
        self.children = children

    def set_up(self, P):
        rows = np.arange(*P.getOwnershipRange(), dtype=PETSc.IntType)
        self._fields = [PETSc.IS().createGeneral(rows[rows % 2 == k], P.comm) for k in (0, 1)]
        for child, field in zip(self.children, self._fields, strict=True):
            child.set_up(P.createSubMatrix(field, field))

    def apply(self, x, y):
        for child, field in zip(self.children, self._fields, strict=True):
            v, z = x.getSubVector(field), y.getSubVector(field)
            child.apply(v, z)
            x.restoreSubVector(field, v)
            y.restoreSubVector(field, z)


def make_ksp(M, method):
    ksp = PETSc.KSP().create(s.WORLD)
    ksp.setOperators(s.to_mat(A))
    with s.options(method | {"ksp_pc_side": "right", "ksp_rtol": 1e-7}):
        ksp.setFromOptions()
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(PythonPC(M))
    return ksp


@pytest.mark.parametrize(
    "method, flexible",
    [(s.DROP_IN, True), ({"ksp_type": "fgmres"}, True), ({"ksp_type": "gmres"}, False)],
    ids=["fastgmres", "fgmres", "gmres"],
)
def test_a_nested_multigrid_suits_its_cycle_to_the_ksp(method, flexible):
    ksp = make_ksp(M := TwoBlocks(Multigrid(), Builtin("jacobi")), method)
    assert s.steps_to_solve(ksp, A) < 25
    assert (M.reductions > 0) == flexible  # only the K-cycle takes inner products
    ksp.destroy()


def test_the_reductions_of_a_nested_multigrid_are_counted():
    ksp = make_ksp(M := TwoBlocks(Multigrid(), Builtin("jacobi")), s.DROP_IN)
    steps = s.steps_to_solve(ksp, A)
    assert M.reductions >= steps
    assert ksp.getPythonContext().reductions >= M.reductions + steps
    ksp.destroy()


def test_the_view_shows_the_tree(tmp_path):
    ksp = make_ksp(TwoBlocks(Multigrid(), Builtin("jacobi")), s.DROP_IN)
    s.steps_to_solve(ksp, A)
    path = s.WORLD.bcast(tmp_path / "view")
    ksp.view(viewer := PETSc.Viewer().createASCII(str(path), comm=s.WORLD))
    viewer.destroy()
    ksp.destroy()
    s.WORLD.Barrier()
    lines = path.read_text().splitlines()
    starts = "composite,", "multilevel,", f"level 0: rows {N},", "jacobi,"
    found = [next(line for line in lines if line.strip().startswith(text)) for text in starts]
    assert found == sorted(found, key=lines.index)
    depths = [len(line) - len(line.lstrip()) for line in found]
    assert np.diff(depths).tolist() == [2, 2, -2]
