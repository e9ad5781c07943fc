"""The solver of the coarsest level."""

import ctypes
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from ... import native
from ...machine.threads import one_blas_thread
from ...native import address, pointer_to, structs
from ...sparse.halo import Halo
from ...sparse.layout import Layout
from .equations import NOISE, Equations


class PseudoInverse:
    """It is dense and on one rank. The matrix may be singular."""

    def __init__(self, equations: Equations, halo: Halo) -> None:
        self.layout = Layout(np.arange(len(equations)), 0)
        self._inverses = np.zeros((2, self.layout.length, self.layout.length), equations.sums.dtype)
        """Of the matrix and of its transpose."""
        self._structs = [structs.Dense(len(each), address(each)) for each in self._inverses]
        self.nbytes = self._inverses.nbytes

    def install(self, level: structs.Level, transposed: bool) -> None:
        kernel = pointer_to(native.kernel("multiply_dense", self._inverses.dtype))
        level.solvers[transposed] = structs.Map(kernel, ctypes.addressof(self._structs[transposed]))

    def install_for_panels(self, level: structs.Level) -> None:
        kernel = pointer_to(native.kernel("multiply_dense_panel", self._inverses.dtype))
        level.solvers[0] = structs.Map(kernel, ctypes.addressof(self._structs[0]))

    def fill(self, equations: Equations) -> None:
        assert equations.summed_diagonal is not None
        if not len(equations):
            return
        A, n, d = equations.rows.own, len(equations), equations.summed_diagonal**-0.5
        dense = np.zeros((n, n), self._inverses.dtype)
        dense[A.row_indices(), A.columns] = A.values
        with one_blas_thread():
            scaled = np.nan_to_num(d[:, None] * dense * d, posinf=0, neginf=0)
            inverse = d[:, None] * _pseudo_inverse(scaled) * d
        self._inverses[:, :n, :n] = inverse, inverse.T

    def free(self) -> None:
        """It holds only arrays."""


def _pseudo_inverse(A: NDArray) -> NDArray:
    """The SVD costs ten inversions, so it is only for a matrix that may be singular."""
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(A)
        if len(A) * np.abs(inverse).max() < 0.01 / NOISE:
            return inverse
    U, s, Vh = np.linalg.svd(A)
    kept = s > NOISE
    return (U[:, kept] / s[kept] @ Vh[kept]).conj().T
