"""Factorisations by the parallel libraries that PETSc may have, and any factors as a PC."""

import ctypes
from typing import Protocol

from numpy.typing import NDArray
from petsc4py import PETSc

from ...petsc import compat
from ...petsc.rows import as_aij
from ..base import Unfit

# MUMPS's errors: those that more workspace cures, and those of a singular matrix.
_CRAMPED, _SINGULAR = (-8, -9, -14, -15, -17, -20), (-6, -10)
# ICNTL(7). Minimum degree, minding dense rows, is quick; its own choice, a dissection, fills less.
_MINIMUM_DEGREE, _OWN_CHOICE = 6, 7
# CNTL(1), in place of 0.01.
_STRICT_PIVOTING = 0.5


def has(package: str) -> bool:
    return PETSc.Sys.hasExternalPackage(package)


class Library:
    """An LU whose analysis and factorisation are separate steps. Every method is collective."""

    def __init__(self, A: PETSc.Mat, package: str) -> None:
        self.singular = False
        self._source, self._A = A, as_aij(A)
        self._pc = PETSc.PC().create(A.getComm())
        self._pc.setOperators(self._A)
        self._pc.setType(PETSc.PC.Type.LU)
        self._pc.setFactorSolverType(package)
        self._pc.setFactorSetUpSolverType()
        self._F = self._pc.getFactorMatrix()

    def analyse(self) -> None:
        self._call("MatLUFactorSymbolic", None, None)

    def factor(self) -> None:
        """Also for new values on the same pattern."""
        if self._A is not self._source:
            (copy := as_aij(self._source)).copy(self._A)
            copy.destroy()
        self._call("MatLUFactorNumeric")

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._F.solve(x, y)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._F.solveTranspose(x, y)

    def free(self) -> None:
        self._F.destroy()
        self._pc.destroy()
        if self._A is not self._source:
            self._A.destroy()

    def _call(self, name: str, *orderings: None) -> None:
        info = (ctypes.c_double * 32)()  # a MatFactorInfo, of which these libraries read nothing
        handles = (ctypes.c_void_p(M.handle) for M in (self._F, self._A))
        compat.call(name, *handles, *orderings, info)


class Cramped(Unfit):
    """Delayed pivots have used up the workspace. PETSc lets only a new analysis go on."""


class Mumps(Library):
    def __init__(self, A: PETSc.Mat, dissect: bool, strict: bool, spare: int) -> None:
        """`spare` is the percent of workspace beyond its estimate."""
        super().__init__(A, "mumps")
        self._F.setMumpsIcntl(7, _OWN_CHOICE if dissect else _MINIMUM_DEGREE)
        self._F.setMumpsIcntl(14, spare)
        self._F.setMumpsIcntl(24, 1)  # a null pivot is set aside, so that the rest is of use
        if strict:
            self._F.setMumpsCntl(1, _STRICT_PIVOTING)

    def analyse(self) -> None:
        super().analyse()
        self._check()
        self.operations = self._F.getMumpsRinfog(1)
        self.nbytes = 1e6 * self._F.getMumpsInfog(16)
        """On the rank that needs the most."""

    def factor(self) -> None:
        super().factor()
        self._check()
        self.singular = self._F.getMumpsInfog(28) > 0

    def _check(self) -> None:
        if (code := self._F.getMumpsInfog(1)) in _CRAMPED:
            raise Cramped("its pivoting needed more workspace")
        if code < 0:
            self.singular = code in _SINGULAR
            causes = {-13: "it ran out of memory"} | dict.fromkeys(_SINGULAR, "A is singular")
            raise Unfit(causes.get(code, f"MUMPS failed with INFOG(1) = {code}"))


class Solves(Protocol):
    def solve(self, v: NDArray, z: NDArray, transposed: bool) -> None: ...


class OnArrays:
    """The context of a Python PC, for factors that know no Vec."""

    def __init__(self, factors: Solves) -> None:
        self._factors = factors

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._factors.solve(x.getArray(readonly=True), y.getArray(), False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._factors.solve(x.getArray(readonly=True), y.getArray(), True)
