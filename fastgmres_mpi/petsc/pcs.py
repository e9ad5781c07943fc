"""Selects a PC by name, and looks into a one-level PC."""

import ctypes
from collections.abc import Callable
from ctypes import byref, c_void_p
from functools import cache, partial

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from . import compat
from .algebra import diagonal_of
from .compat import call
from .rows import ASSEMBLED, nonzeros

FACTORED = "ilu", "icc", "sor"
NEED_DIAGONAL = "sor", "eisenstat"
"""These meet a zero on it only in the solve, and on one rank, which leaves the rest waiting."""
_WITH_BLOCKS = {"bjacobi": "PCBJacobiGetSubKSP", "asm": "PCASMGetSubKSP"}
_ZERO_PIVOT = 100 * np.finfo(PETSc.RealType).eps
_PYTHON_TYPES = {
    "auto": "Auto",
    "block_ilu": "pc.BlockILU",
    "cpr": "CPR",
    "direct": "pc.Direct",
    "multilevel": "Multilevel",
    "schur": "Schur",
}


def select(pc: PETSc.PC, name: str) -> None:
    """Set the type by a name that `--pc` takes."""
    if name in _PYTHON_TYPES:
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonType(f"fastgmres_mpi.{_PYTHON_TYPES[name]}")
        return
    try:
        with compat.catching():
            pc.setType("bjacobi" if name == "ilu" and pc.getComm().size > 1 else name)
    except PETSc.Error:
        raise InputError(
            f"there is no preconditioner {name!r}: "
            "use auto, none, ilu, block_ilu, multilevel, schur, cpr, direct "
            "or another PETSc PC type"
        ) from None


@cache
def is_petscs(name: str) -> bool:
    """Return whether this PETSc has a PC type of that name."""
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    try:
        with compat.catching():
            pc.setType(name)
    except PETSc.Error:
        return False
    finally:
        pc.destroy()
    return True


def inner_pc(pc: PETSc.PC) -> PETSc.PC | None:
    """Return the PC that solves this rank's one block in one application, or `pc` if unblocked."""
    getter = _WITH_BLOCKS.get(pc.getType())
    if not getter:
        return pc
    count, ksps = ctypes.c_int64(0), ctypes.POINTER(c_void_p)()
    call(getter, c_void_p(pc.handle), byref(count), None, byref(ksps))
    if count.value != 1:
        return None
    ksp = compat.wrapped(ksps[0], pc)
    return ksp.getPC() if ksp.getType() == "preonly" and ksp.getComm().size == 1 else None


def set_up_steps(
    pc: PETSc.PC, set_up: Callable[[], None], on_blocks: Callable[[], None]
) -> list[Callable[[], None]]:
    """Return the two steps of a set-up, so that it does not depend on the units of the matrix."""

    def scaled(step: Callable[[], None]) -> None:
        _scale_zero_pivot(pc)
        step()

    if pc.getType() in _WITH_BLOCKS:
        return [set_up, partial(scaled, on_blocks)]
    return [partial(scaled, set_up), on_blocks]


def _scale_zero_pivot(pc: PETSc.PC) -> None:
    """PETSc's threshold for a pivot is absolute. An option for it is left in force."""
    inner = inner_pc(pc)
    if not inner or inner.getType() not in ("ilu", "icc"):
        return
    P = inner.getOperators()[1]
    is_given = PETSc.Options(inner.getOptionsPrefix()).hasName("pc_factor_zeropivot")
    if P.getType() in ASSEMBLED and not is_given:
        sizes = np.abs(diagonal_of(P))
        inner.setFactorPivot(_ZERO_PIVOT * sizes.min(initial=1, where=sizes > 0))


def entries(pc: PETSc.PC) -> float | None:
    """Return the entries that an inner PC reads on this rank, or None if that is not known."""
    kind = pc.getType()
    if kind in ("none", "jacobi", "pbjacobi"):
        return 0.0
    matrix = factor_of(pc) if kind in ("ilu", "icc") else pc.getOperators()[1]
    if kind not in FACTORED or not matrix or matrix.getType() not in ASSEMBLED:
        return None
    return nonzeros(matrix) * (1 if kind == "ilu" else 2)


def factor_of(pc: PETSc.PC) -> PETSc.Mat | None:
    """Return the factor matrix, or None if it is another package's or is not yet made."""
    if pc.getFactorSolverType() not in ("petsc", None):
        return None
    try:
        with compat.catching():
            return pc.getFactorMatrix()
    except PETSc.Error:
        return None
