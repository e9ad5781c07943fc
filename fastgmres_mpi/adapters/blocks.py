"""Looks into a one-level PC: what it is on this rank, and its triangular factors."""

import ctypes
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_void_p
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..machine.comms import private
from ..machine.reductions import Reducer
from ..petsc import compat
from ..petsc.compat import call
from ..petsc.rows import ASSEMBLED, aij, as_aij, indexable, local_rows, sbaij
from ..sparse import factors
from ..sparse.factors import Factors

Apply = Callable[[NDArray], NDArray]

FACTORED = "ilu", "icc", "sor"
_ASM_BASIC = 3


def inner_pc(pc: PETSc.PC) -> PETSc.PC | None:
    """What solves this rank's one block, by a single application. Without blocks, `pc` itself."""
    getter = {"bjacobi": "PCBJacobiGetSubKSP", "asm": "PCASMGetSubKSP"}.get(pc.getType())
    if not getter:
        return pc
    count, ksps = ctypes.c_int64(0), ctypes.POINTER(c_void_p)()
    call(getter, c_void_p(pc.handle), byref(count), None, byref(ksps))
    if count.value != 1:
        return None
    ksp = compat.wrapped(ksps[0], pc)
    return ksp.getPC() if ksp.getType() == "preonly" and ksp.getComm().size == 1 else None


def entries(pc: PETSc.PC) -> float | None:
    """That an inner PC reads on this rank. None unless it is of one level."""
    kind = pc.getType()
    if kind in ("none", "jacobi", "pbjacobi"):
        return 0.0
    matrix = _factor(pc) if kind in ("ilu", "icc") else pc.getOperators()[1]
    if kind not in FACTORED or not matrix or matrix.getType() not in ASSEMBLED:
        return None
    return matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] * (1 if kind == "ilu" else 2)


def _factor(pc: PETSc.PC) -> PETSc.Mat | None:
    """None for another package's, and for one that is not yet made."""
    if pc.getFactorSolverType() not in ("petsc", None):
        return None
    try:
        return pc.getFactorMatrix()
    except PETSc.Error:
        return None


class Blocks:
    """A `precond.base.Original`. It holds the PC only inside `of`."""

    def __init__(self, reducer: Reducer) -> None:
        self.reducer = reducer

    @property
    def comm(self) -> Any:
        return private(self.reducer.comm)

    @contextmanager
    def of(self, pc: PETSc.PC, apply: Apply, horizon: float) -> Iterator[None]:
        self.pc, self._apply, self.horizon = pc, apply, horizon
        try:
            yield
        finally:
            del self.pc, self._apply

    def apply(self, v: NDArray) -> NDArray:
        return self._apply(v)

    def factors(self) -> Factors | None:
        inner = inner_pc(self.pc)
        if not (inner and inner.getType() in FACTORED):
            return None
        inner.setUp()  # PETSc may leave that to the next application
        if inner.getType() == "sor":
            omega = np.zeros(1, PETSc.RealType)
            call("PCSORGetOmega", c_void_p(inner.handle), c_void_p(omega.ctypes.data))
            with local_rows(inner.getOperators()[1]) as rows:
                return factors.of_sor(rows.own, float(omega[0]))
        F = _factor(inner)
        if not F or compat.pc_failure(inner):
            return None
        return _factors_again(inner) if F.getType() == "seqbaij" else _read(F)

    def block(self) -> tuple[NDArray | None, bool]:
        pc, inner = self.pc, inner_pc(self.pc)
        assert inner
        names, adds = None, False
        if pc.getType() == "asm":
            sets, kind = ctypes.POINTER(c_void_p)(), ctypes.c_int()
            call("PCASMGetLocalSubdomains", c_void_p(pc.handle), None, byref(sets), None)
            call("PCASMGetType", c_void_p(pc.handle), byref(kind))
            names, adds = compat.wrapped(sets[0], pc).getIndices(), kind.value == _ASM_BASIC
        if (ordering := _described(inner)[1]) != "natural":
            sets = inner.getOperators()[1].getOrdering(ordering)
            order = sets[0].getIndices()
            names = (
                pc.getOperators()[1].getOwnershipRange()[0] + order
                if names is None
                else names[order]
            )
            for index_set in sets:
                index_set.destroy()
        return None if names is None else names.astype(np.int64), adds


def _read(F: PETSc.Mat) -> Factors | None:
    handle = c_void_p(F.handle)
    if not indexable(F):
        return None
    if F.getType() == "seqaij":
        return factors.of_lu(aij(handle, int(F.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])))
    if F.getType() == "seqsbaij" and F.getBlockSize() == 1:
        with sbaij(handle) as stored:
            return factors.of_cholesky(stored)
    return None


def _factors_again(inner: PETSc.PC) -> Factors | None:
    """Factors of dense blocks are those of the same entries, taken one by one."""
    P, pc = inner.getOperators()[1], PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(plain := as_aij(P))
    pc.setType("ilu")
    pc.setFactorLevels(_described(inner)[0])
    try:
        pc.setUp()
        return _read(pc.getFactorMatrix())
    finally:
        pc.destroy()
        plain.destroy()


def _described(pc: PETSc.PC) -> tuple[int, str]:
    """Levels of fill and the ordering, for which PETSc has no getters."""
    text, viewer = ctypes.create_string_buffer(512), c_void_p()
    if pc.getType() != "sor":
        comm = c_void_p(MPI._handleof(MPI.COMM_SELF))
        call("PetscViewerStringOpen", comm, text, ctypes.c_size_t(len(text)), byref(viewer))
        call("PCView", c_void_p(pc.handle), viewer)
        call("PetscViewerDestroy", byref(viewer))
    found = re.search(r"lvls=(\d+),order=(\w+)", text.value.decode())
    return (int(found[1]), found[2]) if found else (0, "natural")
