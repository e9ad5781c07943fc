"""Puts a diagnosis into the error that PETSc raises under -ksp_error_if_not_converged."""

import ctypes
from ctypes import byref, c_char_p, c_int, c_void_p

from petsc4py import PETSc

from .compat import call, status

_NOT_CONVERGED = 91
_pending: list[bytes] = []


@ctypes.CFUNCTYPE(c_int, c_void_p, c_int, c_char_p, c_char_p, c_int, c_int, c_char_p, c_void_p)
def _handler(
    comm: int, line: int, name: bytes, file: bytes, code: int, kind: int, text: bytes, _: int
) -> int:
    """It serves once, and passes the error on to the handler that was there before."""
    status("PetscPopErrorHandler")
    text = (text or b"") + _pending.pop() * (code == _NOT_CONVERGED)
    return status(
        "PetscError", c_void_p(comm), line, name, file, code, kind, text.replace(b"%", b"%%")
    )


def add_to_error(ksp: PETSc.KSP, diagnosis: str) -> None:
    """KSPSolve is about to raise it, if at all. An exception from Python would lose its code."""
    call("KSPGetErrorIfNotConverged", c_void_p(ksp.handle), byref(raises := c_int()))
    if raises:
        if not _pending:
            call("PetscPushErrorHandler", _handler, None)
        _pending[:] = [f": {diagnosis}".encode()]
