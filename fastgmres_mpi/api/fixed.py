"""The choice of `auto` as a fixed linear operator, for a Krylov method that is not ours."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.linalg import eigvalsh

from ..adapters.pc import PythonPC
from ..auto.runner import Runner
from ..auto.settings import Settings, excluded
from ..native.storage import noise_of
from ..petsc import compat, vectors
from ..petsc.algebra import Owner
from ..petsc.real_form import PETSC_IS_REAL, Form
from ..precond.base import Usage
from . import operands
from .lifetime import LOCK, Resources

# So many Lanczos steps must find no eigenvalue below minus this share of the largest.
_LANCZOS_STEPS, _ROUNDING = 12, 1e-10


class FixedPreconditioner:
    """It serves one process, and is freed when it is dropped."""

    def __init__(self, A: Any, symmetric: bool) -> None:
        """With `symmetric`, a choice that is not positive definite gives way to the next."""
        with LOCK, compat.untrapped(), np.errstate(all="ignore"):
            resources = Resources(self, MPI.COMM_SELF)
            self._P, self._form = operands.matrix(A, MPI.COMM_SELF, operands.Properties())
            resources.callback(self._P.destroy)
            self._M = M = Runner()
            self._pc = PETSc.PC().createPython(PythonPC(M), MPI.COMM_SELF)
            resources.callback(self._pc.destroy)
            self._choose(frozenset(), symmetric)
            while symmetric and M.choice not in ("", "none") and not self._is_positive():
                self._choose(M.settings.exclude | excluded([M.choice]), symmetric)

    def apply(self, v: NDArray, adjoint: bool = False) -> NDArray:
        if self._form is Form.TWO_ROWS:  # a real form's need not commute with i, but this mean does
            return (self._in_real_form(v, adjoint) - 1j * self._in_real_form(1j * v, adjoint)) / 2
        if PETSC_IS_REAL and np.iscomplexobj(v):
            return self._apply(v.real, adjoint) + 1j * self._apply(v.imag, adjoint)
        return self._apply(v.conj(), True).conj() if adjoint else self._apply(v, False)

    def _choose(self, exclude: frozenset[str], symmetric: bool) -> None:
        self._pc.reset()
        self._M.forget_choice()
        self._M.configure(Settings(exclude=exclude))
        self._pc.setOperators(self._P, self._P)
        self._pc.setUp()
        self._M.serve_other_ksp()
        self._M.set_usage(Usage(symmetric=symmetric))

    def _is_positive(self) -> bool:
        if not all(part.symmetric for _, part in self._M.walk()):
            return False
        v = noise_of(self._P.getSize()[0])
        basis, images = [v / np.linalg.norm(v)], []
        for _ in range(min(_LANCZOS_STEPS, len(v))):
            images.append(self._apply(basis[-1], False))
            basis.append(np.linalg.qr(np.column_stack([*basis, images[-1]]))[0][:, -1])
        projected = np.conj(basis[:-1]) @ np.transpose(images)
        if not np.isfinite(projected).all():
            return False
        values = eigvalsh(projected)
        return bool(values[0] > -_ROUNDING * values[-1])

    def _in_real_form(self, v: NDArray, transposed: bool) -> NDArray:
        z = self._apply(self._form.for_petsc(v[:, None])[:, 0], transposed)
        return self._form.for_user(z[:, None])[:, 0]

    def _apply(self, v: NDArray, transposed: bool) -> NDArray:
        with LOCK, compat.untrapped(), np.errstate(all="ignore"), Owner() as own:
            x, y = map(own, self._P.createVecs())
            vectors.write(v, x)
            self._M.solve(x, y, transposed)
            return vectors.local(y)
