"""What differs between PETSc versions."""

import atexit
import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from ..errors import InputError

_library = ctypes.CDLL(PETSc.__file__)
# Longer than any array. A new type for each length would cost more than reading a small matrix.
_Memory: Any = ctypes.c_char * 2**48
_Reason = PETSc.KSP.ConvergedReason

# petsc4py keeps old and new spellings side by side, and not the same ones in each version.
DIVERGED_PC_FAILED = -11
PC_FACTOR_OTHER = 4
_NO_MEMORY = 55
_NAMES = {
    value: name
    for name, value in sorted(vars(_Reason).items())
    if name.startswith(("CONVERGED_", "DIVERGED_"))
} | {_Reason.DIVERGED_MAX_IT: "DIVERGED_MAX_IT", DIVERGED_PC_FAILED: "DIVERGED_PC_FAILED"}


def reason_name(reason: int) -> str:
    return _NAMES.get(reason, str(reason))


def message(error: PETSc.Error) -> str:
    """The cause, without the call stack."""
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()[1:]]
    return ": ".join(line.strip() for line in lines if "() at " not in line) or str(error)


def out_of_memory(error: PETSc.Error) -> bool:
    """Some versions give a line number in place of their code for it."""
    in_python = isinstance(error.__cause__ or error.__context__, MemoryError)
    return in_python or error.ierr == _NO_MEMORY or "MallocAlign" in str(error)


def refusal(error: PETSc.Error, what: str) -> InputError:
    """Names the option at fault, or else `what`."""
    if isinstance(ours := error.__cause__ or error.__context__, InputError):
        return ours
    if out_of_memory(error):
        return InputError(f"out of memory in {what}; use more nodes, or a lighter preconditioner")
    cause = message(error)
    words = cause.replace(":", " ").split()
    culprits = [
        f"-{name} {value}" for name, value in PETSc.Options().getAll().items() if value in words
    ]
    return InputError(f"PETSc refused {', '.join(culprits) or what}: {cause}")


def call(name: str, *arguments: Any) -> None:
    """A function of PETSc's C interface that petsc4py lacks, in some version or in all."""
    if error := status(name, *arguments):
        raise PETSc.Error(error)


def status(name: str, *arguments: Any) -> int:
    return getattr(_library, name)(*arguments)


def view(pointer: ctypes.c_void_p, count: int, dtype: Any) -> NDArray:
    """Return an array of PETSc's, without a copy."""
    if not (count and pointer.value):
        return np.zeros(count, dtype)
    return np.frombuffer(_Memory.from_address(pointer.value), dtype, count)


def has_method(obj: PETSc.Object, name: str) -> bool:
    """Return whether the object's type provides this function of the C interface."""
    query = "PetscObjectQueryFunction"
    query = query if hasattr(_library, query) else f"{query}_Private"
    found = ctypes.c_void_p()
    call(query, ctypes.c_void_p(obj.handle), f"{name}_C".encode(), ctypes.byref(found))
    return bool(found)


@contextmanager
def catching() -> Iterator[None]:
    """For a block whose errors are caught. The program's own handler might print them or abort."""
    PETSc.Sys.pushErrorHandler("python")
    try:
        yield
    finally:
        PETSc.Sys.popErrorHandler()


@contextmanager
def refusing(what: str) -> Iterator[None]:
    """Raise the `refusal` of `what` in place of any error of PETSc's in the block."""
    try:
        with catching():
            yield
    except PETSc.Error as error:
        raise refusal(error, what) from None


@contextmanager
def unwrapping() -> Iterator[None]:
    """Let an exception from the user's code out as it is. Newer petsc4py wraps it in its own."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException | None = error
        while isinstance(cause, PETSc.Error):
            cause = cause.__cause__
        if cause:
            raise cause from None
        raise


@contextmanager
def untrapped() -> Iterator[None]:
    """Suspends -fp_trap. The solver expects overflow, and checks for it."""
    call("PetscFPTrapPush", 0)
    try:
        yield
    finally:
        call("PetscFPTrapPop")


@cache
def function(name: str) -> int | None:
    """Return the address of a function of PETSc's."""
    return ctypes.cast(getattr(_library, name), ctypes.c_void_p).value


def wrapped(handle: int, owner: PETSc.Object) -> Any:
    """petsc4py's object for a handle. It has no constructor for that, but it has `query`."""
    where = ctypes.c_void_p(owner.handle), b"fastgmres_passing"
    call("PetscObjectCompose", *where, ctypes.c_void_p(handle))
    try:
        return owner.query(where[1])
    finally:
        call("PetscObjectCompose", *where, None)


def dm_of(A: PETSc.Mat) -> PETSc.DM | None:
    call("MatGetDM", ctypes.c_void_p(A.handle), ctypes.byref(dm := ctypes.c_void_p()))
    return wrapped(dm.value, A) if dm.value else None


def fields_of(dm: PETSc.DM) -> list[Any]:
    """Return this rank's indices of each field. petsc4py's method crashes if they have no names."""
    count = ctypes.c_int64(0)
    names, sets = (ctypes.POINTER(ctypes.c_void_p)() for _ in range(2))
    outputs = *map(ctypes.byref, (count, names, sets)), None
    with catching(), suppress(PETSc.Error):  # as some kinds of DM say that they know no fields
        call("DMCreateFieldDecomposition", ctypes.c_void_p(dm.handle), *outputs)
    handles = sets[: count.value] if sets else []
    indices = [wrapped(handle, dm).getIndices() for handle in handles]
    for handle in handles:
        call("ISDestroy", ctypes.byref(ctypes.c_void_p(handle)))
    for memory in (*map(ctypes.c_void_p, names[: count.value] if names else ()), names, sets):
        call("PetscFreeA", 1, 0, b"", b"", ctypes.byref(memory))
    return indices


def set_up_layouts(A: PETSc.Mat) -> None:
    """Collective. PETSc 3.18's conversion to MPISELL leaves the ownership ranges unset."""
    if A.getType() == "mpisell":
        layouts = ctypes.c_void_p(), ctypes.c_void_p()
        call("MatGetLayouts", ctypes.c_void_p(A.handle), *map(ctypes.byref, layouts))
        for layout in layouts:
            call("PetscLayoutSetUp", layout)


def destroy_garbage(obj: PETSc.Object) -> None:
    """Collective on the object's communicator.

    When Python drops the last reference to a PETSc object, petsc4py may only set that aside.
    """
    PETSc.garbage_cleanup(obj.getComm())


def convergence_test(ksp: PETSc.KSP) -> int | None:
    """Return the address of the test."""
    test = ctypes.c_void_p()
    call("KSPGetConvergenceTest", ctypes.c_void_p(ksp.handle), ctypes.byref(test), None, None)
    return test.value


def undo_scaling_after_solves(ksp: PETSc.KSP) -> None:
    """Of -ksp_diagonal_scale, in the versions that have it."""
    if hasattr(_library, "KSPSetDiagonalScaleFix"):
        call("KSPSetDiagonalScaleFix", ctypes.c_void_p(ksp.handle), 1)


def is_lagged(pc: PETSc.PC) -> bool:
    flag = ctypes.c_int()
    call("PCGetReusePreconditioner", ctypes.c_void_p(pc.handle), ctypes.byref(flag))
    return bool(flag)


def factor_levels(pc: PETSc.PC) -> int:
    levels = ctypes.c_int64(0)
    call("PCFactorGetLevels", ctypes.c_void_p(pc.handle), ctypes.byref(levels))
    return levels.value


def pc_failure(pc: PETSc.PC) -> int:
    """This rank's PCFailedReason: zero if the preconditioner is sound."""
    reason = ctypes.c_int()
    call("PCGetFailedReason", ctypes.c_void_p(pc.handle), ctypes.byref(reason))
    return reason.value


def set_pc_failure(pc: PETSc.PC, reason: int) -> None:
    call("PCSetFailedReason", ctypes.c_void_p(pc.handle), reason)


def set_up_blocks(pc: PETSc.PC) -> None:
    call("PCSetUpOnBlocks", ctypes.c_void_p(pc.handle))


def identity(obj: PETSc.Object) -> int:
    number = ctypes.c_int64()
    call("PetscObjectGetId", ctypes.c_void_p(obj.handle), ctypes.byref(number))
    return number.value


def state(obj: PETSc.Object) -> tuple[int, int]:
    """Changes when the object is replaced or altered."""
    return identity(obj), obj.stateGet()


live_ksps: dict[int, int] = {}
live_pcs: dict[int, int] = {}
"""The handle of each context's KSP or PC, by the context's id, in order of creation."""


@atexit.register
def _detach_contexts() -> None:
    """Older petsc4py resets a leftover Python KSP or PC after Python has gone, and crashes."""
    if PETSc.Sys.isFinalized() or PETSc.Sys.getVersion() >= (3, 26):
        return
    for live, setter, plain in ((live_ksps, "KSP", b"gmres"), (live_pcs, "PC", b"none")):
        while live:
            call(setter + "SetType", ctypes.c_void_p(live.pop(next(iter(live)))), plain)
