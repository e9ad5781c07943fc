"""The solver of the coarsest level."""

import ctypes

import numpy as np

from ... import native
from ...machine.threads import one_blas_thread
from ...native import address, pointer_to, structs
from ...sparse.layout import Layout
from .equations import NOISE, Equations


class PseudoInverse:
    """It is dense and on one rank. The matrix may be singular."""

    def __init__(self, equations: Equations) -> None:
        self.layout = Layout(np.arange(len(equations)), 0)
        self._inverse = np.zeros((self.layout.length,) * 2, equations.diagonal.dtype)
        self._struct = structs.Dense(self.layout.length, address(self._inverse))
        self.nbytes = self._inverse.nbytes

    def install(self, level: structs.Level) -> None:
        kernel = native.kernel("multiply_dense", self._inverse.dtype)
        level.solver = structs.Map(pointer_to(kernel), ctypes.addressof(self._struct))

    def fill(self, equations: Equations) -> None:
        assert equations.summed_diagonal is not None
        A, n, d = equations.rows.own, len(equations), equations.summed_diagonal**-0.5
        dense = np.zeros((n, n), self._inverse.dtype)
        dense[A.row_indices(), A.columns] = A.values
        with one_blas_thread():
            U, s, Vh = np.linalg.svd(np.nan_to_num(d[:, None] * dense * d, posinf=0, neginf=0))
            kept = s > NOISE
            self._inverse[:n, :n] = d[:, None] * (U[:, kept] / s[kept] @ Vh[kept]).conj().T * d

    def free(self) -> None:
        """MPI holds nothing for it."""
