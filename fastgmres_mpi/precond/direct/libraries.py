"""The parallel factorisation, by MUMPS where PETSc has it."""

import ctypes

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ...machine.collectives import anywhere
from ...notes import Cause
from ...petsc import compat
from ...petsc.algebra import Owner, diagonal_of, is_symmetric, plus_diagonal
from ...petsc.rows import in_aij, pattern_key
from ..base import Recipe, Unfit, recipe_of
from ..memory import need
from .base import Factorisation, require_entries

# MUMPS's errors. After a lack of workspace, PETSc lets only a new analysis go on.
_ERRORS = {
    **dict.fromkeys((-8, -9, -14, -15, -17, -20), Cause.NO_WORKSPACE),
    **dict.fromkeys((-6, -10), Cause.SINGULAR_VALUES),
    **dict.fromkeys((-5, -7, -13), Cause.OUT_OF_MEMORY),
}
# ICNTL(7). Minimum degree, minding dense rows, is quick; its own choice, a dissection, fills less.
ORDERINGS = {"amd": 6, "automatic": 7}
# After a shortage the workspace grows by this factor, up to this percent.
_MORE_WORKSPACE, _MOST_WORKSPACE = 4, 10**5
# CNTL(1), in place of 0.01.
_STRICT_PIVOTING = 0.5


def has(package: str) -> bool:
    return PETSc.Sys.hasExternalPackage(package)


def _is_only_called_hermitian(A: PETSc.Mat) -> bool:
    """A complex PETSc then refuses L D L^T, even if the values are real."""
    return all(A.isHermitianKnown()) and not all(A.isSymmetricKnown())


class Mumps(Factorisation):
    """With `symmetric` it factors as L D L^T. `workspace` is the percent beyond MUMPS's estimate.

    It reads the `-mat_mumps_` options that have the prefix.
    """

    def __init__(
        self,
        symmetric: bool = False,
        strict_pivoting: bool = False,
        ordering: str = "amd",
        workspace: int = 60,
        prefix: str | None = None,
    ) -> None:
        self.one_triangle = symmetric
        self.strict = strict_pivoting
        self.ordering = ordering
        self.workspace = workspace
        self._prefix = prefix
        self._pc, self._F = PETSc.PC(), PETSc.Mat()
        self._pattern: tuple = ()

    @property
    def title(self) -> str:  # type: ignore[override]
        remarks = ["MUMPS"] + ["symmetric"] * self.one_triangle + ["strict pivoting"] * self.strict
        return f"direct ({', '.join(remarks)})"

    def recipe(self) -> Recipe:
        return recipe_of(
            "direct",
            library="mumps",
            symmetric=self.one_triangle,
            strict_pivoting=self.strict,
            ordering=self.ordering,
            workspace=self.workspace,
        )

    def analyse(self, P: PETSc.Mat) -> None:
        if not has("mumps"):
            raise Unfit(Cause.NO_LIBRARY, "MUMPS")
        self._gaps = self.one_triangle and anywhere(P.comm.tompi4py(), not diagonal_of(P).all())
        self._create(P)
        self._F.setMumpsIcntl(7, ORDERINGS[self.ordering])
        self._F.setMumpsIcntl(14, self.workspace)
        self._F.setMumpsIcntl(24, 1)  # PETSc must know of it by now, to turn ScaLAPACK off
        if self.strict:
            self._F.setMumpsCntl(1, _STRICT_PIVOTING)
        if self.one_triangle:
            self._call("MatCholeskyFactorSymbolic", None)
        else:
            self._call("MatLUFactorSymbolic", None, None)
        self._check()
        self.operations, entries = self._F.getMumpsRinfog(1), self._F.getMumpsInfog(20)
        self.entries = entries if entries >= 0 else -1e6 * entries

    def set_up(self, P: PETSc.Mat) -> None:
        if not self.analysed:
            require_entries(P)
            self.analyse(P)
            need(self.nbytes, P.comm.tompi4py())
        self.refresh(P)

    def refresh(self, P: PETSc.Mat) -> None:
        if self.one_triangle and not is_symmetric(P):
            raise Unfit(Cause.NOT_SYMMETRIC)
        if not self._take(P):  # a dense matrix's zeros are no part of its copy's pattern
            self.analyse(P)
        # Null pivots are set aside, so that the rest of a singular matrix's factors is of use.
        self._factor(P, detects_null_pivots=True)
        self.singular = self._F.getMumpsInfog(28) > 0
        misled = self.singular and self.null_vector(P) is None  # by MUMPS's scaling
        self.singular &= not misled
        is_indefinite = self.one_triangle and self._F.getMumpsInfog(12) > 0
        if (misled and self.one_triangle) or (is_indefinite and not self.is_stable(P)):
            raise Unfit(Cause.UNSTABLE)
        if misled:
            self._factor(P, detects_null_pivots=False)

    def apply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._F.solve(x, y)

    def apply_transpose(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._F.solveTranspose(x, y)

    def solve_columns(self, V: NDArray, transposed: bool) -> NDArray:
        V, comm = np.ascontiguousarray(V, PETSc.ScalarType), self._F.getComm()
        Z, rows = np.empty_like(V), self._F.getSizes()[0]
        with Owner() as own:
            if len(V) == 1:
                x, y = (own(PETSc.Vec().createWithArray(v, rows, comm=comm)) for v in (V, Z))
                self.solve(x, y, transposed)
                return Z
            sizes = rows, (PETSc.DECIDE, len(V))
            B, X = (own(PETSc.Mat().createDense(sizes, array=M.T, comm=comm)) for M in (V, Z))
            name = "MatMatSolveTranspose" if transposed and not self.one_triangle else "MatMatSolve"
            compat.call(name, *(ctypes.c_void_p(M.handle) for M in (self._F, B, X)))
        return Z

    def free(self) -> None:
        self._F.destroy()
        self._pc.destroy()
        self.analysed = False

    @property
    def nbytes(self) -> float:
        """MUMPS's estimate, for the rank that needs the most."""
        return 1e6 * self._F.getMumpsInfog(16)

    def _factor(self, P: PETSc.Mat, detects_null_pivots: bool) -> None:
        while True:
            try:
                return self._factor_once(detects_null_pivots)
            except Unfit as unfit:
                if unfit.note.cause is not Cause.NO_WORKSPACE or self.workspace > _MOST_WORKSPACE:
                    raise
            self.workspace *= _MORE_WORKSPACE
            self.analyse(P)
            need(self.nbytes, P.comm.tompi4py())

    def _factor_once(self, detects_null_pivots: bool) -> None:
        self._F.setMumpsIcntl(24, detects_null_pivots)
        self._call("MatCholeskyFactorNumeric" if self.one_triangle else "MatLUFactorNumeric")
        self._check()

    def _create(self, P: PETSc.Mat) -> None:
        self.free()
        self._pc.create(P.getComm()).setOptionsPrefix(self._prefix)
        self._take(P)
        self._pc.setType(PETSc.PC.Type.CHOLESKY if self.one_triangle else PETSc.PC.Type.LU)
        self._pc.setFactorSolverType("mumps")
        self._pc.setFactorSetUpSolverType()
        self._F = self._pc.getFactorMatrix()
        self._F.setOptionsPrefix(self._prefix)
        self._ranks = P.getComm().size
        self.analysed = True

    def _take(self, P: PETSc.Mat) -> bool:
        """Hand MUMPS these values. Returns whether their pattern is that of the last."""
        with in_aij(P) as plain, Owner() as own:
            # PETSc finds a row's part of the upper triangle by its diagonal entry.
            A = own(plus_diagonal(plain, np.zeros(P.getLocalSize()[0]))) if self._gaps else plain
            if self.one_triangle and _is_only_called_hermitian(A):
                A = own(A.copy())
                A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._pc.setOperators(A, A)
            # With -ksp_error_if_not_converged, PETSc would raise an error that another try mends.
            compat.call("MatSetErrorIfFailure", ctypes.c_void_p(A.handle), 0)
            before, self._pattern = self._pattern, pattern_key(A)
        return not anywhere(P.comm.tompi4py(), self._pattern != before)

    def _call(self, name: str, *orderings: None) -> None:
        info = (ctypes.c_double * 32)()  # a MatFactorInfo, of which MUMPS reads nothing
        handles = (ctypes.c_void_p(M.handle) for M in (self._F, self._pc.getOperators()[1]))
        compat.call(name, *handles, *orderings, info)

    def _check(self) -> None:
        code = self._F.getMumpsInfog(1)
        if code < 0:
            cause = _ERRORS.get(code, Cause.LIBRARY_FAILED)
            self.singular = cause is Cause.SINGULAR_VALUES
            raise Unfit(cause, "MUMPS", f"INFOG(1) = {code}")
