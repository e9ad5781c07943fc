"""Any preconditioner as a level's smoother or coarse solver, which the C cycle calls back."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...facts.record import Facts
from ...native import address, pointer_to, structs
from ...petsc.algebra import Owner
from ...petsc.rows import vector_for
from ...sparse.halo import Halo
from ...sparse.layout import Layout
from ..base import Maker
from .equations import Equations
from .matrices import as_mat

_POINTER = ctypes.c_void_p
# As in c/common.h, with the context first.
_MAP = ctypes.CFUNCTYPE(ctypes.c_int, _POINTER, _POINTER, _POINTER)
_SMOOTH = ctypes.CFUNCTYPE(ctypes.c_int, _POINTER, ctypes.c_int64, _POINTER, _POINTER, _POINTER)


class PluggedLevel:
    """A `cycle.LevelSolver` that holds its level's matrix as a Mat."""

    def __init__(self, make: Maker, comm: PETSc.Comm, equations: Equations, halo: Halo) -> None:
        self.preconditioner = make()
        self.layout = Layout(np.arange(len(equations)), 0, in_order=True)
        self.nbytes = 0
        self._comm, self._halo = comm, halo
        self._rows = len(equations)
        self._dtype = equations.diagonal.dtype
        self._own = Owner()
        self._A = PETSc.Mat()
        self._callbacks: dict[tuple[str, bool], Any] = {}
        self._error: BaseException | None = None

    def fill(self, equations: Equations) -> None:
        new, M = as_mat(equations, self._halo, self._comm), self.preconditioner
        M.facts = Facts(new)
        is_first = not self._A
        self._own.free()
        self._A = self._own(new)
        self._v = self._own(vector_for(new, columns=True))
        self._w = self._own(self._v.duplicate())
        self.nbytes = int(new.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]) * (
            self._dtype.itemsize + 4
        )
        if is_first:
            M.set_up(new)
        else:
            M.refresh(new)

    def free(self) -> None:
        self.preconditioner.free()
        self.preconditioner.facts = None
        self._own.free()
        self._callbacks.clear()

    def raise_pending(self) -> None:
        """An exception can't pass through the C code, so it has waited here."""
        error, self._error = self._error, None
        if error:
            raise error from error.__cause__  # and not from the cycle's own, which blames MPI

    def _callback(self, kind: Any, method: Callable[..., None], transposed: bool) -> int | None:
        def guarded(context: int, *arguments: int) -> int:
            try:
                method(transposed, *arguments)
            except BaseException as error:
                self._error = error
                return 1
            return 0

        callback = self._callbacks[method.__name__, transposed] = kind(guarded)
        return pointer_to(callback)

    def _vector(self, pointer: int) -> NDArray:
        """Return the rows of a packed vector, in place."""
        size = self.layout.length * self._dtype.itemsize
        return np.frombuffer((ctypes.c_char * size).from_address(pointer), self._dtype)[
            : self._rows
        ]

    def _inverse_times(self, v: NDArray, transposed: bool) -> NDArray:
        self._v.setArray(v)
        self.preconditioner.solve(self._v, self._w, transposed)
        return self._w.getArray(readonly=True)

    def _times(self, v: NDArray, transposed: bool) -> NDArray:
        self._v.setArray(v)
        (self._A.multTranspose if transposed else self._A.mult)(self._v, self._w)
        return self._w.getArray(readonly=True)


class PluggedCoarseSolver(PluggedLevel):
    def install(self, level: structs.Level, transposed: bool) -> None:
        level.solvers[transposed] = structs.Map(self._callback(_MAP, self._solve, transposed))

    def _solve(self, transposed: bool, r: int, x: int) -> None:
        self._vector(x)[:] = self._inverse_times(self._vector(r), transposed)


class PluggedSmoother(PluggedLevel):
    """The cycle holds residuals divided by the diagonal E, or, transposed, corrections times E."""

    def fill(self, equations: Equations) -> None:
        super().fill(equations)
        self._scales = np.ones(self.layout.length, self._dtype)
        self._E = self._scales[: self._rows]
        self._E[:] = equations.diagonal

    def install(self, level: structs.Level, transposed: bool) -> None:
        level.smoothers[transposed] = structs.Smoother(
            self._callback(_SMOOTH, self._smooth, transposed),
            self._callback(_MAP, self._finish_product, transposed),
            self._callback(_MAP, self._begin_product, transposed),
            scales=address(self._scales),
        )

    def _smooth(self, transposed: bool, from_zero: int, r: int, x: int, s: int) -> None:
        """x += M^-1 (r - A x)"""
        of_residual, of_solution = (1, self._E) if transposed else (self._E, 1)
        residual, solution = of_residual * self._vector(r), self._vector(x)
        if from_zero:
            solution[:] = 0
        else:
            residual -= self._times(solution / of_solution, transposed)
        solution += of_solution * self._inverse_times(residual, transposed)

    def _finish_product(self, transposed: bool, x: int, s: int) -> None:
        """s = A x"""
        if transposed:
            self._vector(s)[:] = self._times(self._vector(x) / self._E, transposed)
        else:
            self._vector(s)[:] = self._times(self._vector(x), transposed) / self._E

    def _begin_product(self, transposed: bool, x: int, s: int) -> None:
        """`_finish_product` does it all."""
