"""Registers fastGMRES as a KSP type, with the norms that it supports."""

import ctypes
from ctypes import c_int, c_void_p

from petsc4py import PETSc

from . import compat

NAME, PYTHON_TYPE = "fastgmres", "fastgmres_mpi.FastGMRES"

_PETSC_ERR_LIB = 76


@ctypes.CFUNCTYPE(c_int, c_void_p)
def _create(ksp: int) -> int:
    try:
        compat.call("KSPSetType", c_void_p(ksp), b"python")
        compat.call("KSPPythonSetType", c_void_p(ksp), PYTHON_TYPE.encode())
    except PETSc.Error as error:
        return error.ierr if error.ierr > 0 else _PETSC_ERR_LIB
    return 0


def register() -> None:
    """After this, `-ksp_type fastgmres` and `ksp.setType("fastgmres")` select fastGMRES."""
    compat.call("KSPRegister", NAME.encode(), _create)


def allow_no_norm(ksp: PETSc.KSP) -> None:
    for side in (PETSc.PC.Side.LEFT, PETSc.PC.Side.RIGHT):
        last_choice = ctypes.c_int64(1)
        compat.call(
            "KSPSetSupportedNorm", c_void_p(ksp.handle), PETSc.KSP.NormType.NONE, side, last_choice
        )
