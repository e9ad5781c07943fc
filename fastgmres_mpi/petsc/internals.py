"""What released features need of PETSc, and its public interface does not give.

Nothing else relies on PETSc's internals. Each function has a safe result for an unknown version.
"""

import ctypes
import math
import re
from collections.abc import Callable
from ctypes import byref, c_int, c_void_p
from functools import cache

from mpi4py import MPI
from petsc4py import PETSc

from .compat import call, function

KNOWN_VERSION = (3, 18) <= PETSc.Sys.getVersion()[:2] <= (3, 26)
_BuildSolution = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
# A KSP's table of functions follows its header, within this many words.
_HEADER = 160


def default_tolerance(test: Callable[[int, float], int], least: float) -> float | None:
    """Return the norm that KSPConvergedDefault accepts, if it lies from `least` to 1 / `least`.

    At iteration 0 that test applies a left preconditioner to b, and it has no getter for the
    result. Bisection reads it off, which saves an application of our own.
    """
    low, high = least, 1 / least
    while KNOWN_VERSION and high > 1.002 * low:
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if test(1, middle) > 0 else (low, middle)
    return low if low > least else None


def factor_ordering(pc: PETSc.PC) -> str:
    """Return the ordering of an ILU or ICC, which only its view tells.

    The guess "natural" is safe, since a packed copy is compared with the PC before it is used.
    """
    text, viewer = ctypes.create_string_buffer(512), c_void_p()
    comm = c_void_p(MPI._handleof(MPI.COMM_SELF))
    call("PetscViewerStringOpen", comm, text, ctypes.c_size_t(len(text)), byref(viewer))
    call("PCView", c_void_p(pc.handle), viewer)
    call("PetscViewerDestroy", byref(viewer))
    found = re.search(r"order=(\w+)", text.value.decode())
    return found[1] if found else "natural"


class _Builder:
    """Stands before petsc4py's `buildsolution`, which can't answer a caller without a vector."""

    def __init__(self, word: int, theirs: int) -> None:
        self.word, self.theirs, self._call = word, theirs, _BuildSolution(theirs)
        self._held = _BuildSolution(self._build)
        self.ours = ctypes.cast(self._held, c_void_p).value

    def _build(self, ksp: int, vector: int | None, answer: int) -> int:
        target = c_void_p(vector)
        if not vector:
            call("KSPGetSolution", c_void_p(ksp), byref(target))
        return self._call(ksp, target, answer)


def _words(ksp: PETSc.KSP) -> ctypes.Array:
    return (c_void_p * _HEADER).from_address(ksp.handle)


@cache
def _builder() -> _Builder | None:
    """PETSc has no setter for that function. A KSP that has the default one shows where it lies."""
    ksp, default = PETSc.KSP().create(PETSc.COMM_SELF), function("KSPBuildSolutionDefault")
    try:
        ksp.setType(PETSc.KSP.Type.RICHARDSON)
        places = [i for i, word in enumerate(_words(ksp)) if word == default]
        ksp.setType(PETSc.KSP.Type.PYTHON)
        return _Builder(places[0], _words(ksp)[places[0]]) if len(places) == 1 else None
    finally:
        ksp.destroy()


def supply_solution_vector(ksp: PETSc.KSP) -> None:
    """Let KSPBuildSolution without a vector use the KSP's own. Otherwise it is refused."""
    if KNOWN_VERSION and (builder := _builder()) and _words(ksp)[builder.word] == builder.theirs:
        _words(ksp)[builder.word] = builder.ours
