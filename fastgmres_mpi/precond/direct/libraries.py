"""Factorisations by the parallel libraries that PETSc may have."""

import ctypes

from petsc4py import PETSc

from ...notes import Cause
from ...petsc import compat
from ...petsc.rows import as_aij
from ..base import Unfit
from .base import Factorisation
from .superlu import SuperLU

# MUMPS's errors. After a lack of workspace, PETSc lets only a new analysis go on.
_ERRORS = {
    **dict.fromkeys((-8, -9, -14, -15, -17, -20), Cause.NO_WORKSPACE),
    **dict.fromkeys((-6, -10), Cause.SINGULAR_VALUES),
    -13: Cause.OUT_OF_MEMORY,
}
# ICNTL(7). Minimum degree, minding dense rows, is quick; its own choice, a dissection, fills less.
_MINIMUM_DEGREE, _OWN_CHOICE = 6, 7
# CNTL(1), in place of 0.01.
_STRICT_PIVOTING = 0.5


def has(package: str) -> bool:
    return PETSc.Sys.hasExternalPackage(package)


class Library(Factorisation):
    def __init__(self, package: str) -> None:
        self._package, self._pc, self._F = package, PETSc.PC(), PETSc.Mat()

    def refresh(self, P: PETSc.Mat) -> None:
        A = self._pc.getOperators()[1]
        if A != P:
            (copy := as_aij(P)).copy(A)
            copy.destroy()
        self._call("MatLUFactorNumeric")

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._F.solve(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._F.solveTranspose(x, y)

    def free(self) -> None:
        self._F.destroy()
        self._pc.destroy()
        self.analysed = False

    def _create(self, P: PETSc.Mat) -> None:
        self.free()
        self._pc.create(P.getComm()).setOperators(A := as_aij(P))
        if A is not P:
            A.destroy()  # the PC holds it
        self._pc.setType(PETSc.PC.Type.LU)
        self._pc.setFactorSolverType(self._package)
        self._pc.setFactorSetUpSolverType()
        self._F, self._ranks, self.analysed = self._pc.getFactorMatrix(), P.getComm().size, True

    def _call(self, name: str, *orderings: None) -> None:
        info = (ctypes.c_double * 32)()  # a MatFactorInfo, of which these libraries read nothing
        handles = (ctypes.c_void_p(M.handle) for M in (self._F, self._pc.getOperators()[1]))
        compat.call(name, *handles, *orderings, info)


class SuperLUDist(Library):
    title = "direct (SuperLU_DIST)"

    def __init__(self) -> None:
        super().__init__("superlu_dist")

    def analyse(self, P: PETSc.Mat) -> None:
        """The library gives no estimates, so they are those for SciPy's SuperLU."""
        (serial := SuperLU()).analyse(P)
        self.entries, self.operations = serial.entries, serial.operations
        self._ranks, self.analysed = P.getComm().size, True

    def set_up(self, P: PETSc.Mat) -> None:
        self._create(P)
        self._call("MatLUFactorSymbolic", None, None)
        self.refresh(P)


class Mumps(Library):
    def __init__(self, strict: bool, spare: int) -> None:
        super().__init__("mumps")
        self.title = "direct (MUMPS, strict pivoting)" if strict else "direct (MUMPS)"
        self.strict, self.dissects, self.spare = strict, False, spare
        """`spare` is the percent of workspace beyond MUMPS's estimate."""

    def analyse(self, P: PETSc.Mat) -> None:
        self._create(P)
        self._F.setMumpsIcntl(7, _OWN_CHOICE if self.dissects else _MINIMUM_DEGREE)
        self._F.setMumpsIcntl(14, self.spare)
        self._F.setMumpsIcntl(24, 1)  # a null pivot is set aside, so that the rest is of use
        if self.strict:
            self._F.setMumpsCntl(1, _STRICT_PIVOTING)
        self._call("MatLUFactorSymbolic", None, None)
        self._check()
        self.operations, entries = self._F.getMumpsRinfog(1), self._F.getMumpsInfog(20)
        self.entries = entries if entries >= 0 else -1e6 * entries

    def set_up(self, P: PETSc.Mat) -> None:
        if not self.analysed:
            self.analyse(P)
        self.refresh(P)

    def refresh(self, P: PETSc.Mat) -> None:
        super().refresh(P)
        self._check()
        self.singular = self._F.getMumpsInfog(28) > 0

    @property
    def nbytes(self) -> float:
        """MUMPS's estimate, for the rank that needs the most."""
        return 1e6 * self._F.getMumpsInfog(16)

    def _check(self) -> None:
        if (code := self._F.getMumpsInfog(1)) < 0:
            cause = _ERRORS.get(code, Cause.LIBRARY_FAILED)
            self.singular = cause is Cause.SINGULAR_VALUES
            raise Unfit(cause, "MUMPS", f"INFOG(1) = {code}")
