"""Between PETSc's PCs and the table of our own preconditioners."""

from petsc4py import PETSc

from ..errors import InputError
from ..precond import PRECONDITIONERS

_CHOOSERS = {"auto": ("fastgmres_mpi.Auto",), "direct": ("fastgmres_mpi.pc.Direct",)}


def select(pc: PETSc.PC, name: str) -> None:
    """By a name that `--pc` takes."""
    own = PRECONDITIONERS[name].petsc_types if name in PRECONDITIONERS else _CHOOSERS.get(name)
    types = own or (name,)
    kind = types[0 if pc.getComm().size == 1 else -1]
    if own and "." in kind:
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonType(kind)
        return
    try:
        pc.setType(kind)
    except PETSc.Error:
        raise InputError(
            f"there is no preconditioner {name!r}: "
            "use auto, none, ilu, multilevel, direct or another PETSc PC type"
        ) from None
