"""From the names that `--pc` takes to PETSc's PCs."""

from petsc4py import PETSc

from ..errors import InputError


def select(pc: PETSc.PC, name: str) -> None:
    try:
        pc.setType("bjacobi" if name == "ilu" and pc.getComm().size > 1 else name)
    except PETSc.Error:
        raise InputError(
            f"there is no preconditioner {name!r}: use auto, none, ilu or another PETSc PC type"
        ) from None
