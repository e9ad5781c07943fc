"""Between PETSc's PCs and the table of our own preconditioners."""

from petsc4py import PETSc

from ..errors import InputError
from ..precond import PRECONDITIONERS
from ..precond.base import Packable


def select(pc: PETSc.PC, name: str) -> None:
    """By a name that `--pc` takes."""
    types = PRECONDITIONERS[name].petsc_types if name in PRECONDITIONERS else (name,)
    try:
        pc.setType(types[0 if pc.getComm().size == 1 else -1])
    except PETSc.Error:
        raise InputError(
            f"there is no preconditioner {name!r}: use auto, none, ilu or another PETSc PC type"
        ) from None


def stand_in(pc: PETSc.PC) -> type[Packable] | None:
    """The one of ours that may be able to copy it."""
    return next((k for k in PRECONDITIONERS.values() if pc.getType() in k.petsc_types), None)
