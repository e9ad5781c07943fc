"""What PETSc offers to a KSP that is written in C, and petsc4py not to one in Python."""

import ctypes
from ctypes import c_int, c_void_p
from functools import cache

from petsc4py import PETSc

from . import compat

NAME, PYTHON_TYPE = "fastgmres", "fastgmres_mpi.FastGMRES"

_PETSC_ERR_LIB = 76
_BuildSolution = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
# A KSP's table of functions follows its header, within this many words.
_HEADER = 160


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


class _Builder:
    """Stands before petsc4py's `buildsolution`, which can't answer a caller without a vector."""

    def __init__(self, word: int, theirs: int) -> None:
        self.word, self.theirs, self._call = word, theirs, _BuildSolution(theirs)
        self._held = _BuildSolution(self._build)
        self.ours = ctypes.cast(self._held, c_void_p).value

    def _build(self, ksp: int, vector: int | None, answer: int) -> int:
        target = c_void_p(vector)
        if not vector:
            compat.call("KSPGetSolution", c_void_p(ksp), ctypes.byref(target))
        return self._call(ksp, target, answer)


def _words(ksp: PETSc.KSP) -> ctypes.Array:
    return (c_void_p * _HEADER).from_address(ksp.handle)


@cache
def _builder() -> _Builder | None:
    """PETSc has no setter for that function. A KSP that has the default one shows where it lies."""
    ksp, default = PETSc.KSP().create(PETSc.COMM_SELF), compat.function("KSPBuildSolutionDefault")
    try:
        ksp.setType(PETSc.KSP.Type.RICHARDSON)
        places = [i for i, word in enumerate(_words(ksp)) if word == default]
        ksp.setType(PETSc.KSP.Type.PYTHON)
        return _Builder(places[0], _words(ksp)[places[0]]) if len(places) == 1 else None
    finally:
        ksp.destroy()


def supply_solution_vector(ksp: PETSc.KSP) -> None:
    """From now on, KSPBuildSolution without a vector uses the KSP's own, as for gmres."""
    if (builder := _builder()) and _words(ksp)[builder.word] == builder.theirs:
        _words(ksp)[builder.word] = builder.ours
