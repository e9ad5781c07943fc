"""Starts MPI and PETSc for a command, and ends every rank if one of them fails."""

import atexit
import errno
import itertools
import re
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from ..errors import InputError, on_all_ranks
from . import launcher, spelling
from .console import Exit, complain, say

_SECONDS_TO_GATHER = 2.0
_RANKS_TOLD = 256
# PETSc's codes for: unsupported, wrong, out of range, can't open a file, unknown type.
_BAD_OPTION_CODES = (56, 62, 63, 65, 86)
_OPTION_FILES = ("-options_file", "-options_file_yaml")
# PETSc reads these as it ends, or without marking them as read.
_READ_LATE = re.compile("log_|options_|malloc_|memory_view|objects_dump|citations|help|version")
INSTALL_ADVICE = (
    "load the site's petsc4py and mpi4py, or run through the checkout's './run exec', "
    "which sets them up"
)


@contextmanager
def petsc_session(petsc_options: Sequence[str] = (), flags: Sequence[str] = ()) -> Iterator[Any]:
    """Yield mpi4py's world, with PETSc started on it and the options in its database.

    Import `petsc4py.PETSc` only inside the block. An exception there, on any ranks, is printed
    once and ends them all: with status 2 for an InputError, and 4 for anything else.
    `flags` are the command's own, to suggest for a mistyped option.
    """
    world = start_mpi()
    failures = world.Dup()
    try:
        _start_petsc(list(petsc_options), world)
        with on_all_ranks(world):
            if world.rank == 0:
                spelling.check(petsc_options, flags)
        yield world
    except (Exception, KeyboardInterrupt) as error:
        _end_all_ranks(_cause(error, petsc_options), failures)
    failures.Free()


def start_mpi() -> Any:
    """mpi4py's world. Exits with status 2 if it isn't the one that the launcher meant."""
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # mpi4py 4 finds its library at run time
        raise InputError(f"mpi4py won't import ({error}): {INSTALL_ADVICE}") from None
    launch = launcher.find()
    vendor, version = MPI.get_vendor()
    if "CRAY" in MPI.Get_library_version():
        vendor = "Cray MPI"
    if not MPI.Is_initialized() and not (launch and launcher.would_abort(launch, vendor, version)):
        MPI.Init_thread(MPI.THREAD_FUNNELED)
        MPI.COMM_WORLD.Set_errhandler(MPI.ERRORS_RETURN)
        MPI.COMM_SELF.Set_errhandler(MPI.ERRORS_RETURN)
    if launch and (not MPI.Is_initialized() or MPI.COMM_WORLD.size == 1 < launch.tasks):
        launch.complain_once(launcher.mismatch(launch, vendor))
        sys.exit(Exit.BAD_INPUT)
    return MPI.COMM_WORLD


def _start_petsc(options: list[str], world: Any) -> None:
    with on_all_ranks(world):
        for name, path in itertools.pairwise([*options, ""]):
            if name in _OPTION_FILES and world.rank == 0:
                try:
                    open(path).close()
                except OSError as error:
                    raise InputError(f"{name} {path}: {error.strerror}") from None
    try:
        import petsc4py

        # PETSc's handler would treat SIGTERM and a closed pipe as crashes.
        petsc4py.init(["fastgmres", "-no_signal_handler", *options])
    except ImportError as error:
        raise InputError(f"petsc4py won't import ({error}): {INSTALL_ADVICE}") from None
    except RuntimeError:  # the base of PETSc.Error
        raise InputError(f"PETSc won't start with the options '{' '.join(options)}'") from None
    from petsc4py import PETSc

    # petsc4py would end PETSc after Python, too late to free a Python KSP that an error left alive.
    atexit.register(PETSc._finalize)


def _cause(error: BaseException, options: Sequence[str]) -> BaseException:
    """What lies behind an error of PETSc's: an exception in our own code, or a bad option."""
    while hasattr(error, "ierr") and error.__cause__:
        error = error.__cause__
    if not hasattr(error, "ierr"):
        return MemoryError() if getattr(error, "errno", None) == errno.ENOMEM else error
    from ..petsc import compat

    if compat.out_of_memory(error):
        return MemoryError()
    # PETSc reads an option when it first needs it, so it can refuse one at any point.
    if not options or error.ierr not in _BAD_OPTION_CODES:
        return error
    return InputError(f"PETSc refused one of '{' '.join(options)}': {compat.message(error)}")


def unused_options(options: Sequence[str], comm: Any) -> list[str]:
    """Those that no rank's PETSc has read so far. Collective."""
    from petsc4py import PETSc

    from ..petsc.options import was_read

    unused = []
    for name in dict.fromkeys(options):
        key = name[1:]
        is_due = name[:1] == "-" and key in PETSc.Options().getAll() and not _READ_LATE.match(key)
        if is_due and not comm.allreduce(int(was_read(key))):
            unused.append(name)
    return unused


def _end_all_ranks(error: BaseException, comm: Any) -> NoReturn:
    """If all ranks have failed they leave in order. If not, the rest wait in some collective,
    and only an abort ends them.
    """
    status = Exit.BAD_INPUT if isinstance(error, InputError) else Exit.FAILED
    higher = range(comm.rank + 1, min(comm.rank + 1 + _RANKS_TOLD, comm.size))
    notices = [comm.Isend(b"", rank) for rank in higher]
    if _within(_SECONDS_TO_GATHER, comm.Ibarrier().Test):
        if comm.rank == 0:
            _show(error, "")
        for _ in range(min(comm.rank, _RANKS_TOLD)):
            comm.Recv(bytearray())
        for notice in notices:
            notice.Wait()
        comm.Barrier()
        sys.exit(status)
    if _within(0.5, comm.Iprobe):  # a lower rank has failed too, and speaks first
        time.sleep(5 * _SECONDS_TO_GATHER)
    _show(error, f"rank {comm.rank}: ")
    time.sleep(0.2)  # an abort can overtake the message on its way to the launcher
    comm.Abort(status)
    sys.exit(status)


def _within(seconds: float, happened: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while not happened():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _show(error: BaseException, where: str) -> None:
    if isinstance(error, InputError):
        complain(error)
    elif isinstance(error, MemoryError):
        complain(f"{where}out of memory; use more nodes, or see 'fastgmres doctor' for the budget")
    elif isinstance(error, KeyboardInterrupt):
        complain("interrupted")
    else:
        say("".join(traceback.format_tb(error.__traceback__)), sys.stderr, end="")
        complain(f"{where}{type(error).__name__}: {error}")
