"""Reads the triangular factors of this rank's block of a one-level PC."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.comms import private
from ..machine.reductions import Reducer
from ..petsc import compat
from ..petsc.compat import call
from ..petsc.internals import factor_ordering
from ..petsc.pcs import FACTORED, factor_of, inner_pc
from ..petsc.rows import aij, as_aij, indexable, local_rows, nonzeros, sbaij
from ..sparse import factors
from ..sparse.factors import Factors
from ..sparse.rows import CSR
from ..sparse.triangles import Ways

Apply = Callable[[NDArray], NDArray]

_ASM_BASIC = 3


class Blocks:
    """A `sparse.copies.base.Original`. It holds the PC only inside `of`."""

    def __init__(self, reducer: Reducer, transposed: bool) -> None:
        self.reducer, self.transposed = reducer, transposed

    @property
    def comm(self) -> Any:
        return private(self.reducer.comm)

    @contextmanager
    def of(
        self, pc: PETSc.PC, inverses: CSR | None, apply: Apply, horizon: float
    ) -> Iterator[None]:
        self.pc, self._apply, self.horizon = pc, apply, horizon
        self._inverses = inverses
        try:
            yield
        finally:
            del self.pc, self._apply, self._inverses

    def apply(self, v: NDArray) -> NDArray:
        return self._apply(v)

    def factors(self) -> Factors | None:
        found = self._factors()
        if found and self.transposed:
            return found._replace(triangles=found.triangles.transposed(len(found.pivots)))
        return found

    def inverses(self) -> CSR | None:
        D = self._inverses
        return D.transposed(len(D)) if D is not None and self.transposed else D

    def _factors(self) -> Factors | None:
        inner = inner_pc(self.pc)
        if not (inner and inner.getType() in FACTORED):
            return None
        if not compat.is_lagged(self.pc):  # a block hears of that only in the next application
            inner.setUp()  # PETSc may leave that to the next application
        if inner.getType() == "sor":
            omega = np.zeros(1, PETSc.RealType)
            call("PCSORGetOmega", c_void_p(inner.handle), c_void_p(omega.ctypes.data))
            with local_rows(inner.getOperators()[1]) as rows:
                return factors.of_sor(rows.own, float(omega[0]))
        F = factor_of(inner)
        if not F or compat.pc_failure(inner):
            return None
        return _factors_again(inner) if F.getType() == "seqbaij" else _read(F)

    def block(self) -> tuple[NDArray | None, Ways]:
        pc, inner = self.pc, inner_pc(self.pc)
        assert inner
        indices, adds = None, False
        if pc.getType() == "asm":
            sets, kind = ctypes.POINTER(c_void_p)(), ctypes.c_int()
            call("PCASMGetLocalSubdomains", c_void_p(pc.handle), None, byref(sets), None)
            call("PCASMGetType", c_void_p(pc.handle), byref(kind))
            indices, adds = compat.wrapped(sets[0], pc).getIndices(), kind.value == _ASM_BASIC
        if inner.getType() != "sor" and (ordering := factor_ordering(inner)) != "natural":
            sets = inner.getOperators()[1].getOrdering(ordering)
            order = sets[0].getIndices()
            indices = (
                pc.getOperators()[1].getOwnershipRange()[0] + order
                if indices is None
                else indices[order]
            )
            for index_set in sets:
                index_set.destroy()
        ways = Ways(adds, True) if self.transposed else Ways(True, adds)
        return None if indices is None else indices.astype(np.int64), ways


def _read(F: PETSc.Mat) -> Factors | None:
    handle = c_void_p(F.handle)
    if not indexable(F):
        return None
    if F.getType() == "seqaij":
        return factors.of_lu(aij(handle, int(nonzeros(F))))
    if F.getType() == "seqsbaij" and F.getBlockSize() == 1:
        with sbaij(handle) as stored:
            return factors.of_cholesky(stored)
    return None


def _factors_again(inner: PETSc.PC) -> Factors | None:
    """Factors of dense blocks are those of the same entries, taken one by one."""
    P, pc = inner.getOperators()[1], PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(plain := as_aij(P))
    pc.setType("ilu")
    pc.setFactorLevels(compat.factor_levels(inner))
    try:
        pc.setUp()
        return _read(pc.getFactorMatrix())
    finally:
        pc.destroy()
        plain.destroy()
