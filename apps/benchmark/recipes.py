"""The parts of the peers' preconditioners that PETSc's options cannot express.

Each is installed in a PC that PETSc has set up, and its own set-up is timed too.
"""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

COMM = MPI.COMM_WORLD
# The unknowns of a reservoir's cell, and the place of the pressure among them.
_PHASES = 3
_PRESSURE = 1


def _from_options(prefix: str, A: PETSc.Mat) -> PETSc.PC:
    pc = PETSc.PC().create(COMM)
    pc.setOptionsPrefix(prefix)
    pc.setOperators(A)
    pc.setFromOptions()
    return pc


class Matching:
    """Pearson and Wathen's Schur complement F M^-1 F, with a cycle of multigrid for each F."""

    def __init__(self, F: PETSc.Mat, M: PETSc.Mat) -> None:
        self._F, self._M = F, M

    def install(self, outer: PETSc.PC) -> None:
        self._cycle = _from_options(outer.getOptionsPrefix() + "factor_", self._F)
        self._between = self._M.createVecLeft()
        schur = outer.getFieldSplitSubKSP()[1].getPC()
        schur.setType(PETSc.PC.Type.PYTHON)
        schur.setPythonContext(self)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._cycle.apply(x, y)
        self._M.mult(y, self._between)
        self._cycle.apply(self._between, y)

    def destroy(self, pc: PETSc.PC) -> None:
        self._cycle.destroy()


class CPR:
    """The constrained pressure residual: a cycle of multigrid on the pressure, then block ILU."""

    def __init__(self, rows: sp.csr_matrix, first: int) -> None:
        """The rows are this rank's, and `first` is the number of the first one."""
        self._rows = rows
        self._first = first

    def install(self, outer: PETSc.PC) -> None:
        self._A = outer.getOperators()[0]
        self._weights = self._quasi_impes_weights()
        pressure = self._pressure_matrix()
        self._cycle = _from_options(outer.getOptionsPrefix() + "pressure_", pressure)
        self._ilu = _from_options(outer.getOptionsPrefix() + "smoother_", self._A)
        self._restricted, self._pressure = pressure.createVecs()
        self._residual, self._correction = self._A.createVecs()
        pressure.destroy()
        outer.setType(PETSc.PC.Type.PYTHON)
        outer.setPythonContext(self)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        by_cell = x.array_r.reshape(-1, _PHASES)
        self._restricted.array[:] = np.einsum("ij,ij->i", self._weights, by_cell)
        self._cycle.apply(self._restricted, self._pressure)
        y.set(0)
        y.array[_PRESSURE::_PHASES] = self._pressure.array_r
        self._A.mult(y, self._residual)
        self._residual.aypx(-1, x)
        self._ilu.apply(self._residual, self._correction)
        y.axpy(1, self._correction)

    def destroy(self, pc: PETSc.PC) -> None:
        self._cycle.destroy()
        self._ilu.destroy()

    def _quasi_impes_weights(self) -> NDArray:
        """Return the combination of each cell's equations that has no other unknown of the cell."""
        n = self._rows.shape[0]
        blocks = self._rows[:, self._first : self._first + n].tobsr((_PHASES, _PHASES))
        block_rows = np.repeat(np.arange(n // _PHASES), np.diff(blocks.indptr))
        diagonal = blocks.data[block_rows == blocks.indices]
        unit = np.zeros((len(diagonal), _PHASES, 1))
        unit[:, _PRESSURE] = 1
        weights = np.linalg.solve(diagonal.swapaxes(1, 2), unit)[..., 0]
        return weights / np.abs(weights).max(axis=1, keepdims=True)

    def _pressure_matrix(self) -> PETSc.Mat:
        cells = len(self._weights)
        pattern = np.arange(_PHASES * cells), _PHASES * np.arange(cells + 1)
        restriction = sp.csr_matrix((self._weights.ravel(), *pattern))
        S = (restriction @ self._rows[:, _PRESSURE::_PHASES]).sorted_indices()
        csr = S.indptr.astype(PETSc.IntType), S.indices.astype(PETSc.IntType), S.data
        return PETSc.Mat().createAIJ(((cells, None), (cells, None)), csr=csr, comm=COMM)
