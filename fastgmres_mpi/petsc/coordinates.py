"""The coordinates that a program has given to PETSc, and not to us."""

import ctypes
from ctypes import c_int, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from . import compat
from .algebra import Owner

_ATTRIBUTE = "fastgmres_coordinates"
_INDEX = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_REALS = ctypes.POINTER(np.ctypeslib.as_ctypes_type(PETSc.RealType))


@ctypes.CFUNCTYPE(c_int, c_void_p, _INDEX, _INDEX, _REALS)
def _keep(handle: int, dimension: int, count: int, values: Any) -> int:
    points = np.empty((count, dimension), PETSc.RealType)
    ctypes.memmove(points.ctypes.data, values, points.nbytes)
    with Owner() as own:
        pc = own(compat.wrapped(handle, own(PETSc.IS().create(PETSc.COMM_SELF))))
        pc.setAttr(_ATTRIBUTE, points)
    return 0


def accept(pc: PETSc.PC) -> None:
    """Make PCSetCoordinates keep its points. A Python PC has no hook for that."""
    compat.call(
        "PetscObjectComposeFunction_Private", c_void_p(pc.handle), b"PCSetCoordinates_C", _keep
    )


def given_to(pc: PETSc.PC) -> NDArray | None:
    """Return this rank's points from PCSetCoordinates."""
    return pc.getAttr(_ATTRIBUTE)


def of_dm(dm: PETSc.DM | None) -> NDArray | None:
    """Collective. Return this rank's points."""
    vector = dm.getCoordinates() if dm else None
    if not (dm and vector):
        return None
    return vector.getArray(readonly=True).real.reshape(-1, dm.getCoordinateDim()).copy()
