"""A PC's options as plain data, into and out of PETSc's options database."""

import ctypes
import itertools
from collections.abc import Mapping

from petsc4py import PETSc

from . import compat

Value = str | int | float | bool | None

# A PC and the solvers inside it read options that begin like this.
_OF_A_PC = "pc_", "sub_", "mg_", "fieldsplit_", "redundant_", "mat_mumps_", "mat_superlu_"
_OF_ITS_OWNER = "pc_type", "pc_python_type", "pc_fastgmres_", "pc_view"
_serials = itertools.count()


def was_read(name: str) -> bool:
    """Return whether this rank's PETSc has asked for the option. The name has no dash."""
    used = ctypes.c_int(0)
    compat.call("PetscOptionsUsed", None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def of_pc(prefix: str | None) -> dict[str, Value]:
    """Return those that a PC with this prefix may have read."""
    given = PETSc.Options(prefix).getAll()
    names = (name for name in given if name.startswith(_OF_A_PC))
    return {name: given[name] or None for name in names if not name.startswith(_OF_ITS_OWNER)}


class PrivateOptions:
    """They stay in the database until `remove`, under a prefix that nothing else has."""

    def __init__(self, options: Mapping[str, Value]) -> None:
        self.prefix = f"fastgmres_{next(_serials)}_"
        self.names = list(options)
        for name, value in options.items():
            PETSc.Options(self.prefix)[name] = value

    def remove(self) -> None:
        while self.names:
            PETSc.Options(self.prefix).delValue(self.names.pop())
